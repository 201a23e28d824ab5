"""Teachers in a folder or on the Hub, whatever class wrote them."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

import torch
import transformers
from transformers import PreTrainedConfig, PreTrainedModel

from .. import hub_access
from ..errors import UserError, first_line
from ..files import read_json
from ..modeling.configuration_compact import FAMILIES
from ..options import require
from .families import compact_class, compact_config, has_stock_class, skeleton, stock_class
from .repository import find_optional_file, quiet_transformers, read_config, read_weights
from .teachers import (
    ENCODER_ONLY,
    PRETRAINING_PARTS,
    Parts,
    import_peft,
    in_language,
    processor_sources,
    take_apart,
    task_of,
    with_head,
)

TASK_PARTS = {"ForCTC": "lm_head", "ForSequenceClassification": "projector", "ForXVector": "tdnn"}
NO_CONVERSION = "DISABLE_SAFETENSORS_CONVERSION"


@contextmanager
def _without_conversion() -> Iterator[None]:
    """For a repository with only a .bin file, Transformers would ask an outside service to convert it, and then
    download the weights again in a thread that keeps the process alive."""
    was_set = NO_CONVERSION in os.environ
    os.environ.setdefault(NO_CONVERSION, "1")
    try:
        yield
    finally:
        if not was_set:
            del os.environ[NO_CONVERSION]


def load_stored(name: str, language: str | None = None) -> Parts:
    """A folder or a Hub id."""
    raw = read_config(name)
    try:
        with quiet_transformers(), _without_conversion():
            if "peft_type" in raw:
                return _load_adapter(name, raw)
            if raw["model_type"] == "speech-encoder-decoder":
                return _load_by_names(name, _config_of(raw["encoder"])).noting(ENCODER_ONLY)
            return _load_model(name, raw, language)
    except UserError:
        raise
    except Exception as error:
        raise UserError(f"The model {name} could not be loaded: {first_line(error)}") from None


def _config_of(raw: Mapping[str, object]) -> PreTrainedConfig:
    return transformers.AutoConfig.for_model(**raw)


def _from_pretrained(
    name: str, family: str, task: str | None, compact: bool, **changes: object
) -> tuple[PreTrainedModel, dict[str, set[str]]]:
    model_class = (compact_class if compact or not has_stock_class(family, task or "Model") else stock_class)(
        family, task or "Model"
    )
    options = {"dtype": torch.float32, "output_loading_info": True, "token": hub_access.token(), **changes}
    return hub_access.from_hub(lambda: model_class.from_pretrained(name, **options), f"The model {name}")


def _load_model(name: str, raw: Mapping[str, object], language: str | None) -> Parts:
    architectures = raw.get("architectures")
    kind = str(raw["model_type"])
    task = task_of(str(architectures[0])) if isinstance(architectures, list) and architectures else None
    family = FAMILIES[kind.removeprefix("compact_")]
    compact = kind.startswith("compact_")
    if task and not compact and not has_stock_class(family, task):
        task = None
    model, info = _from_pretrained(name, family, task, compact, ignore_mismatched_sizes=True)
    odd = [*info["missing_keys"], *info["unexpected_keys"], *(key[0] for key in info["mismatched_keys"])]
    if all(key.endswith("masked_spec_embed") or key.startswith(PRETRAINING_PARTS) for key in odd):
        if any(key.endswith("masked_spec_embed") for key in info["missing_keys"]):  # many Hub checkpoints have none
            model.base_model.masked_spec_embed.data.fill_(0.0)
        parts = replace(take_apart(in_language(model, language) if language else model), name=name)
        if task and (saved_by := _foreign_class(raw, family, task)):
            parts = parts.noting(
                f"It was saved by the class {saved_by}, whose code is not run, and is taken for a {family}{task}. If "
                "that class has a `forward` of its own, load the model yourself and give it to `compress` in Python."
            )
        dropped = {key: torch.empty(0) for key in odd if key.startswith(PRETRAINING_PARTS)}
        return replace(parts, notes=with_head(parts, None, dropped).notes)
    return _load_by_names(name, model.config)


def _foreign_class(raw: Mapping[str, object], family: str, task: str) -> str | None:
    """The name of the class that wrote a checkpoint, unless that is the stock or the compact one."""
    architectures = raw["architectures"]
    code = raw.get("auto_map")
    name = str(architectures[0]) if isinstance(architectures, list) else ""
    has_code = isinstance(code, dict) and any(
        name in str(reference) and "_compact" not in str(reference) for reference in code.values()
    )
    return name if has_code or name.removeprefix("Compact") != family + task else None


def _load_by_names(name: str, config: PreTrainedConfig) -> Parts:
    """For a class of someone's own: the encoder is found among the weights by its names."""
    weights = read_weights(name, without=("decoder.",))
    mark = "feature_projection.projection.weight"
    prefixes = [key.removesuffix(mark) for key in weights if key.endswith(mark)]
    require(len(prefixes) == 1, f"{name} holds the weights of {len(prefixes)} speech encoders; one is needed.")
    config = compact_config(config, add_adapter=False)
    encoder = skeleton(config)
    task_weights = {}
    for key, empty in encoder.state_dict().items():
        old = key.replace("parametrizations.weight.original0", "weight_g").replace(
            "parametrizations.weight.original1", "weight_v"
        )
        value = weights.pop(prefixes[0] + key, weights.pop(prefixes[0] + old, None))
        if value is None and key == "masked_spec_embed":
            value = torch.zeros(empty.shape)
        if value is None or value.shape != empty.shape:
            raise UserError(f"{name} lacks some of its weights, such as {key}. Is the file complete?")
        task_weights[key] = value
    encoder.load_state_dict(task_weights, assign=True)
    weights.pop(prefixes[0] + "masked_spec_embed", None)
    return with_head(Parts(name, encoder.eval(), processor_sources=processor_sources(name)), None, weights)


def _load_adapter(name: str, settings: Mapping[str, object]) -> Parts:
    base = str(settings.get("base_model_name_or_path") or "")
    require(bool(base), f"{name} is a PEFT adapter that names no base model. Load the two, and give that model.")
    raw = read_config(base)
    weights = read_weights(name, stem="adapter_model")
    require("peft_type" not in raw, f"The base model of the adapter {name} is itself an adapter. Merge that one first.")
    # The adapter may hold a whole head that its base model lacks, and then the head's size is in its weights.
    shapes = {
        key.removeprefix("base_model.model.").removesuffix(".weight"): len(value)
        for key, value in weights.items()
        if key.endswith(".weight")
    }
    mapping = settings.get("auto_mapping")
    class_name = mapping.get("base_model_class") if isinstance(mapping, dict) else (raw.get("architectures") or [""])[0]
    task = task_of(str(class_name)) or next((task for task, part in TASK_PARTS.items() if part in shapes), None)
    sizes = {
        key: shapes[part] for key, part in (("vocab_size", "lm_head"), ("num_labels", "classifier")) if part in shapes
    }
    config_file = find_optional_file(name, "config.json")
    labels = {
        key: value
        for key, value in (read_json(config_file) if config_file else {}).items()
        if key in ("id2label", "label2id", "pad_token_id")
    }
    kind = str(raw["model_type"])
    family = FAMILIES[kind.removeprefix("compact_")]
    compact = kind.startswith("compact_")
    model, _ = _from_pretrained(base, family, task, compact, ignore_mismatched_sizes=True, **sizes, **labels)
    adapted = import_peft().PeftModel.from_pretrained(model, name, token=hub_access.token())
    return replace(take_apart(adapted), name=name, processor_sources=(*processor_sources(name), base))
