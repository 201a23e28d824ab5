"""--max_loss: which size to try next. Predictions cost nothing and say where to look; judged sizes correct them."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ..pruning.budget.budget import Budget
from ..pruning.methods.one_shot.search import ShapeSearch
from ..pruning.reshape.shape import SearchSpace, Shape
from ..report.schema import ShapeRecord
from .candidates import Tried, fastest_within, unbeaten

FIRST_SHARE, LARGEST_SHARE = 0.35, 0.97  # of the whole model's cost: the first size is at least the one
# The predicted error of thinning at which a real model is about to stop being good: at a head, and in hidden states.
GOOD_ERROR_AT_HEAD, GOOD_ERROR = 1.6e-3, 3e-2
AIM = 0.85  # of the budget
LEAST_THINNING = 0.15  # less than this share of a predicted error counts as none
MIN_STEP, BOLD_STEP = 1.06, 1.12  # between two sizes' costs: any two, and after one that left much of the budget
SLOPES = (0.4, 0.8, 1.5)  # of log loss against log predicted error: the least, the usual and the most


@dataclass(frozen=True)
class SizeSearch:
    """Sizes are limits in the unit of `whole`, which is the budget that the unpruned model just meets.

    Attributes:
        training_gain: What training is trusted to divide the loss by; 1 without training.
        close_enough: A student that takes this share of the budget ends the search.
    """

    shapes: ShapeSearch
    whole: Budget
    training_gain: float
    close_enough: float = 0.8

    def first_limit(self, times_good: float) -> float:
        """Where the predicted error suits a budget of so many times what a good student may lose."""
        least, most = FIRST_SHARE * self.whole.limit, LARGEST_SHARE * self.whole.limit
        shape = self.shapes.choose(replace(self.whole, limit=least), conservative=True)[0]
        shape = replace(shape, frame_rate=None, width=None, positions=None, depth=None)
        thinning = times_good * (GOOD_ERROR if self.shapes.error.head is None else GOOD_ERROR_AT_HEAD)
        return float(np.clip(self._least_limit(shape, self._unthinned(shape) + thinning), least, most))

    def next_limit(self, tried: list[Tried]) -> float | None:
        """None once a safe student is close to the limit and, if there is training, a bold one is found."""
        safe, aims = fastest_within(tried), []
        if safe is None or safe.spent < self.close_enough:
            aims.append(AIM)
        if self.training_gain > 1 and not self.is_worth_training(tried):
            aims.append((1 + self.training_gain) / 2)
        for aim in aims:
            limit = self._limit_for(aim, unbeaten(tried))
            if safe is None:
                limit = max(limit, 1.1 * max(each.limit for each in tried))
            elif safe.spent < self.close_enough:  # there is room, even if the prediction sees none
                limit = min(limit, _bolder_than(safe, tried))
            is_new = all(max(limit / each.limit, each.limit / limit) > MIN_STEP for each in tried)
            if is_new and limit < (LARGEST_SHARE * self.whole.limit if safe is None else safe.limit):
                return limit
        return None

    def is_worth_training(self, tried: list[Tried]) -> bool:
        """Training buys speed only for a size that came close to the budget, and missed it."""
        return fastest_within(tried, self.training_gain) != fastest_within(tried)

    def shape_at(self, limit: float, tried: list[Tried], may_compare: bool) -> tuple[Budget, Shape, ShapeRecord]:
        """With `may_compare`, trial builds settle the first size's shape. Their answer serves the other sizes."""
        budget, space = replace(self.whole, limit=limit), self.space_at(limit, tried)
        while self.shapes.choose(budget, True, space)[1]["error"] is None:  # below the smallest model
            budget = replace(budget, limit=1.25 * budget.limit)
        conservative = tried[0].shape.get("conservative", True) if tried else None if may_compare else True
        return budget, *self.shapes.choose(budget, conservative, space)

    def space_at(self, limit: float, tried: list[Tried]) -> SearchSpace:
        """Only the teacher's shape, once another broke the budget by itself. The prediction would choose that again."""
        space = self.shapes.space
        if any(each.limit <= limit and self._fails_unthinned(each) for each in tried):
            return replace(space, axes=tuple(axis for axis in space.axes if axis in ("rank", "head_size")))
        return space

    def _fails_unthinned(self, tried: Tried) -> bool:
        if tried.spent <= 1:
            return False
        shape = self._shape_of(tried)
        return self._predicted(shape, tried.limit) < (1 + LEAST_THINNING) * self._unthinned(shape)

    def _limit_for(self, wanted: float, tried: list[Tried]) -> float:
        """The cost at which a student should take the share `wanted` of the budget."""
        errors = [np.clip(self._predicted(self._shape_of(each), each.limit), 1e-9, 1e9) for each in tried]
        logs = np.log([[error, max(each.spent, 1e-3)] for error, each in zip(errors, tried)])
        nearest, *others = np.argsort(np.abs(logs[:, 1] - math.log(wanted)))
        run, rise = logs[nearest] - logs[others[0] if others else nearest]
        slope = float(np.clip(rise / run, SLOPES[0], SLOPES[2])) if run else SLOPES[1]
        target = errors[nearest] * math.exp(np.clip((math.log(wanted) - logs[nearest, 1]) / slope, -2.5, 2.5))
        shape = self._shape_of(tried[nearest])
        if self._fails_unthinned(tried[nearest]):
            thinned = Shape(stock=shape.stock, conservative=True, rank=shape.rank, head_size=shape.head_size)
            return self._least_limit(thinned, target)
        floor = self._unthinned(shape)
        return self._least_limit(shape, max(target, floor + LEAST_THINNING * (errors[nearest] - floor)))

    def _least_limit(self, shape: Shape, error: float) -> float:
        low, high = 0.01 * self.whole.limit, self.whole.limit
        for _ in range(9):
            middle = (low * high) ** 0.5
            low, high = (middle, high) if self._predicted(shape, middle) > error else (low, middle)
        return high

    def _predicted(self, shape: Shape, limit: float) -> float:
        return self.shapes.predicted_error(shape, replace(self.whole, limit=limit))

    def _unthinned(self, shape: Shape) -> float:
        """A light front end or a narrow stream has an error of its own."""
        return self._predicted(shape, self.whole.limit)

    def _shape_of(self, tried: Tried) -> Shape:
        shape = Shape(stock=self.shapes.space.stock, conservative=True)
        for axis, choice in tried.shape["chosen"].items():
            shape = shape.with_choice(axis, choice)
        return shape


def _bolder_than(safe: Tried, tried: list[Tried]) -> float:
    """A cost below that of `safe`, and at most halfway to the next size below it."""
    halfway = [math.sqrt(each.limit * safe.limit) for each in tried if each.limit < safe.limit]
    return max([safe.limit / BOLD_STEP, *halfway])
