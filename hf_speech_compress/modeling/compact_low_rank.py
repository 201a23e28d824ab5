"""What attention and FFN sublayers share: optional bottlenecks between them and the residual stream."""

from __future__ import annotations

from torch import Tensor, nn

from .compact_calls import Part
from .compact_matmul import call_linear


class Bottlenecked(Part):
    """The usual maps keep their names, and read from or write to a bottleneck in place of the stream.

    Attributes:
        ranks: The widths of the two bottlenecks; 0 for none.
        read_width, write_width: What the usual maps read and write.
    """

    def __init__(self, width: int, ranks: tuple[int, int]) -> None:
        super().__init__()
        read_rank, write_rank = self.ranks = ranks
        self.read_width, self.write_width = read_rank or width, write_rank or width
        self.read_proj = nn.Linear(width, read_rank) if read_rank else None
        self.write_proj = nn.Linear(write_rank, width) if write_rank else None

    def read(self, hidden: Tensor) -> Tensor:
        """(..., width) -> (..., read width)."""
        return hidden if self.read_proj is None else call_linear(self.read_proj, hidden)

    def write(self, update: Tensor) -> Tensor:
        """(..., write width) -> (..., width)."""
        return update if self.write_proj is None else call_linear(self.write_proj, update)
