"""Coordinate descent over a student's shape, on predicted errors."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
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
COARSE_AXES = ("front_end", "rank", "frame_rate", "width", "depth")  # their predictions can be off by this factor:
CLOSE_CALL = 1.5
# In a stream up to this wide, low-rank maps are slower than whole ones at equal MACs, so they must gain this factor.
NARROW_STREAM, RANK_PREMIUM = 256, 1.5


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
    """For one budget.

    Args:
        predict: The error of a shape that meets the budget; infinite if none can.
    """

    def __init__(
        self, predict: Callable[[Shape], float], config: CompactConfig, budget: Budget, space: SearchSpace
    ) -> None:
        self.error, self.config, self.budget, self.space = cache(predict), config, budget, space
        self.choices, self.teachers = shape_choices(config, budget, space), Shape(stock=space.stock)

    def _best_on(self, shape: Shape, axis: str) -> Shape:
        kept = best = shape.with_choice(axis, None)
        previous = math.inf
        for candidate in (shape.with_choice(axis, choice) for choice in self.choices[axis]):
            if self.error(candidate) > previous:  # past the optimum
                break
            previous, best = self.error(candidate), candidate
        return best if self.error(best) < (1 - MIN_GAIN) * self.error(kept) else kept

    def best(self, conservative: bool = False) -> Shape:
        """A conservative one keeps the frame rate if it can: predictions miss what pooling does to later layers."""
        shape = replace(self.teachers, conservative=conservative)
        if self.error(shape) <= NEGLIGIBLE_ERROR:
            return shape
        if self.error(shape) == math.inf:
            shape = replace(smallest_shape(self.config, self.budget, self.space), conservative=conservative)
        for axis in [*self.choices] * 2:  # a later choice may change an earlier one
            found = (
                shape.with_choice(axis, None) if conservative and axis == "frame_rate" else self._best_on(shape, axis)
            )
            shape = found if self.error(found) < math.inf else shape
        return shape

    def without_needless_rank(self, conservative: bool) -> Descent:
        """Itself, or the descent without low-rank maps if that does nearly as well. A timed budget has priced them."""
        if self.budget.meter is not None or self.config.stream_width > NARROW_STREAM:
            return self
        if not (shape := self.best(conservative)).rank:
            return self
        space = replace(self.space, axes=tuple(axis for axis in self.space.axes if axis != "rank"))
        plain = Descent(self.error, self.config, self.budget, space)
        return plain if plain.error(plain.best(conservative)) < RANK_PREMIUM * self.error(shape) else self

    def close_rivals(self, shape: Shape) -> list[Shape]:
        """Those next to `shape` on one of the coarse axes, the likeliest first."""
        if not 0 < self.error(shape) < math.inf or self.error(self.teachers) <= NEGLIGIBLE_ERROR:
            return []
        rivals = []
        for axis in (axis for axis in COARSE_AXES if axis in self.choices):
            options = [None, *self.choices[axis]]
            position = options.index(getattr(shape, axis))
            rivals += [shape.with_choice(axis, each) for each in options[max(0, position - 1) : position + 2]]
        close = [each for each in rivals if each != shape and self.error(each) < CLOSE_CALL * self.error(shape)]
        return sorted(close, key=self.error)

    def record(self, shape: Shape, trials: int) -> ShapeRecord:
        def shown(each: Shape) -> float | None:
            return float(f"{self.error(each):.4g}") if self.error(each) < math.inf else None

        chosen = {axis: getattr(shape, axis) for axis in self.choices if getattr(shape, axis) is not None}
        return {
            "chosen": chosen,
            "error": shown(shape),
            "error_in_teachers_shape": shown(replace(self.teachers, conservative=shape.conservative)),
            "error_if_kept": {axis: shown(shape.with_choice(axis, None)) for axis in chosen},
            "trials": trials,
            "conservative": shape.conservative,
        }
