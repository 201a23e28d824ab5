"""What attention and FFN sublayers share: optional bottlenecks between them and the residual stream."""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from .compact_calls import Part
from .compact_matmul import call_linear
from .configuration_compact import CompactConfig, shortcut_width


class Bottlenecked(Part):
    """The usual maps keep their names, and read from or write to a bottleneck in place of the stream.

    Any basis of a bottleneck gives the same function. In the one with a shortcut, a block of the map between it and
    the stream is the identity, which needs no weights and no arithmetic.

    Attributes:
        ranks: The widths of the two bottlenecks; 0 for none.
        read_width, write_width: What the usual maps read and write.
        read_shortcut, write_shortcut: How many first channels the stream and each bottleneck have in common.
    """

    def __init__(self, config: CompactConfig, ranks: tuple[int, int]) -> None:
        super().__init__()
        width = config.stream_width
        read_rank, write_rank = ranks
        self.ranks = ranks
        self.read_width = read_rank or width
        self.write_width = write_rank or width
        self.read_shortcut, self.write_shortcut = (shortcut_width(rank) * config.rank_shortcuts for rank in ranks)
        self.read_proj = nn.Linear(width - self.read_shortcut, read_rank) if read_rank else None
        self.write_proj = nn.Linear(write_rank, width - self.write_shortcut) if write_rank else None

    def read(self, hidden: Tensor) -> Tensor:
        """(..., width) -> (..., read width)."""
        if self.read_proj is None:
            return hidden
        if not self.read_shortcut:
            return call_linear(self.read_proj, hidden)
        code = call_linear(self.read_proj, hidden[..., self.read_shortcut :].contiguous())
        return code + F.pad(hidden[..., : self.read_shortcut], (0, code.shape[-1] - self.read_shortcut))

    def write(self, update: Tensor) -> Tensor:
        """(..., write width) -> (..., width)."""
        if self.write_proj is None:
            return update
        written = call_linear(self.write_proj, update)
        return torch.cat([update[..., : self.write_shortcut], written], -1) if self.write_shortcut else written
