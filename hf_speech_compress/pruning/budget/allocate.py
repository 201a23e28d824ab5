"""Turn priorities into widths that meet a limit from just below."""

from __future__ import annotations

import bisect
from collections.abc import Sequence

import numpy as np
from scipy.optimize import isotonic_regression

from ...modeling.configuration_compact import CompactConfig
from ..groups import kinds, widths
from .cost import Cost

Priorities = Sequence[np.ndarray | None]


def allocate(
    config: CompactConfig, priorities: Priorities, cost: Cost, limit: float, tolerance: float, multiple: int = 1
) -> np.ndarray:
    """Widths (groups,) that keep the units of highest priority and cost at most `limit`.

    Args:
        priorities: For each group, one value a unit, comparable across groups; None keeps the group whole.
        tolerance: How far below `limit` the result may be, as far as the units' sizes allow.
        multiple: Round conv and FFN widths to this, unless that would break the tolerance.
    """
    full = widths(config)
    kind = kinds(config)
    ranked = {group: -np.sort(-values) for group, values in enumerate(priorities) if values is not None}
    least = np.array([int(kind[g] == "conv") if g in ranked else full[g] for g in range(len(full))])
    if not ranked:
        return least
    owners = np.concatenate([np.full(full[g] - least[g], g) for g in ranked])
    owners = owners[np.argsort(-np.concatenate([ranked[g][least[g] :] for g in ranked]), kind="stable")]

    def first(units: int) -> np.ndarray:
        return least + np.bincount(owners[:units], minlength=len(full))

    def fill(counts: np.ndarray, steps: np.ndarray) -> np.ndarray:
        counts = counts.copy()
        growing = [g for g in ranked if counts[g] < full[g]]
        while growing:
            group = max(growing, key=lambda g: ranked[g][min(counts[g] + steps[g] // 2, full[g] - 1)])
            before = counts[group]
            counts[group] = min(full[group], (before // steps[group] + 1) * steps[group])
            if cost(counts) > limit:
                counts[group] = before
            if counts[group] in (before, full[group]):
                growing.remove(group)
        return counts

    fitting = bisect.bisect_right(range(len(owners) + 1), limit, key=lambda units: cost(first(units))) - 1
    counts = first(max(fitting, 0))
    ones = np.ones_like(full)
    steps = np.where(kind == "heads", 1, multiple)
    counts = fill(np.where((counts == full) | (counts < steps), counts, counts // steps * steps), steps)
    if limit - cost(counts) > tolerance:
        counts = fill(counts, ones)
    if limit - cost(counts) > tolerance and 0 <= fitting < len(owners):
        # Only large units are left to add. Take the next one, and give up small ones to pay for it.
        traded = first(fitting + 1)
        for group in owners[:fitting][::-1]:
            if cost(traded) > limit and kind[group] != "heads":
                traded[group] -= 1
        if cost(counts) < cost(traded := fill(traded, ones)) <= limit:
            return traded
    return counts


def allocate_by_error(
    config: CompactConfig, errors: Priorities, cost: Cost, limit: float, tolerance: float, multiple: int = 1
) -> np.ndarray:
    """Spend the limit by error for each unit of cost.

    Args:
        errors: For each group, (units,) the error that each removal adds, in the order of removal.
    """
    counts = widths(config).astype(float)

    def priorities() -> Priorities:
        marginal = cost.marginal(counts)
        return [
            None if added is None else _convex_slopes(added, marginal[group], cost.per_group[group])
            for group, added in enumerate(errors)
        ]

    # A conv channel's cost depends on its neighbours' widths, so iterate to a fixed point.
    for _ in range(7 if cost.per_pair.any() else 0):
        counts = (counts + allocate(config, priorities(), cost, limit, np.inf)) / 2
    return allocate(config, priorities(), cost, limit, tolerance, multiple)


def _convex_slopes(added: np.ndarray, unit_cost: float, group_cost: float) -> np.ndarray:
    """Error over cost along the curve's convex hull. The last removal also saves the group's fixed cost."""
    saved = np.full(len(added), unit_cost)
    saved[-1] += group_cost
    slopes: np.ndarray = isotonic_regression(added / saved, weights=saved).x
    return slopes
