"""From a slower or narrower residual stream back to hidden states of the teacher's rate and width."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor, nn

from .compact_calls import Part
from .compact_matmul import call_linear
from .configuration_compact import CompactConfig

SMOOTH_SLOPE = 1 / 8  # the step within a pair of frames, if the stream changed linearly


class Pairs(NamedTuple):
    """What pooling leaves behind.

    Attributes:
        steps: (batch, pairs, width), half of each pair's second frame minus its first.
        valid: (batch, pairs), False on padding; None without padding.
        frames: How many frames there were.
    """

    steps: Tensor
    valid: Tensor | None
    frames: int


def _with_neighbour(hidden: Tensor, itself: Tensor, index: Tensor, valid: Tensor | None) -> Tensor:
    """The frames of `hidden` at `index`; where that is past a clip's end, `own`."""
    index = index.clamp(0, hidden.shape[1] - 1)
    chosen = hidden.index_select(1, index)
    return chosen if valid is None else torch.where(valid.index_select(1, index).unsqueeze(-1), chosen, itself)


def pool_pairs(hidden: Tensor, valid: Tensor | None = None) -> tuple[Tensor, Pairs]:
    """(batch, frames, width) -> each pair's mean (batch, pairs, width). A clip's odd last frame is its own pair."""
    frames = hidden.shape[1]
    # Gathers, because a view's layout would depend on whether the length is even, which export cannot express.
    firsts = torch.arange((frames + 1) // 2, device=hidden.device) * 2
    first = hidden.index_select(1, firsts)
    steps = (_with_neighbour(hidden, first, firsts + 1, valid) - first) * 0.5
    return first + steps, Pairs(steps, None if valid is None else valid.index_select(1, firsts), frames)


def trend(pooled: Tensor, valid: Tensor | None) -> Tensor:
    """(batch, pairs, width): each pair's successor minus its predecessor."""
    position = torch.arange(pooled.shape[1], device=pooled.device)
    return _with_neighbour(pooled, pooled, position + 1, valid) - _with_neighbour(pooled, pooled, position - 1, None)


class ReadOut(Part):
    """One hidden state's way out. A pair's two frames differ by a share of the trend and of their earlier step."""

    def __init__(self, config: CompactConfig, state: int) -> None:
        super().__init__()
        self.is_pooled = config.is_pooled(state)
        if self.is_pooled:
            self.trend_gain = nn.Parameter(torch.full((config.stream_width,), SMOOTH_SLOPE))
            self.step_gain = nn.Parameter(torch.zeros(config.stream_width))
        self.projection = nn.Linear(config.stream_width, config.hidden_size) if config.is_narrow else None

    def unpool(self, pooled: Tensor, pairs: Pairs) -> Tensor:
        """(batch, pairs, width) -> (batch, frames, width)."""
        steps = torch.addcmul(self.step_gain * pairs.steps, self.trend_gain, trend(pooled, pairs.valid))
        frames = torch.stack([pooled - steps, pooled + steps], 2).flatten(1, 2)
        return frames.index_select(1, torch.arange(pairs.frames, device=frames.device))

    def forward(self, stream: Tensor, pairs: Pairs | None = None) -> Tensor:
        """(batch, frames or pairs, stream width) -> (batch, frames, hidden)."""
        if self.is_pooled and pairs is not None:
            stream = self.unpool(stream, pairs)
        return stream if self.projection is None else call_linear(self.projection, stream)
