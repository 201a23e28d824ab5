"""A narrower residual stream: which channels stay, and the weights that follow from that."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ...checkpoints.families import assemble, compact_class, family_of
from ...modeling.compact_backbone import CompactBackbone
from ...modeling.compact_read_out import SMOOTH_SLOPE
from ...numerics.moments import Moments, with_ridge
from ..refit.positions import conv_weights, cut_positions
from ..refit.stream import READERS
from ..refit.trace import Trace
from .shape import Shape

POSITIONS = "encoder.pos_conv_embed.conv."
MIN_STATE_WEIGHT = 0.2  # of the largest: every state passes through the same channels, wanted or not


def rank_channels(trace: Trace, weights: Sequence[float]) -> Tensor:
    """(width,) the stream's channels, each the one that explains most of what those before it leave.

    The positional convolution's groups take turns, so that any prefix has about as many of each.

    Args:
        weights: How much each hidden state matters.
    """
    left = []
    for state in [trace.embedded, *(step.after for step in trace.steps() if not step.is_attention)]:
        moments = Moments()
        for hidden in state:
            moments.add(hidden)
        covariance = with_ridge(moments.covariance(), 1e-3)
        left.append((covariance / covariance.trace()).float())
    residual = torch.stack(left)  # (states, width, width)
    shares = residual.new_tensor(weights).clamp(min=MIN_STATE_WEIGHT * max(weights))
    width, groups = residual.shape[1], trace.model.config.num_conv_pos_embedding_groups
    channel = torch.arange(width, device=residual.device)
    group, taken = channel // (width // groups), torch.zeros_like(channel, dtype=torch.bool)
    order: list[Tensor] = []
    for _ in range(width // groups):
        waiting = ~taken
        for _ in range(groups):
            variances = residual.diagonal(0, 1, 2).clamp(min=1e-12)
            explained = shares @ (torch.linalg.vector_norm(residual, dim=2).square() / variances)
            best = explained.masked_fill(~waiting, -1.0).argmax(keepdim=True, dim=0)
            row = residual.index_select(1, best)
            residual.baddbmm_(row.transpose(1, 2) / variances.index_select(1, best)[..., None], row, alpha=-1)
            taken, waiting = taken | (channel == best), waiting & (group != group[best])
            order.append(best)
    return torch.cat(order).to(trace.model.device)


@torch.no_grad()
def reshaped(wide: CompactBackbone, shape: Shape, channels: Tensor | None) -> CompactBackbone:
    """`wide` in this shape, with its weights cut to fit. It already has the shape's front end. A refit must follow."""
    config, layers = shape.applied_to(wide.config), shape.teacher_layers(wide.config)
    with torch.device("meta"):
        wanted = compact_class(family_of(config))(config).state_dict()
    source, weights = wide.state_dict(), {}
    if shape.positions is not None or channels is not None:
        kept = torch.arange(config.stream_width, device=wide.device) if channels is None else channels
        original = wide.encoder.pos_conv_embed
        cut = cut_positions(original, kept, config.num_conv_pos_embeddings, config.num_conv_pos_embedding_groups)
        source.update({POSITIONS + name: value for name, value in conv_weights(cut, not original.batch_norm).items()})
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


def source_name(name: str, layers: Sequence[int]) -> str:
    """A weight's name in the model of which these are some of the layers."""
    parts = name.split(".")
    if name.startswith("encoder.layers.") and "rel_attn_embed" not in name:
        parts[2] = str(layers[int(parts[2])])
    return ".".join(parts)
