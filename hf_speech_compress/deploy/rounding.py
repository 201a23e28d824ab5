"""Make one operator fit for int8: tame its input's outlying channels, and round its weights so that errors cancel."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import torch
from torch import Tensor

from ..numerics.moments import Moments, with_ridge
from .operators import Matmul, Weighted

# How an operator's input gets its scale: one for each call, one for each frame, or one for all time.
Mode = Literal["tensor", "frame", "fixed"]
WEIGHT_LEVELS = 63  # seven bits keep CPUs without VNNI from saturating
HEADROOM = 1.1  # of a fixed range, for louder frames than calibration saw
BALANCE = 0.5  # 0 leaves the inputs' outliers where they are, and 1 moves them wholly into the weights
USUAL_CHANNELS = 0.9  # these are never scaled up: a unit that was quiet in calibration may fire on other speech
MIN_OUTLIER = 3.0  # times their range: balancing costs a pass over the input
MAX_COMPENSATED = 1600  # inputs; calibration has too few frames for more
MAX_ROWS = 1000  # of a clip's, for a conv layer's statistics
BLOCK = 128


@dataclass
class Operator:
    """One operator. Its errors are in the units of `OutputError`, and add up over operators.

    Attributes:
        balance: (inputs,) its input is divided by this before rounding, and its weights are multiplied; or None.
        low, high: The range of its input, after any balancing.
    """

    module: Weighted
    macs: float = 0.0
    low: float = -4.0
    high: float = 4.0
    balance: Tensor | None = None
    errors: dict[Mode, float] = field(default_factory=dict)
    _ranges: list[Tensor] = field(default_factory=list)
    _inputs: Moments = field(default_factory=lambda: Moments(centred=False))

    def observe(self, inputs: Tensor, output: Tensor) -> None:
        module = self.module
        rows = inputs.movedim(module.channel_axis, -1).flatten(0, -2)
        self._ranges.append(torch.stack([rows.amin(0), rows.amax(0)]))
        self.macs += output.numel() * module.matrix.numel() / module.matrix.shape[module.output_axis]
        if isinstance(module, Matmul) and rows.shape[1] <= MAX_COMPENSATED:
            self._inputs.add(rows[:: max(1, len(rows) // MAX_ROWS)])

    def fit_range(self, balances: bool) -> None:
        """The balance depends on the input alone, so that queries, keys and values can share one rounded input."""
        lows, highs = torch.stack(self._ranges).unbind(1)
        low = lows.amin(0).clamp(max=0)
        high = highs.amax(0).clamp(min=0)
        sizes = (high - low) / ((high - low).quantile(USUAL_CHANNELS) + 1e-12)
        if balances and self.module.reads_all_channels and sizes.max() > MIN_OUTLIER:
            self.balance = sizes.clamp(min=1) ** BALANCE
            low = low / self.balance
            high = high / self.balance
        self.low = HEADROOM * float(low.min())
        self.high = HEADROOM * float(high.max())

    @cached_property
    def rounded_weights(self) -> tuple[Tensor, Tensor]:
        """int8 in the matrix's shape, and a scale for each output that broadcasts over them."""
        matrix = self.module.matrix.detach()
        axis = self.module.output_axis
        if self.balance is not None:
            matrix = matrix * self.module.along_inputs(self.balance)
        others = [each for each in range(matrix.dim()) if each != axis]
        scales = matrix.abs().amax(others, keepdim=True).clamp(min=1e-12) / WEIGHT_LEVELS
        if not self._inputs.count:
            return (matrix / scales).round().to(torch.int8), scales
        squares = self._inputs.covariance()
        self._inputs = Moments()
        if self.balance is not None:
            squares = squares / self.balance / self.balance[:, None]
        return round_with_compensation(matrix / scales, squares).to(torch.int8), scales

    def rounded_input(self, inputs: Tensor, mode: Mode) -> Tensor:
        """Round the inputs as the runtime will. The first axis holds separate calls."""
        if self.balance is not None:
            inputs = inputs / self.module.along_channels(self.balance)
        if mode == "fixed":
            inputs = inputs.clamp(self.low, self.high)
            step = inputs.new_tensor(self.high - self.low) / 255
        elif mode == "frame":
            step = inputs.abs().amax(-1, keepdim=True) / 127
        else:
            axes = list(range(1, inputs.dim()))
            step = (inputs.amax(axes, keepdim=True).clamp(min=0) - inputs.amin(axes, keepdim=True).clamp(max=0)) / 255
        return (inputs / (step + 1e-12)).round_().mul_(step)


def round_with_compensation(matrix: Tensor, squares: Tensor) -> Tensor:
    """Whole numbers for `matrix` (inputs, outputs), by GPTQ (Frantar et al., 2023): each row's rounding error is
    passed on to the rows that are still free. `squares` (inputs, inputs) holds the inputs' mean products.
    """
    order = squares.diagonal().argsort(descending=True)
    inverse = torch.cholesky_inverse(torch.linalg.cholesky(with_ridge(squares[order][:, order], 0.02)))
    shares = torch.linalg.cholesky(inverse, upper=True)
    shares = (shares / shares.diagonal()[:, None]).float()
    rows = matrix[order]
    for first in range(0, len(rows), BLOCK):
        last = min(first + BLOCK, len(rows))
        errors = torch.zeros_like(rows[first:last])
        for row in range(first, last):
            exact = rows[row] - shares[first:last, row] @ errors
            rows[row] = exact.round().clamp(-WEIGHT_LEVELS, WEIGHT_LEVELS)
            errors[row - first] = exact - rows[row]
        rows[last:] -= shares[first:last, last:].t() @ errors
    return rows[order.argsort()]
