"""Spend a limit on units and bottlenecks together, by the error that each saves for its cost."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...modeling.configuration_compact import CompactConfig
from ..groups import kinds, rows_per_unit, widths
from .allocate import Priorities
from .cost import Cost

WIDTH_CHOICES = 48  # for each group; the widths are settled to the unit afterwards
BISECTIONS = 24
MIN_SAVING = 0.1  # of its map's cost: a bottleneck that saves less is not worth another kernel


def rank_multiple(width: int) -> int:
    """Whole vector registers and tensor-core tiles."""
    return 16 if width >= 256 else 8


def remaining_error(added: np.ndarray) -> np.ndarray:
    """(units + 1,) the error with each number of units kept, from the error (units,) that each removal adds."""
    return np.r_[np.cumsum(added)[::-1], 0.0]


class _Options:
    """One group's choices. At a given price and width, its two bottlenecks do not depend on each other."""

    def __init__(
        self, config: CompactConfig, cost: Cost, group: int, added: np.ndarray | None, tails: np.ndarray | None
    ) -> None:
        whole, least, stream = widths(config)[group], int(kinds(config)[group] == "conv"), config.stream_width
        self.counts = np.array([whole])
        if added is not None:
            self.counts = np.unique(np.linspace(least, whole, WIDTH_CHOICES + 1).round().astype(int))
        self.errors = np.zeros(1) if added is None else remaining_error(added)[self.counts]
        self.sizes = np.arange(0, 1 if tails is None else stream, rank_multiple(stream))
        self.tails = np.zeros((2, 1, 1)) if tails is None else (tails[:, self.sizes] * (self.sizes > 0))[:, None]
        per_weight, per_code, fixed = (
            np.broadcast_to(price, len(cost.per_unit))[group]
            for price in (cost.per_weight, cost.per_code, cost.per_bottleneck)
        )
        rows = rows_per_unit(config)[group][:, None, None] * self.counts[:, None]
        dense = per_weight * rows * stream
        factored = self.sizes * (per_weight * (rows + stream - cost.shortcuts(self.sizes)) + per_code) + fixed
        self.changes = np.where(factored < (1 - MIN_SAVING) * dense, factored - dense, np.inf)  # (2, counts, sizes)
        self.changes[..., 0] = 0
        self.fixed = cost.per_group[group] * (self.counts > 0)

    def best(self, price: float, unit_cost: float) -> tuple[int, np.ndarray, float]:
        """The width, the two ranks, and what those change in the cost."""
        penalties = self.tails + price * self.changes
        totals = self.errors + price * (unit_cost * self.counts + self.fixed) + penalties.min(2).sum(0)
        row = int(totals.argmin())
        chosen = penalties[:, row].argmin(1)
        return int(self.counts[row]), self.sizes[chosen], float(self.changes[[0, 1], row, chosen].sum())


def choose_ranks(
    config: CompactConfig, errors: Priorities, tails: Sequence[np.ndarray | None], cost: Cost, limit: float
) -> np.ndarray:
    """Ranks (groups, 2), found by bisection on the price of a unit of cost. 0 means no bottleneck.

    Args:
        config, cost: Without bottlenecks.
        errors: For each group, (units,) the error that each removal adds; None keeps its units.
        tails: For each group, (2, width + 1) the error of a reading and a writing bottleneck of each rank.
    """
    options = [_Options(config, cost, group, *pair) for group, pair in enumerate(zip(errors, tails))]
    counts, best = widths(config).astype(float), np.zeros((len(options), 2), dtype=np.int64)
    if cost(counts) <= limit:
        return best
    largest = sum(float(each.errors.max() + each.tails.max()) for each in options) + 1e-30
    low, high = np.log(largest / cost(counts)) + np.array([-25.0, 10.0])
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        for _ in range(3 if cost.per_pair.any() else 1):  # a conv channel's cost depends on its neighbours' widths
            picks = [each.best(np.exp(middle), unit) for each, unit in zip(options, cost.marginal(counts))]
            chosen = np.array([count for count, _, _ in picks])
            counts = (counts + chosen) / 2
        if cost(chosen) + sum(change for _, _, change in picks) > limit:
            low = middle
        else:
            high, best = middle, np.array([sizes for _, sizes, _ in picks])
    return best
