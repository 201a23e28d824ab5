"""The model families, and conversion between their stock and compact classes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeVar

import torch
import transformers
from torch import Tensor
from transformers import PreTrainedConfig, PreTrainedModel
from transformers.initialization import no_init_weights

from ..errors import UserError
from ..modeling import modeling_compact
from ..modeling.compact_backbone import CompactBackbone
from ..modeling.configuration_compact import (
    AUTO_CLASSES,
    COMPACT_FIELDS,
    FAMILIES,
    FIXED_FIELDS,
    XVECTOR_FIELDS,
    CompactConfig,
)

TASKS = tuple(suffix for suffix in AUTO_CLASSES if suffix != "Model")
CONFORMERS = ("wav2vec2-conformer", "wav2vec2-bert")
Built = TypeVar("Built", bound=torch.nn.Module)
_BOOKKEEPING = ("model_type", "architectures", "auto_map", "transformers_version", "_name_or_path", "dtype")


def require_supported(kind: object, subject: str) -> None:
    """`kind` is a config's `model_type`."""
    if isinstance(kind, str) and kind.removeprefix("compact_") in FAMILIES:
        return
    reason = ", whose Conformer layers cannot be pruned here" if kind in CONFORMERS else ""
    raise UserError(f"{subject} is of type {kind!r}{reason}. Supported types: {', '.join(FAMILIES)}.")


def family_of(config: PreTrainedConfig) -> str:
    return FAMILIES[config.model_type.removeprefix("compact_")]


def is_compact(config: PreTrainedConfig) -> bool:
    return bool(config.model_type.startswith("compact_"))


def compact_class(family: str, suffix: str = "Model") -> type[CompactBackbone]:
    return getattr(modeling_compact, f"Compact{family}{suffix}")


def stock_class(family: str, suffix: str = "Model") -> type[PreTrainedModel]:
    return getattr(transformers, f"{family}{suffix}")


def is_plain_class(cls: type) -> bool:
    """A class of Transformers or of ours, loaded as remote code or not; no subclass of a user's."""
    package, _, module = cls.__module__.partition(".")
    is_remote = package == "transformers_modules" and module.endswith(".modeling_compact")
    return is_remote or package in ("transformers", "hf_speech_compress")


def has_stock_class(family: str, suffix: str) -> bool:
    return hasattr(transformers, f"{family}{suffix}")


def _fields(config: PreTrainedConfig) -> dict[str, Any]:
    fields = {name: value for name, value in config.to_dict().items() if name not in _BOOKKEEPING}
    fields.pop("gradient_checkpointing", None)  # a training switch that old Hub configs carry
    return fields


def compact_config(config: PreTrainedConfig, **changes: object) -> CompactConfig:
    """A compact copy of a stock or compact config."""
    fields = {**_fields(config), **changes}
    fields["num_feat_extract_layers"] = len(fields["conv_dim"])
    return compact_class(family_of(config)).config_class(**fields)


def stock_config(config: CompactConfig) -> PreTrainedConfig | None:
    """The stock config of the same shape, or None if the stock class cannot express it."""
    family = family_of(config)
    widths = set(config.intermediate_sizes)
    all_heads = list(range(config.num_attention_heads))
    if config.front_end != "conv" or config.front_end_scale or config.num_prediction_heads:
        return None
    if config.compact_format_version > 1:
        return None
    if len(widths) != 1 or widths == {0}:
        return None
    if any(kept != all_heads for kept in config.kept_heads):
        return None
    if family != "Hubert" and not getattr(config, "feat_proj_layer_norm", True):
        return None
    fields = {name: value for name, value in _fields(config).items() if name not in COMPACT_FIELDS}
    for borrowed in (*FIXED_FIELDS.get(family, ()), *(XVECTOR_FIELDS if family == "Hubert" else ())):
        fields.pop(borrowed, None)
    return stock_class(family, "Config")(**{**fields, "intermediate_size": widths.pop()})


def empty(model_class: type[Built], config: PreTrainedConfig) -> Built:
    """On the meta device: it has the names and shapes of its weights, and no values."""
    with torch.device("meta"), no_init_weights():
        return model_class(config)


def skeleton(config: CompactConfig) -> CompactBackbone:
    return empty(compact_class(config.family), config)


def assemble(
    model_class: type[Built], config: PreTrainedConfig, weights: Mapping[str, Tensor], copy: bool = True
) -> Built:
    """A model in eval mode that holds exactly these weights, without the cost of a random initialisation."""
    model = empty(model_class, config)
    tensors = {
        name: tensor.detach().clone(memory_format=torch.contiguous_format) if copy else tensor.detach()
        for name, tensor in weights.items()
    }
    model.load_state_dict(tensors, strict=True, assign=True)
    return model.eval()


def to_compact(model: PreTrainedModel, copy: bool = True) -> CompactBackbone:
    """The compact twin of a stock or compact encoder. Without `copy` the two share their weights."""
    config = compact_config(model.config)
    return assemble(compact_class(family_of(config)), config, model.state_dict(), copy)


def to_stock(model: CompactBackbone) -> PreTrainedModel:
    """The stock twin of a compact encoder, sharing its weights; the model itself if there is no such twin."""
    config = stock_config(model.config)
    return model if config is None else assemble(stock_class(family_of(config)), config, model.state_dict(), False)


def count_parameters(model: torch.nn.Module) -> int:
    return sum(parameter.numel() for parameter in model.parameters())
