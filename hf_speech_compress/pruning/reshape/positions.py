"""A shorter or narrower positional convolution, cut from the original's."""

from __future__ import annotations

from copy import deepcopy

import torch
from torch import Tensor

from ...checkpoints.families import empty
from ...modeling.compact_position import PositionalConv
from ...modeling.configuration_compact import CompactConfig
from ..refit.positions import conv_weights, refit_positions
from ..refit.trace import Trace


def cut_weights(original: PositionalConv, config: CompactConfig, channels: Tensor | None) -> dict[str, Tensor]:
    """For `config`'s convolution: the central taps among `channels` (width,) that stay in one group."""
    weight, kernel, groups = original.conv.weight, config.num_conv_pos_embeddings, config.num_conv_pos_embedding_groups
    kept = torch.arange(len(weight), device=weight.device) if channels is None else channels
    size, first = weight.shape[1], original.kernel // 2 - kernel // 2
    inputs = kept.view(groups, -1).repeat_interleave(len(kept) // groups, 0)
    were_grouped = inputs // size == kept[:, None] // size
    cut = weight[kept[:, None], inputs % size, first : first + kernel] * were_grouped[..., None]
    return conv_weights(cut, original.batch_norm is None)


@torch.no_grad()
def cheaper_positions(trace: Trace, config: CompactConfig, damping: float) -> PositionalConv:
    """`config`'s convolution, at the traced model's width, refitted to stand for that model's."""
    original = trace.model.encoder.pos_conv_embed
    assert isinstance(original, PositionalConv)
    own = empty(PositionalConv, config).eval()
    own.batch_norm = deepcopy(original.batch_norm)
    bias = original.conv.get_parameter("bias").clone()
    own.conv.load_state_dict({**cut_weights(original, config, None), "bias": bias}, assign=True)
    refit_positions(own, original, zip(trace.features, trace.features), lambda values: values, damping)
    return own
