"""How sure a loss is: a bootstrap-t interval over whole speakers, or recordings."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import stats

from ..data.held_out import MIN_OWNERS

TAIL = 0.025
DRAWS = 4000
# A few speakers seldom include a rare hard one, so their own spread is too small just when their mean is.
# The bound allows for this many times that spread, up to the variation of log-normal rates with sigma 1.
HIDDEN_SPREAD = 2.5
SKEWED_VARIATION = 1.3
LEAST_SPREAD = 0.2  # of the sample's, in a draw: one of equal values would have an endless t


class Bootstrap:
    """A score's estimate and its 95% interval, by resampling speakers.

    Args:
        loss: The paired loss, given how often each clip counts (clips,).
        owners: Equal for clips that are not independent.
        items: How many things were counted. That none of n went wrong still allows about 4 in n.
    """

    def __init__(self, loss: Callable[[np.ndarray], float], owners: Sequence[int], items: float) -> None:
        names, index = np.unique(owners, return_inverse=True)
        self.owners = len(names)
        self.items = items
        self.estimate = loss(np.ones(len(owners)))
        # The jackknife's pseudo-values turn any loss into a mean over the owners.
        without = np.array([loss((index != owner).astype(float)) for owner in range(self.owners)])
        values = (self.owners - 1) * (without.mean() - without)
        self.error = 0.0
        self.t_values = np.zeros(1)
        if self.owners >= MIN_OWNERS and values.std() > 1e-9:
            self.error = float(stats.sem(values))
            draws = stats.bootstrap((values,), self._t, n_resamples=DRAWS, batch=200, method="basic", random_state=0)
            self.t_values = draws.bootstrap_distribution

    def _t(self, values: np.ndarray, axis: int) -> np.ndarray:
        errors = values.std(axis, ddof=1) / self.owners**0.5
        t: np.ndarray = values.mean(axis) / np.maximum(errors, LEAST_SPREAD * self.error)
        return t

    def interval(self, misses: int = 0) -> tuple[float, float]:
        """The 95% interval.

        Args:
            misses: How many students failed on the same clips before this one. As in a fixed-order test, a pass costs
                nothing. Each miss gave luck another try, and halves the tails.
        """
        if self.owners < MIN_OWNERS:
            return -math.inf, math.inf
        tail = TAIL / 2**misses
        least = max(stats.t.isf(tail, self.owners - 1) * self.error, 100 * (1 - tail ** (1 / max(self.items, 1))))
        below = max(least, np.quantile(self.t_values, 1 - tail) * self.error)
        above = max(least, -np.quantile(self.t_values, tail) * self.error, self._margin_if_skewed(tail))
        return self.estimate - float(below), self.estimate + float(above)

    def _margin_if_skewed(self, tail: float) -> float:
        if self.estimate <= 0:
            return 0.0
        relative_error = min(HIDDEN_SPREAD * self.error / self.estimate, SKEWED_VARIATION / self.owners**0.5)
        return self.estimate * math.expm1(stats.norm.isf(tail) * relative_error)


def least_items(loss: float) -> float:
    """The fewest items on which a flawless student's interval lies within this loss."""
    return math.log(TAIL) / math.log1p(-loss / 100)


def items_needed(loss: float) -> float:
    """About how many items make the margin half of this loss, if twice as many as that change, for better or worse."""
    changed = min(2 * loss / 100, 0.5)
    return float(math.ceil(changed * (stats.norm.isf(TAIL) / (loss / 200)) ** 2))
