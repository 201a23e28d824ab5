"""Streamed second moments, and the ridge regression that they determine."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor


class Moments:
    """Sums over rows of inputs (..., n) and, optionally, targets (..., m). Memory does not grow with the rows."""

    def __init__(self, centred: bool = True) -> None:
        self.centred, self.count = centred, 0
        self._origin: Any = None
        self._sum: Any = 0.0
        self._square: Any = None
        self._target_sum: Any = 0.0
        self._cross: Any = 0.0

    @torch.no_grad()
    def add(self, inputs: Tensor, targets: Tensor | None = None) -> None:
        rows = inputs.flatten(0, -2).float()
        if self._origin is None:
            # Sums about the first batch's mean keep their precision in fp32.
            self._origin = rows.mean(0) * self.centred
            self._square = rows.new_zeros(rows.shape[1], rows.shape[1])
        rows = rows - self._origin
        self.count += len(rows)
        self._sum = self._sum + rows.sum(0)
        self._square.addmm_(rows.t(), rows)
        if targets is not None:
            targets = targets.flatten(0, -2).float()
            self._target_sum = self._target_sum + targets.sum(0)
            self._cross = self._cross + rows.t() @ targets

    def scale_targets(self, factors: Tensor) -> None:
        """As if every target had been multiplied by `factors` (m,)."""
        self._target_sum, self._cross = self._target_sum * factors, self._cross * factors

    def mean(self) -> Tensor:
        """(n,)"""
        return self._origin + self._sum / self.count

    def covariance(self) -> Tensor:
        """(n, n); about zero instead of the mean if not `centred`."""
        offset = self._sum / self.count * self.centred
        return self._square / self.count - torch.outer(offset, offset)

    def regress(self, damping: float) -> tuple[Tensor, Tensor]:
        """The weight (m, n) and bias (m,) that best give the targets. The bias is zero if not `centred`."""
        target_mean = self._target_sum / self.count * self.centred
        cross = self._cross / self.count - torch.outer(self._sum / self.count, target_mean)
        covariance = self.covariance().cpu().double()
        ridge = damping * covariance.diagonal().mean() + 1e-12
        solution = torch.linalg.solve(covariance + ridge * torch.eye(len(covariance)), cross.cpu().double())
        weight = solution.t().float().to(cross.device)
        return weight, (target_mean - weight @ self.mean()) * self.centred
