"""Teachers as people have them, taken apart into an encoder, a task head, and whatever else they carry."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from types import ModuleType

import torch
from torch import Tensor, nn
from transformers import PreTrainedModel

from ..errors import UserError, first_line
from ..modeling.configuration_compact import FAMILIES
from ..options import require
from .families import TASKS, compact_config, is_compact, skeleton
from .repository import language_adapters
from .task_head import TaskHead

PRETRAINING_PARTS = ("quantizer", "project_q", "project_hid", "label_embs_concat", "label_embeddings")
ENCODER_ONLY = "Only the encoder of this speech encoder-decoder is compressed. The decoder stays with the teacher."


@dataclass(frozen=True)
class Parts:
    """Attributes:
    encoder: Stock or compact.
    head: The weights of the `task`'s head.
    others: Weights that belong to neither.
    processor_sources: The folders or Hub ids to look in, in order, for the processor's files.
    language: The MMS adapter that was loaded in place of the default one.
    """

    name: str
    encoder: PreTrainedModel
    task: str | None = None
    head: Mapping[str, Tensor] = field(default_factory=dict)
    others: dict[str, Tensor] = field(default_factory=dict)
    processor_sources: tuple[str, ...] = ()
    language: str | None = None
    notes: tuple[str, ...] = ()

    def noting(self, note: str) -> Parts:
        return replace(self, notes=(*self.notes, note))


def task_of(class_name: str) -> str | None:
    return next((task for task in TASKS if class_name.endswith(task)), None)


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
    require(bool(found), f"The model is of type {kind!r}. Supported types: {', '.join(FAMILIES)}.")
    require(len(found) == 1, f"The model holds {len(found)} speech encoders. Give the one to compress.")
    path, module = found[0]
    name = getattr(model, "name_or_path", "") or getattr(module, "name_or_path", "")
    encoder, inside = _plain_encoder(module)
    prefix = f"{path}." if path else ""
    outside = {key: value for key, value in model.state_dict().items() if not key.startswith(prefix)}
    parts = Parts(name, encoder, processor_sources=(name,) if name else ())
    outside.update({prefix + key: value for key, value in inside.items()})
    if kind == "speech-encoder-decoder":
        outside = {key: value for key, value in outside.items() if not key.startswith("decoder.")}
        parts = parts.noting(ENCODER_ONLY)
    task = next((task for cls in type(model).__mro__ if (task := task_of(cls.__name__))), None)
    parts = with_head(parts, None if inside else task, outside)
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
    weights, wanted = module.state_dict(), encoder.state_dict()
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
    if any("adapter.layers." in name for name in weights):
        parts = parts.noting("The encoder's down-sampling adapter is not compressed: the student ends before it.")
    if task is not None:
        head = TaskHead(parts.encoder.config, task, weights)
        if not head.fresh and set(weights) == set(head.weights()):
            return replace(parts, task=task, head=weights)
    return replace(parts, others=weights)


def _with_language(parts: Parts, language: str | None) -> Parts:
    others = [each for each in language_adapters(parts.name) if each != language] if parts.name else []
    if others:
        shown = ", ".join(others[:12]) + (f" and {len(others) - 12} more" if len(others) > 12 else "")
        kept = f"the language {language}" if language else "the teacher's default language"
        parts = parts.noting(
            f"The student has {kept} only. These adapters fit the teacher alone: {shown}. For one of them, "
            "compress the teacher as loaded with its target_lang."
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
