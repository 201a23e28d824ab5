"""Streamed second moments, and the ridge regressions that they determine."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..devices import in_fp64
from ..modeling.compact_matmul import matmul

BAND = 384  # rows of the symmetric square that are computed at a time, from the diagonal on
ROWS_PER_OBSERVATION = 3.0  # neighbouring frames are much alike
MAX_NOISE_RATIO = 10.0


class Affine(NamedTuple):
    weight: Tensor  # (outputs, inputs)
    bias: Tensor  # (outputs,)

    def after(self, inner: Affine) -> Affine:
        """Compose: the one projection that applies `inner`, and then this."""
        return Affine(self.weight @ inner.weight, self.weight @ inner.bias + self.bias)

    @classmethod
    def of(cls, linear: nn.Linear) -> Affine:
        return cls(linear.weight.detach(), linear.bias.detach())

    def as_linear(self) -> nn.Linear:
        linear = nn.Linear(self.weight.shape[1], len(self.weight), device="meta")
        linear.weight, linear.bias = (nn.Parameter(part.contiguous()) for part in self)
        return linear


class Moments:
    """Sums over rows of inputs (..., n) and, optionally, targets (..., m). Memory does not grow with the rows.

    Args:
        cautious: `regress` adds the ridge that so few rows, and so much noise in the targets, call for.
    """

    def __init__(self, centred: bool = True, cautious: bool = False) -> None:
        self.centred = centred
        self.cautious = cautious
        self.count = 0
        self._origin = self._sum = self._square = torch.zeros(())
        self._target_sum = self._target_squares = self._cross = torch.zeros(())

    @torch.no_grad()
    def add(self, inputs: Tensor, targets: Tensor | None = None) -> None:
        rows = inputs.flatten(0, -2).float()
        if not self.count:
            # Sums about the first batch's mean keep their precision in fp32.
            self._origin = rows.mean(0) * self.centred
            self._square = rows.new_zeros(rows.shape[1], rows.shape[1])
        rows = rows - self._origin
        self.count += len(rows)
        self._sum = self._sum + rows.sum(0)
        columns = rows.t().contiguous() if rows.shape[1] > BAND else rows.t()
        for first in range(0, len(columns), BAND):
            band = slice(first, first + BAND)
            self._square[band, first:].add_(matmul(columns[band], columns[first:], None))
        if targets is not None:
            targets = targets.flatten(0, -2).float()
            self._target_sum = self._target_sum + targets.sum(0)
            self._cross = self._cross + matmul(columns, targets.t(), None)
            if self.cautious:
                self._target_squares = self._target_squares + in_fp64(targets.square().sum(0))

    def scale_targets(self, factors: Tensor) -> None:
        """Change the sums as if every target had been multiplied by `factors` (m,)."""
        self._target_sum = self._target_sum * factors
        self._cross = self._cross * factors
        self._target_squares = self._target_squares * in_fp64(factors.square())

    def mean(self) -> Tensor:
        """(n,)"""
        return self._origin + self._sum / self.count

    def covariance(self) -> Tensor:
        """(n, n); about zero instead of the mean if not `centred`."""
        offset = self._sum / self.count * self.centred
        square = self._square.triu() + self._square.triu(1).t()
        return square / self.count - torch.outer(offset, offset)

    def regress(self, damping: float) -> Affine:
        """Solve the ridge regression from the inputs to the targets. Its bias is zero if not `centred`."""
        covariance = self.covariance()
        target_mean, cross = self.target_moments()
        if self.cautious:
            factor = torch.linalg.cholesky(with_ridge(covariance, damping))
            explained = torch.linalg.solve_triangular(factor, in_fp64(cross), upper=False).square().sum()
            variance = (self._target_squares / self.count - in_fp64(target_mean).square()).sum()
            damping += self._noise_damping(float(explained / variance.clamp(min=1e-30)))
        solution = torch.linalg.solve(with_ridge(covariance, damping), in_fp64(cross))
        weight = solution.t().float().to(cross.device)
        return Affine(weight, (target_mean - weight @ self.mean()) * self.centred)

    def target_moments(self) -> tuple[Tensor, Tensor]:
        """The targets' mean (m,), and their covariance with the inputs (n, m)."""
        target_mean = self._target_sum / self.count * self.centred
        return target_mean, self._cross / self.count - torch.outer(self._sum / self.count, target_mean)

    def _noise_damping(self, explained: float) -> float:
        """Empirical Bayes, from the share of the targets' variance that a plain fit explains on its own rows."""
        inputs_per_row = len(self._square) / self.count
        noise = min(max(1 - explained, 0.0) / max(1 - inputs_per_row, 0.1), 1.0)
        noise_ratio = min(noise / (1 - noise + 1e-9), MAX_NOISE_RATIO)
        return ROWS_PER_OBSERVATION * inputs_per_row * noise_ratio


def sandwich(weight: Tensor, square: Tensor) -> Tensor:
    """W S W' (m, m), for a weight (m, n) and a symmetric matrix (n, n)."""
    return matmul(matmul(weight, square, None), weight, None)


def with_ridge(covariance: Tensor, damping: float) -> Tensor:
    """(n, n) in fp64, with this share of the diagonal's mean added to the diagonal."""
    exact = in_fp64(covariance)
    ridge = damping * exact.diagonal().mean() + 1e-12
    return exact + torch.diag(ridge.expand(len(exact)))


def regress(pairs: Iterable[tuple[Tensor, Tensor]], damping: float, cautious: bool = False) -> Affine:
    """Fit a ridge regression on batches of inputs (..., n) and targets (..., m)."""
    moments = Moments(cautious=cautious)
    for inputs, targets in pairs:
        moments.add(inputs, targets)
    return moments.regress(damping)


def fit_channels(batches: Iterable[tuple[Sequence[Tensor], Tensor]]) -> Tensor:
    """Least squares for each channel alone: k inputs and a target, each (..., channels) -> gains (k, channels)."""
    products = torch.zeros(())
    for inputs, target in batches:
        rows = torch.stack([*inputs, target]).flatten(1, -2)
        products = products + (rows[:-1, None] * rows).sum(2)
    exact = in_fp64(products).permute(2, 0, 1)
    square = exact[..., :-1]
    cross = exact[..., -1]
    ridge = torch.diag_embed(1e-6 * square.diagonal(0, 1, 2) + 1e-12)
    return torch.linalg.solve(square + ridge, cross).t().float().to(products.device)
