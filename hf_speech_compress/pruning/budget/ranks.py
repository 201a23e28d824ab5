"""Spend a limit on units, bottlenecks and head sizes together, by the error that each saves for its cost."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...modeling.configuration_compact import CompactConfig
from ..groups import kinds, rows_per_unit, widths
from .cost import Cost

WIDTH_CHOICES = 48  # for each group; the widths are settled to the unit afterwards
BISECTIONS = 24
HEAD_MULTIPLE, MIN_HEAD_SIZE = 8, 16
MIN_SAVING = 0.1  # of its map's cost: a bottleneck that saves less is not worth another kernel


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
        narrowing: (head size + 1,) that of each size of its heads.
    """

    added: np.ndarray | None
    tails: np.ndarray | None
    narrowing: np.ndarray | None


class _Pick(NamedTuple):
    units: int
    ranks: np.ndarray
    head_size: int
    change: float  # in the cost, by those ranks and that size


class _Options:
    """One group's choices, in rows of a width and a head size. Given those and a price, each rank is chosen alone."""

    def __init__(self, config: CompactConfig, cost: Cost, group: int, curves: Curves) -> None:
        (added, tails, narrowing), stream, size = curves, config.stream_width, config.head_width
        whole, least = widths(config)[group], int(kinds(config)[group] == "conv")
        counts = [whole] if added is None else np.unique(np.linspace(least, whole, WIDTH_CHOICES + 1).round())
        sizes = [size] if narrowing is None else [size, *range(MIN_HEAD_SIZE, size, HEAD_MULTIPLE)]
        self.counts, self.head_sizes = (grid.flatten().astype(int) for grid in np.meshgrid(counts, sizes))
        self.errors = np.zeros(len(self.counts)) if added is None else remaining_error(added)[self.counts]
        if narrowing is not None:
            self.errors += narrowing[self.head_sizes]
        self.ranks = np.arange(0, 1 if tails is None else stream, rank_multiple(stream))
        self.tails = np.zeros((2, 1, 1)) if tails is None else (tails[:, self.ranks] * (self.ranks > 0))[:, None]
        per_weight, per_code, fixed, per_head_channel = (
            np.broadcast_to(price, len(cost.per_unit))[group]
            for price in (cost.per_weight, cost.per_code, cost.per_bottleneck, cost.per_head_channel)
        )
        rows = rows_per_unit(config)[group][:, None, None] * (self.counts * self.head_sizes / size)[:, None]
        dense = per_weight * rows * stream
        factored = self.ranks * (per_weight * (rows + stream - cost.shortcuts(self.ranks)) + per_code) + fixed
        self.changes = np.where(factored < (1 - MIN_SAVING) * dense, factored - dense, np.inf)  # (2, rows, ranks)
        self.changes[..., 0] = 0
        self.narrower = per_head_channel * self.counts * (self.head_sizes - size)
        self.fixed = cost.per_group[group] * (self.counts > 0)

    def best(self, price: float, unit_cost: float) -> _Pick:
        penalties = self.tails + price * self.changes
        totals = self.errors + price * (unit_cost * self.counts + self.narrower + self.fixed) + penalties.min(2).sum(0)
        row = int(totals.argmin())
        chosen = penalties[:, row].argmin(1)
        change = self.narrower[row] + self.changes[[0, 1], row, chosen].sum()
        return _Pick(int(self.counts[row]), self.ranks[chosen], int(self.head_sizes[row]), float(change))


def choose_ranks(
    config: CompactConfig, curves: Sequence[Curves], cost: Cost, limit: float
) -> tuple[np.ndarray, np.ndarray]:
    """Ranks (groups, 2), where 0 means no bottleneck, and head sizes (layers,), by bisection on the price of cost.

    Args:
        config, cost: With whole maps and heads.
    """
    options = [_Options(config, cost, group, own) for group, own in enumerate(curves)]
    counts = widths(config).astype(float)
    best = [_Pick(0, np.zeros(2, dtype=np.int64), config.head_width, 0.0)] * len(options)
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
            high, best = middle, picks
    head_sizes = np.array([pick.head_size for pick in best])[kinds(config) == "heads"]
    return np.array([pick.ranks for pick in best]), head_sizes
