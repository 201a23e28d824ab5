"""Teachers as people have them, taken apart into an encoder, a task head, and whatever else they carry."""

from __future__ import annotations

import copy
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import torch
from torch import Tensor, nn
from transformers import PreTrainedModel

from .. import hub_access
from ..errors import UserError, first_line, suggest
from ..files import read_json
from ..modeling.configuration_compact import FAMILIES
from ..options import require
from .families import TASKS, compact_config, is_compact, require_supported, skeleton
from .repository import find_optional_file, language_adapters
from .task_head import ADAPTER_ONLY, TaskHead

PRETRAINING_PARTS = ("quantizer", "project_q", "project_hid", "label_embs_concat", "label_embeddings")
ENCODER_ONLY = "Only the encoder of this speech encoder-decoder is compressed. The decoder stays with the teacher."


class Source(NamedTuple):
    """A model that can be run, and the encoder in it, which may be itself."""

    model: nn.Module
    encoder: PreTrainedModel


@dataclass(frozen=True)
class Parts:
    """A teacher taken apart into its encoder, its head and whatever else it had.

    Attributes:
        encoder: Stock or compact.
        head: The weights of the `task`'s head.
        others: Weights that belong to neither.
        processor_sources: The folders or Hub ids to look in, in order, for the processor's files.
        language: The MMS adapter that was loaded in place of the default one.
            source: What was taken apart. `has_outputs` is False if that cannot run on audio alone.
    """

    name: str
    encoder: PreTrainedModel
    task: str | None = None
    head: Mapping[str, Tensor] = field(default_factory=dict)
    others: dict[str, Tensor] = field(default_factory=dict)
    processor_sources: tuple[str, ...] = ()
    language: str | None = None
    notes: tuple[str, ...] = ()
    source: Source | None = None
    has_outputs: bool = True

    def noting(self, note: str) -> Parts:
        return replace(self, notes=(*self.notes, note))


def task_of(class_name: str) -> str | None:
    return next((task for task in TASKS if class_name.endswith(task)), None)


def processor_sources(name: str) -> tuple[str, ...]:
    """A Trainer's checkpoint often leaves the processor to the folder above it."""
    if re.fullmatch(r"checkpoint-\d+", Path(name).resolve().name) and Path(name).is_dir():
        return name, str(Path(name).resolve().parent)
    return (name,) if name else ()


def _is_encoder(module: nn.Module) -> bool:
    kind = getattr(getattr(module, "config", None), "model_type", "")
    return kind.removeprefix("compact_") in FAMILIES and hasattr(module, "feature_projection")


def take_apart(model: nn.Module) -> Parts:
    """A model in memory: stock, compact, wrapped by PEFT, or any module that holds one of those. It is not changed."""
    require(
        isinstance(model, nn.Module),
        f"The teacher: expected a Hub id, a folder or a model, found {type(model).__name__}.",
    )
    if hasattr(model, "peft_config"):
        return take_apart(_merged(copy.deepcopy(model))).noting("The teacher's PEFT adapter was merged into it.")
    found = [(name, module) for name, module in model.named_modules() if _is_encoder(module)]
    kind = getattr(getattr(model, "config", None), "model_type", type(model).__name__)
    if not found:
        require_supported(kind, "The model")
    require(len(found) == 1, f"The model holds {len(found)} speech encoders. Give the one to compress.")
    path, module = found[0]
    name = getattr(model, "name_or_path", "") or getattr(module, "name_or_path", "")
    encoder, inside = _plain_encoder(module)
    prefix = f"{path}." if path else ""
    outside = {key: value for key, value in model.state_dict().items() if not key.startswith(prefix)}
    parts = Parts(name, encoder, processor_sources=processor_sources(name), source=Source(model, module))
    outside.update({prefix + key: value for key, value in inside.items()})
    if kind == "speech-encoder-decoder":
        outside = {key: value for key, value in outside.items() if not key.startswith("decoder.")}
        parts = replace(parts.noting(ENCODER_ONLY), has_outputs=False)
    task = next((task for cls in type(model).__mro__ if (task := task_of(cls.__name__))), None)
    if any(name.startswith(PRETRAINING_PARTS) for name in outside):
        parts = replace(parts, has_outputs=False)
    is_subclass = any(not name.startswith("adapter.") for name in inside)
    parts = with_head(parts, None if is_subclass else task, outside)
    if getattr(encoder.config, "adapter_attn_dim", None) and parts.task == "ForCTC":
        parts = _with_language(parts, getattr(model, "target_lang", None))
    return parts


def _plain_encoder(module: PreTrainedModel) -> tuple[PreTrainedModel, dict[str, Tensor]]:
    """The compact twin of the layers that the module has now, and the weights that a subclass added."""
    layers = list(module.encoder.layers)
    require(bool(layers), "The teacher has no Transformer layers left.")
    changes: dict[str, object] = {"num_hidden_layers": len(layers), "add_adapter": False}
    if is_compact(module.config):
        changes["kept_heads"] = [layer.attention.heads for layer in layers]
        changes["intermediate_sizes"] = [layer.feed_forward.width for layer in layers]
    config = compact_config(module.config, **changes)
    encoder = skeleton(config)
    weights = module.state_dict()
    wanted = encoder.state_dict()
    if "masked_spec_embed" in wanted:
        weights.setdefault("masked_spec_embed", torch.zeros(config.stream_width))
    for name, empty in wanted.items():
        fits = (
            name in weights
            and weights[name].shape == empty.shape
            and weights[name].is_floating_point() == empty.is_floating_point()
        )
        require(
            fits and not weights[name].is_meta,
            f"The teacher's {name} is missing, offloaded, quantised or of an odd shape. Give the plain model.",
        )
    encoder.load_state_dict({name: weights[name].detach() for name in wanted}, assign=True)
    added = {name: value for name, value in weights.items() if name not in wanted and name != "masked_spec_embed"}
    return encoder.eval(), {name: value for name, value in added.items() if not name.startswith("gates.")}


def with_head(parts: Parts, task: str | None, weights: dict[str, Tensor]) -> Parts:
    """The task's head, if the weights are that head's and nothing else. Otherwise they are kept as they are."""
    unused = sorted({name.split(".")[0] for name in weights if name.startswith(PRETRAINING_PARTS)})
    if unused:
        parts = parts.noting(f"Not kept from the teacher, since only pre-training uses it: {', '.join(unused)}.")
    weights = {name: value for name, value in weights.items() if not name.startswith(PRETRAINING_PARTS)}
    if task is not None:
        head = TaskHead(parts.encoder.config, task, weights)
        if not head.fresh and set(weights) == set(head.weights()):
            return replace(parts, task=task, head=weights)
    prefix = next((name.partition("adapter.layers.")[0] for name in weights if "adapter.layers." in name), None)
    adapter = {name: value for name, value in weights.items() if name.startswith(f"{prefix}adapter.")}
    if prefix is not None and hasattr(parts.encoder.config, "output_hidden_size"):
        adapter_weights = {name.removeprefix(prefix): value for name, value in adapter.items()}
        if not TaskHead(parts.encoder.config, ADAPTER_ONLY, adapter_weights).fresh:
            others = {name: value for name, value in weights.items() if name not in adapter}
            return replace(parts, task=ADAPTER_ONLY, head=adapter_weights, others=others)
    return replace(parts, others=weights)


def in_language(model: PreTrainedModel, language: str) -> PreTrainedModel:
    """`model`, changed, with this language's MMS adapter and head."""
    has_adapters = getattr(getattr(model, "config", None), "adapter_attn_dim", None) and hasattr(model, "lm_head")
    require(bool(has_adapters) and hasattr(model, "load_adapter"), "--target_lang needs a teacher with MMS's adapters.")
    known = language_adapters(model.name_or_path) if model.name_or_path else []
    require(language in known, f"--target_lang: the teacher has no {language!r}. {suggest(language, known[:2000])}")
    try:
        model.load_adapter(language, token=hub_access.token())
    except (OSError, ValueError) as error:
        raise UserError(f"The adapter for {language} could not be loaded: {first_line(error)}") from None
    return model


def _with_language(parts: Parts, language: str | None) -> Parts:
    file = find_optional_file(parts.name, "tokenizer_config.json") if parts.name and not language else None
    language = language or (read_json(file).get("target_lang") if file else None)
    if not re.fullmatch(r"[\w-]+", str(language)):  # it names a file
        language = None
    others = [each for each in language_adapters(parts.name) if each != language] if parts.name else []
    if others:
        shown = ", ".join(others[:12]) + (f" and {len(others) - 12} more" if len(others) > 12 else "")
        kept = f"the language {language}" if language else "the teacher's default language"
        parts = parts.noting(
            f"The student has {kept} only. These adapters fit the teacher alone: {shown}. --target_lang chooses one."
        )
    return replace(parts, language=language)


def import_peft() -> ModuleType:
    try:
        import peft
    except ImportError:
        raise UserError("This teacher is a PEFT adapter, which needs peft: pip install peft") from None
    return peft


def _merged(model: nn.Module) -> nn.Module:
    """`model`, changed, with its active adapter in its own weights."""
    try:
        if callable(merge := getattr(model, "merge_and_unload", None)):
            model = merge()
        # Adapters that were loaded or injected into the model itself have no wrapper to merge them.
        for name, module in list(model.named_modules()):
            if isinstance(module, import_peft().tuners.tuners_utils.BaseTunerLayer):
                module.merge()
                model.set_submodule(name, module.get_base_layer())
            elif isinstance(module, import_peft().utils.ModulesToSaveWrapper):
                model.set_submodule(name, module.modules_to_save[module.active_adapters[0]])
    except (ValueError, AttributeError, NotImplementedError) as error:
        raise UserError(f"The teacher's PEFT adapter cannot be merged: {first_line(error)}") from None
    vars(model).pop("peft_config", None)
    return model
