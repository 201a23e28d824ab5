"""Ridge regression toward a trained map, with the ridge that does best on held-out rows.

A map has thousands of inputs, many of which seldom fire, and neighbouring frames are much alike. So a fit that looks
perfect on its own rows can be far worse on other speech than the map that it replaces.
"""

from __future__ import annotations

from functools import cache

import torch
from torch import Tensor

from ..devices import in_fp64
from ..modeling.compact_matmul import matmul
from .moments import Affine, Moments

RIDGE_STEP, RIDGES, FIRST_TRIED = 5.0, 7, 3
MIN_ROWS_PER_INPUT, MANY_INPUTS = 2.5, 1024  # with fewer rows, a wide fit costs seconds and gains nothing
HELD_OUT_EVERY, MAX_HELD_OUT = 7, 12  # batches


def ridge_scales(covariance: Tensor) -> Tensor:
    """(n,) between each input's own variance and the mean of all: a rare unit's own is itself a poor estimate."""
    variances = covariance.diagonal().clamp(min=0)
    return (variances * variances.mean()).sqrt() + 1e-3 * variances.mean() + 1e-12


class ValidatedRidge:
    """Args:
    batches: How many will be added. The same ones are held out of every regression, so that they stay unseen.
    """

    def __init__(self, batches: int) -> None:
        self.fitted, self._held_out, self._batches, self._added = Moments(), Moments(), batches, 0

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

    def toward(self, prior: Tensor, metric: Tensor, least_ridge: float) -> Affine:
        """The map from `prior` (m, n) on whose held-out error e' G e is least, for G = `metric` (m, m)."""
        covariance, (target_mean, cross) = self.fitted.covariance(), self.fitted.target_moments()
        if len(covariance) > max(MANY_INPUTS, self.fitted.count / MIN_ROWS_PER_INPUT):
            return Affine(prior, target_mean - prior @ self.fitted.mean())
        exact, missing = in_fp64(covariance), in_fp64(cross - matmul(covariance, prior, None))
        held_covariance, (held_mean, held_cross) = self._held_out.covariance(), self._held_out.target_moments()
        held_missing = held_cross.t() - matmul(prior, held_covariance, None)
        shift = self._held_out.mean() - self.fitted.mean()

        @cache
        def change(step: int) -> Tensor:
            if step == RIDGES:
                return torch.zeros_like(prior)
            ridge = least_ridge * RIDGE_STEP**step * ridge_scales(exact)
            factor, _ = torch.linalg.cholesky_ex(exact + torch.diag(ridge))
            return torch.cholesky_solve(missing, factor).t().float().to(prior.device)

        @cache
        def error(step: int) -> float:
            """Less the part that no change alters."""
            if step < 0:
                return torch.inf
            own = change(step)
            offset = held_mean - target_mean - (prior + own) @ shift
            spread = (metric @ own * (matmul(own, held_covariance, None) - 2 * held_missing)).sum()
            return float((spread + offset @ metric @ offset).nan_to_num(torch.inf))

        best = FIRST_TRIED
        direction = -1 if error(best - 1) < error(best) else 1
        while best < RIDGES and error(best + direction) <= error(best):
            best += direction
        weight = prior + change(best)
        return Affine(weight, target_mean - weight @ self.fitted.mean())
