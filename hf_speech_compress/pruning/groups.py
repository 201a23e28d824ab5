"""Prunable units in one flat order: each conv layer's channels, each layer's heads, each layer's FFN units."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any, Literal

import numpy as np
from torch import Tensor

from ..modeling.compact_backbone import CompactBackbone
from ..modeling.compact_front_end import ConvFrontEnd, ConvLayer
from ..modeling.configuration_compact import CompactConfig, head_size_of, ranks_of
from .plan import PruningPlan, Units

Kind = Literal["conv", "heads", "ffn"]
KINDS: tuple[Kind, ...] = ("conv", "heads", "ffn")


def widths(config: CompactConfig) -> np.ndarray:
    """(groups,) how many units each group of a compact config has."""
    return np.array([*config.conv_dim, *map(len, config.kept_heads), *config.intermediate_sizes], dtype=np.int64)


def kinds(config: CompactConfig) -> np.ndarray:
    """(groups,) the kind of each group."""
    return np.repeat(KINDS, [len(config.conv_dim), config.num_hidden_layers, config.num_hidden_layers])


def ranks(config: CompactConfig) -> np.ndarray:
    """(groups, 2) the widths of each sublayer's reading and writing bottleneck; 0 for none, and for conv layers."""
    layers = range(config.num_hidden_layers)
    pairs = [ranks_of(field, layer) for field in (config.attention_ranks, config.ffn_ranks) for layer in layers]
    return np.array([(0, 0)] * len(config.conv_dim) + pairs, dtype=np.int64)


def with_ranks(config: CompactConfig, sizes: np.ndarray) -> dict[str, object]:
    """Config fields for these bottlenecks (groups, 2), which have shortcuts."""
    kind = kinds(config)
    attention = sizes[kind == "heads"].tolist()
    ffn = sizes[kind == "ffn"].tolist()
    return {"attention_ranks": attention, "ffn_ranks": ffn, "rank_shortcuts": True}


def unit_sizes(config: CompactConfig) -> np.ndarray:
    """(groups,) the channels of one unit of each sublayer; 0 for conv layers."""
    layers = range(config.num_hidden_layers)
    return np.array([0] * len(config.conv_dim) + [head_size_of(config, layer) for layer in layers] + [1] * len(layers))


def rows_per_unit(config: CompactConfig) -> np.ndarray:
    """(groups, 2) how many weight vectors one unit has in its sublayer's input layers, and in its output layer."""
    return unit_sizes(config)[:, None] * np.where(kinds(config)[:, None] == "heads", (3, 1), 1)


def prunable(config: CompactConfig, units: Collection[str]) -> np.ndarray:
    """(groups,) True where a group has units of these kinds.

    Log-mel bins stay, and so do heads that share attention maps.
    """
    stays = {"conv": config.front_end != "conv", "heads": config.reuse_maps}
    allowed = [kind for kind in units if not stays.get(kind)]
    return np.isin(kinds(config), allowed) & (widths(config) > 0)


def smallest_widths(config: CompactConfig, units: Collection[str]) -> np.ndarray:
    """(groups,) what is left when all that may go has gone. A conv layer keeps one channel."""
    return np.where(prunable(config, units), kinds(config) == "conv", widths(config))


def to_plan(config: CompactConfig, groups: Sequence[Units | None]) -> PruningPlan:
    conv = len(config.conv_dim)
    layers = config.num_hidden_layers
    return PruningPlan(list(groups[:conv]), list(groups[conv : conv + layers]), list(groups[conv + layers :]))


def keep_best(config: CompactConfig, scores: Sequence[Tensor | None], counts: np.ndarray) -> PruningPlan:
    """The plan that keeps each group's `counts` highest-scoring units, unscaled. None keeps a group whole."""
    groups: list[Units | None] = []
    for score, count in zip(scores, counts):
        index = None if score is None else score.argsort(descending=True, stable=True)[:count].sort().values
        groups.append(None if index is None else Units(index, index.new_ones(len(index)).float()))
    return to_plan(config, groups)


def with_widths(config: CompactConfig, counts: np.ndarray) -> dict[str, Any]:
    """Config fields for a model of these widths, whichever units it keeps."""
    conv, heads, ffn = (counts[kinds(config) == kind].tolist() for kind in KINDS)
    kept_heads = [kept[:count] for kept, count in zip(config.kept_heads, heads)]
    return {"conv_dim": conv, "kept_heads": kept_heads, "intermediate_sizes": ffn}


def conv_layers(model: CompactBackbone) -> list[ConvLayer]:
    """Empty for the front ends that have none."""
    return model.feature_extractor.conv_layers if isinstance(model.feature_extractor, ConvFrontEnd) else []


def aligned(config: CompactConfig, counts: np.ndarray, multiple: int = 8) -> np.ndarray:
    """(groups,) with each pruned conv and FFN width at the nearest multiple, which tensor cores need."""
    full = widths(config)
    kind = kinds(config)
    nearest = np.maximum((counts + multiple // 2) // multiple * multiple, multiple * (kind == "conv"))
    return np.where((kind == "heads") | (counts == full), counts, np.minimum(nearest, full))
