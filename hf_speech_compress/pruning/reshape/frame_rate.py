"""The error of half the frame rate: the part of each pair's difference that no read-out can restore."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from ...modeling.compact_read_out import pool_pairs, trend
from ...numerics.moments import fit_channels


@torch.no_grad()
def pooling_error(states: Sequence[Tensor], sampled: Mapping[int, Tensor], after: int) -> Tensor:
    """() for one batch, if the layers after this many ran on pairs of frames.

    Args:
        states: The original's hidden states, (batch, frames, hidden) each.
        sampled: From `OutputError.probes`.
    """
    earlier = pool_pairs(states[after])[1].steps
    total = states[0].new_zeros(())
    for position, gradient in sampled.items():
        if position > after:
            pooled, pairs = pool_pairs(states[position])
            slope = trend(pooled, None)
            gains = fit_channels([([earlier, slope], pairs.steps)])
            lost = (pairs.steps - gains[0] * earlier - gains[1] * slope).repeat_interleave(2, 1)[:, : pairs.frames]
            total += (lost * gradient).sum(-1).square().mean()
    return total
