"""How sure a loss is: its spread when whole speakers, or recordings, are drawn again."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import stats

CONFIDENCE, DRAWS = 0.95, 1000
READ_TAIL = 0.05  # the draws are read here, where they are dense, and scaled to other tails


class Bootstrap:
    """Plain percentiles are too narrow with few owners, so the tails are cut where Student's t would cut them.

    Args:
        loss: The paired loss, given how often each clip counts (clips,).
        owners: Equal for clips that are not independent.
        items: How many things were counted. That none of n went wrong still allows about 3 in n.
    """

    def __init__(self, loss: Callable[[np.ndarray], float], owners: Sequence[int], items: float) -> None:
        names, index = np.unique(owners, return_inverse=True)
        self.owners, self.items, self.estimate = len(names), items, loss(np.ones(len(owners)))
        draws = np.random.default_rng(0).multinomial(self.owners, np.full(self.owners, 1 / self.owners), DRAWS)
        self.losses = np.array([loss(counts[index].astype(float)) for counts in draws])

    def _margin(self, tail: float, upward: bool) -> float:
        if self.owners < 2:
            return 100.0
        reach = abs(np.quantile(self.losses, 1 - READ_TAIL if upward else READ_TAIL) - np.median(self.losses))
        deviation = max(reach / stats.norm.isf(READ_TAIL), self.losses.std())
        margin = stats.t.isf(tail, self.owners - 1) * (self.owners / (self.owners - 1)) ** 0.5 * deviation
        return max(float(margin), 100 * (1 - tail ** (1 / max(self.items, 1))))

    def interval(self, choices: int = 1) -> tuple[float, float]:
        """Two-sided, and by Bonferroni's rule valid for whichever of `choices` is picked."""
        tail = (1 - CONFIDENCE) / 2 / choices
        return self.estimate - self._margin(tail, False), self.estimate + self._margin(tail, True)

    def upper_bound(self) -> float:
        """One-sided."""
        return self.estimate + self._margin(1 - CONFIDENCE, True)


def items_needed(loss: float) -> float:
    """About how many items make the margin half of this loss, if twice as many as that change, for better or worse."""
    changed = min(2 * loss / 100, 0.5)
    return float(math.ceil(changed * (stats.norm.isf(1 - CONFIDENCE) / (loss / 200)) ** 2))
