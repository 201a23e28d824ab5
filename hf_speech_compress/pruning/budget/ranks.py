"""Spend a budget on units and on low-rank factorisations together, by the error that each saves for its cost."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...modeling.configuration_compact import CompactConfig
from ..groups import kinds, rows_per_unit, widths
from .cost import Cost

WIDTH_CHOICES = 48  # for each group; the widths are settled to the unit afterwards
BISECTIONS = 24
MIN_SAVING = 0.1  # of its layer's cost: a bottleneck that saves less is not worth another kernel


def rank_multiple(width: int) -> int:
    """Whole vector registers and tensor-core tiles."""
    return 16 if width >= 256 else 8


def remaining_error(added: np.ndarray) -> np.ndarray:
    """(units + 1,) the error with each number of units kept, from the error (units,) that each removal adds."""
    return np.r_[np.cumsum(added)[::-1], 0.0]


class Curves(NamedTuple):
    """One group's errors. None keeps that part whole.

    Attributes:
        added: (units,) the error that each removal adds.
        tails: (2, width + 1) that of a reading and a writing bottleneck of each rank.
    """

    added: np.ndarray | None
    tails: np.ndarray | None


class _Pick(NamedTuple):
    units: int
    ranks: np.ndarray
    change: float  # in the cost, by those ranks


class _Options:
    """One group's possible widths. Given a width and a price, each of its two ranks is chosen alone."""

    def __init__(self, config: CompactConfig, cost: Cost, group: int, curves: Curves) -> None:
        added, tails = curves
        stream = config.stream_width
        whole = widths(config)[group]
        if added is None:
            self.counts = np.array([whole])
            self.errors = np.zeros(1)
        else:
            least = int(kinds(config)[group] == "conv")
            self.counts = np.unique(np.linspace(least, whole, WIDTH_CHOICES + 1).round()).astype(int)
            self.errors = remaining_error(added)[self.counts]
        self.ranks = np.arange(0, 1 if tails is None else stream, rank_multiple(stream))
        self.tails = np.zeros((2, 1, 1)) if tails is None else (tails[:, self.ranks] * (self.ranks > 0))[:, None]
        per_weight, per_code, fixed = (
            np.broadcast_to(price, len(cost.per_unit))[group]
            for price in (cost.per_weight, cost.per_code, cost.per_bottleneck)
        )
        rows = rows_per_unit(config)[group][:, None, None] * self.counts[:, None]
        dense = per_weight * rows * stream
        factored = self.ranks * (per_weight * (rows + stream - cost.shortcuts(self.ranks)) + per_code) + fixed
        self.changes = np.where(factored < (1 - MIN_SAVING) * dense, factored - dense, np.inf)  # (2, widths, ranks)
        self.changes[..., 0] = 0
        self.fixed = cost.per_group[group] * (self.counts > 0)

    def best(self, price: float, unit_cost: float) -> _Pick:
        """The choice with the least error + price * cost."""
        penalties = self.tails + price * self.changes
        totals = self.errors + price * (unit_cost * self.counts + self.fixed) + penalties.min(2).sum(0)
        row = int(totals.argmin())
        chosen = penalties[:, row].argmin(1)
        change = self.changes[[0, 1], row, chosen].sum()
        return _Pick(int(self.counts[row]), self.ranks[chosen], float(change))


def choose_ranks(config: CompactConfig, curves: Sequence[Curves], cost: Cost, limit: float) -> np.ndarray:
    """Choose ranks (groups, 2), where 0 means full rank, by bisection on the Lagrange multiplier of the cost.

    Args:
        config, cost: Of the model at full rank.
    """
    options = [_Options(config, cost, group, curve) for group, curve in enumerate(curves)]
    counts = widths(config).astype(float)
    best = np.zeros((len(options), 2), dtype=np.int64)
    largest = sum(float(each.errors.max() + each.tails.max()) for each in options) + 1e-30
    low, high = np.log(largest / cost(counts)) + np.array([-25.0, 10.0])
    for _ in range(BISECTIONS if cost(counts) > limit else 0):
        middle = (low + high) / 2
        for _ in range(3 if cost.per_pair.any() else 1):  # a conv channel's cost depends on its neighbours' widths
            picks = [each.best(np.exp(middle), unit) for each, unit in zip(options, cost.marginal(counts))]
            chosen = np.array([pick.units for pick in picks])
            counts = (counts + chosen) / 2
        if cost(chosen) + sum(pick.change for pick in picks) > limit:
            low = middle
        else:
            high = middle
            best = np.array([pick.ranks for pick in picks])
    return best
