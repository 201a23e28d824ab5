"""Ridge regression toward a trained linear layer, with the ridge that does best on held-out rows.

A layer has thousands of inputs, many of which seldom fire, and neighbouring frames are much alike. So a fit that looks
perfect on its own rows can be far worse on other speech than the layer that it replaces.
"""

from __future__ import annotations

from functools import cache

import torch
from torch import Tensor

from ..modeling.compact_matmul import matmul
from .moments import Affine, Moments

RIDGE_STEP = 5.0
RIDGES = 7
FIRST_TRIED = 3
# With fewer rows for each of so many inputs, a fit costs seconds and gains nothing.
MIN_ROWS_PER_INPUT = 2.5
MANY_INPUTS = 1024
HELD_OUT_EVERY = 7  # batches
MAX_HELD_OUT = 12  # batches


def ridge_scales(covariance: Tensor) -> Tensor:
    """(n,) between each input's own variance and the mean of all: a rare unit's own is itself a poor estimate."""
    variances = covariance.diagonal().clamp(min=0)
    return (variances * variances.mean()).sqrt() + 1e-3 * variances.mean() + 1e-12


class ValidatedRidge:
    """A streamed ridge regression that holds some batches out to choose its ridge.

    Args:
        batches: How many will be added. The same ones are held out of every regression, so that they stay unseen.
    """

    def __init__(self, batches: int) -> None:
        self.fitted = Moments()
        self._held_out = Moments()
        self._batches = batches
        self._added = 0

    def add(self, inputs: Tensor, targets: Tensor) -> None:
        """(batch, frames, n) and (batch, frames, m)."""
        every = max(min(HELD_OUT_EVERY, self._batches), self._batches // MAX_HELD_OUT)
        self._added += 1
        if self._batches > 1:
            (self.fitted if self._added % every else self._held_out).add(inputs, targets)
            return
        last = max(1, inputs.shape[1] // HELD_OUT_EVERY)
        self.fitted.add(inputs[:, : max(1, inputs.shape[1] - last)], targets[:, : max(1, inputs.shape[1] - last)])
        self._held_out.add(inputs[:, -last:], targets[:, -last:])

    def toward(self, prior: Tensor, fisher: Tensor, least_ridge: float) -> Affine:
        """Fit weights, shrunk toward `prior` (m, n), with the least held-out error under `fisher` (m, m)."""
        covariance = self.fitted.covariance()
        target_mean, cross = self.fitted.target_moments()
        if len(covariance) > max(MANY_INPUTS, self.fitted.count / MIN_ROWS_PER_INPUT):
            return Affine(prior, target_mean - prior @ self.fitted.mean())
        missing = cross - matmul(covariance, prior, None)
        held_covariance = self._held_out.covariance()
        held_mean, held_cross = self._held_out.target_moments()
        held_missing = held_cross.t() - matmul(prior, held_covariance, None)
        shift = self._held_out.mean() - self.fitted.mean()

        @cache
        def change(step: int) -> Tensor:
            if step == RIDGES:
                return torch.zeros_like(prior)
            ridge = least_ridge * RIDGE_STEP**step * ridge_scales(covariance)
            # fp32 will do: a solution that rounding has spoilt loses on the held-out rows.
            factor, _ = torch.linalg.cholesky_ex(covariance + torch.diag(ridge))
            return torch.cholesky_solve(missing, factor).t()

        @cache
        def error(step: int) -> float:
            """The held-out error at this ridge, less the part that no change alters."""
            if step < 0:
                return torch.inf
            update = change(step)
            offset = held_mean - target_mean - (prior + update) @ shift
            spread = (fisher @ update * (matmul(update, held_covariance, None) - 2 * held_missing)).sum()
            return float((spread + offset @ fisher @ offset).nan_to_num(torch.inf))

        best = FIRST_TRIED
        direction = -1 if error(best - 1) < error(best) else 1
        while best < RIDGES and error(best + direction) <= error(best):
            best += direction
        weight = prior + change(best)
        return Affine(weight, target_mean - weight @ self.fitted.mean())
