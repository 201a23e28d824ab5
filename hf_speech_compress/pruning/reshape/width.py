"""A narrower residual stream: which channels stay, and the weights that follow from that."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...checkpoints.families import assemble, compact_class, family_of, skeleton
from ...devices import in_fp64
from ...modeling.compact_backbone import CompactBackbone
from ...modeling.compact_position import PositionalConv
from ...modeling.compact_read_out import SMOOTH_SLOPE
from ...numerics.moments import with_ridge
from ..budget.ranks import remaining_error
from ..refit.positions import conv_weights
from ..refit.trace import READERS
from .shape import Shape

POSITIONS = "encoder.pos_conv_embed.conv."
RANKING_PASSES = 128  # over all covariances, about. A wide model takes several channels in each
MIN_STATE_WEIGHT = 0.2  # of the largest: every state passes through the same channels, wanted or not


class Signal(NamedTuple):
    """The covariance and the Fisher matrix, both (width, width), at one place in the residual stream."""

    covariance: Tensor
    fisher: Tensor


def rank_channels(signals: Sequence[Signal], groups: int) -> Tensor:
    """(width,) the residual stream's channels, each the one that explains most of what those before it leave.

    The positional convolution's `groups` take turns, so that any prefix has about as many of each.
    """
    scales = [signal.covariance.trace() + 1e-30 for signal in signals]
    residual = torch.stack([with_ridge(each.covariance / scale, 1e-3).float() for each, scale in zip(signals, scales)])
    shares = torch.stack([(signal.covariance * signal.fisher).sum() for signal in signals]).to(residual.device)
    shares = shares.clamp(min=MIN_STATE_WEIGHT * shares.max())
    width = residual.shape[1]
    channel = torch.arange(width, device=residual.device)
    group = channel // (width // groups)
    taken = torch.zeros_like(channel, dtype=torch.bool)
    at_once = max(1, width // RANKING_PASSES)
    order: list[Tensor] = []
    for _ in range(width // groups):
        waiting = ~taken
        for first in range(0, groups, at_once):
            variances = residual.diagonal(0, 1, 2).clamp(min=1e-12)
            explained = shares @ (torch.linalg.vector_norm(residual, dim=2).square() / variances)
            for _ in range(min(at_once, groups - first)):
                best = explained.masked_fill(~waiting, -1.0).argmax(keepdim=True, dim=0)
                taken = taken | (channel == best)
                waiting = waiting & (group != group[best])
                order.append(best)
            chosen = torch.cat(order[-min(at_once, groups - first) :])
            rows = residual.index_select(1, chosen)
            weights = torch.linalg.solve_ex(rows.index_select(2, chosen), rows)[0]
            residual.baddbmm_(rows.transpose(1, 2), weights, alpha=-1)
    return torch.cat(order).to(signals[0].covariance.device)


def narrowing_errors(signal: Signal, ranked: Tensor) -> np.ndarray:
    """(width + 1,) the error of the signal's best linear guess from each number of the `ranked` channels."""
    covariance, fisher = (matrix[ranked][:, ranked] for matrix in signal)
    factor = torch.linalg.cholesky(with_ridge(covariance, 1e-3))  # each column is what one more channel explains
    explained = (in_fp64(fisher) @ factor * factor).sum(0)
    return remaining_error(explained.flip(0).cpu().numpy())


@torch.no_grad()
def reshaped(wide: CompactBackbone, shape: Shape, channels: Tensor | None) -> CompactBackbone:
    """Cut `wide`, which already has the shape's front end, to this shape. A refit must follow."""
    config = shape.applied_to(wide.config)
    layers = shape.teacher_layers(wide.config)
    wanted = skeleton(config).state_dict()
    source = wide.state_dict()
    weights = {}
    if channels is not None:
        positions = wide.encoder.pos_conv_embed
        assert isinstance(positions, PositionalConv)
        cut = _narrow_positions(positions, channels, config.num_conv_pos_embedding_groups)
        source.update({POSITIONS + name: value for name, value in cut.items()})
    for name, empty in wanted.items():
        value = source.get(source_name(name, layers))
        if value is None:  # read-outs and gates, which the refit fills
            value = torch.full(empty.shape, SMOOTH_SLOPE * name.endswith("trend_gain"), device=wide.device)
        elif "rel_attn_embed" in name and value.shape != empty.shape:
            value = value[:, wide.config.kept_heads[0]]
        elif channels is not None and value.shape != empty.shape:
            reads = name.split(".")[-2:][0] in (*READERS, "linear_1")
            value = value.index_select(int(reads), channels)
        weights[name] = value
    return assemble(compact_class(family_of(config)), config, weights)


def _narrow_positions(original: PositionalConv, channels: Tensor, groups: int) -> dict[str, Tensor]:
    """The positional convolution's weights among `channels` (width,), for pairs that shared a group before."""
    weight = original.conv.weight
    group_size = weight.shape[1]
    inputs = channels.view(groups, -1).repeat_interleave(len(channels) // groups, 0)
    were_grouped = inputs // group_size == channels[:, None] // group_size
    cut = weight[channels[:, None], inputs % group_size] * were_grouped[..., None]
    return conv_weights(cut, original.batch_norm is None)


def source_name(name: str, layers: Sequence[int]) -> str:
    """A weight's name in the model of which these are some of the layers."""
    parts = name.split(".")
    if name.startswith("encoder.layers.") and "rel_attn_embed" not in name:
        parts[2] = str(layers[int(parts[2])])
    return ".".join(parts)
