"""Coordinate descent over a student's shape, on predicted errors."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache

from ....modeling.compact_front_end import frame_geometry
from ....modeling.configuration_compact import SAMPLING_RATE, CompactConfig
from ....report.schema import ShapeRecord
from ...budget.budget import Budget
from ...budget.cost import mac_cost
from ...groups import widths
from ...reshape.shape import Choice, SearchSpace, Shape, choices, light_channels

FRONT_END_SHARE = 0.15  # of the budget, at most, for a light front end
NEGLIGIBLE_ERROR = 1e-4  # below it, the teacher's shape stays
MIN_GAIN = 0.02  # of the error, for leaving the teacher's shape on one axis
# In a residual stream up to this wide, low-rank layers are slower than whole ones at equal MACs, so they must gain this
# factor.
NARROW_STREAM = 256
RANK_PREMIUM = 1.5


def shape_choices(config: CompactConfig, budget: Budget, space: SearchSpace) -> dict[str, list[Choice]]:
    weights = budget.limit
    if budget.unit != "parameters":
        macs = budget.limit / budget.reference * mac_cost(config)(widths(config))
        weights = macs * frame_geometry(config)[1] / SAMPLING_RATE
    found = choices(config, space, light_channels(config, FRONT_END_SHARE * weights))
    if budget.unit == "parameters":  # half the rate saves none
        found.pop("frame_rate", None)
    return found


def smallest_shape(config: CompactConfig, budget: Budget, space: SearchSpace) -> Shape:
    """The shape whose emptiest model costs least. A light front end or read-outs can outweigh what they save."""
    counted = budget if budget.meter is None else Budget("macs", math.inf, 1.0)
    shape = Shape(stock=space.stock)
    for axis, options in shape_choices(config, budget, space).items():
        candidates = [shape, shape.with_choice(axis, options[-1])]
        if budget.meter is not None and axis in ("front_end", "frame_rate"):  # these always save time
            candidates = candidates[1:]
        shape = min(candidates, key=lambda each: counted.least(each.applied_to(config), space.units, space.stock))
    return shape


class Descent:
    """Finds the shape with the least predicted error for one budget, one axis at a time.

    Args:
        predict: The error of a shape that meets the budget; infinite if none can.
    """

    def __init__(
        self, predict: Callable[[Shape], float], config: CompactConfig, budget: Budget, space: SearchSpace
    ) -> None:
        self.error = cache(predict)
        self.config = config
        self.budget = budget
        self.space = space
        self.choices = shape_choices(config, budget, space)
        self.teachers = Shape(stock=space.stock)

    def _penalty(self, shape: Shape) -> float:
        """The error, raised for a slowness that a count of MACs or parameters does not see."""
        is_slow = shape.rank and self.budget.meter is None and self.config.stream_width <= NARROW_STREAM
        return self.error(shape) * (RANK_PREMIUM if is_slow else 1.0)

    def _best_on(self, shape: Shape, axis: str) -> Shape:
        kept = best = shape.with_choice(axis, None)
        previous = math.inf
        for choice in self.choices[axis]:
            candidate = shape.with_choice(axis, choice)
            if self._penalty(candidate) > previous:  # past the optimum
                break
            previous = self._penalty(candidate)
            best = candidate
        return best if self._penalty(best) < (1 - MIN_GAIN) * self._penalty(kept) else kept

    def best(self) -> Shape:
        shape = self.teachers
        if self.error(shape) <= NEGLIGIBLE_ERROR:
            return shape
        if self.error(shape) == math.inf:
            shape = smallest_shape(self.config, self.budget, self.space)
        for axis in [*self.choices] * 2:  # a later choice may change an earlier one
            found = self._best_on(shape, axis)
            if self.error(found) < math.inf:
                shape = found
        return shape

    def record(self, shape: Shape) -> ShapeRecord:
        """Describe this shape for the report: each choice, and the predicted error without it."""

        def shown(each: Shape) -> float | None:
            return float(f"{self.error(each):.4g}") if self.error(each) < math.inf else None

        chosen = {axis: getattr(shape, axis) for axis in self.choices if getattr(shape, axis) is not None}
        return {
            "chosen": chosen,
            "error": shown(shape),
            "error_in_teachers_shape": shown(self.teachers),
            "error_if_kept": {axis: shown(shape.with_choice(axis, None)) for axis in chosen},
        }
