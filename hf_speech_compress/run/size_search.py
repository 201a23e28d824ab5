"""--max_loss: build and judge a few sizes, and choose the one to train."""

from __future__ import annotations

import math
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from .. import processes
from ..evaluation.bootstrap import items_needed
from ..evaluation.profile import size_figures
from ..evaluation.quality import Judge
from ..log import logger
from ..modeling.configuration_compact import SAMPLING_RATE
from ..options import require
from ..pruning.budget.budget import Budget
from ..pruning.groups import widths
from ..pruning.methods.one_shot.search import Found, ShapeSearch
from ..pruning.reshape.shape import Shape
from ..recipes.schema import Recipe
from ..report.schema import ShapeRecord
from ..report.wording import points
from ..stages.prune import Prune
from ..stages.reshape import Reshape, outcome_of
from ..stages.stage import Job, Models, Outcome, Resources, Stage, required
from ..stages.timetable import Timetable
from .candidates import Candidates, Tried, fastest_within, unbeaten
from .judging import Examiner

MAX_CANDIDATES = 6  # for each value of --max_loss
SEARCH_SHARE, SHARE_WITHOUT_TRAINING = 0.55, 0.92  # of a time limit
TRIALS_UNTIL = 0.3  # of it: later, trial builds of other shapes would take the place of a size
FIRST_SHARE, LARGEST_SHARE = 0.5, 0.97  # of the whole model's cost: the first size is at least the one
# The predicted error of thinning at which a real model is about to stop being good: at a head, and in hidden states.
GOOD_ERROR_AT_HEAD, GOOD_ERROR = 2.5e-4, 2e-2
AIM, CLOSE_ENOUGH = 0.85, 0.8  # of the allowed loss
TRAINING_GAIN = 1.3  # training is trusted to divide the loss by this; the judge then says whether it did
REFIT_SECONDS = 600.0  # within a time limit, one more size is worth more than a closer refit
UNTHINNED = 10.0  # a latency, in the teacher's, that any shape meets with all its units
LEAST_THINNING = 0.15  # of the nearest size's predicted error of thinning: the next size has no less
MIN_STEP, BOLD_STEP = 1.04, 1.12  # between two sizes' costs: any two, and after one that left much of the budget
SLOPES = (0.4, 0.8, 1.5)  # of log loss against log predicted error: the least, the usual and the most


class Size(NamedTuple):
    budget: Budget
    shape: Shape
    record: ShapeRecord


def reshaping_of(recipe: Recipe) -> Reshape:
    """Raises UserError if a budget in quality cannot use this recipe."""
    first, *others = recipe.stages
    reshape = first.one_shot if isinstance(first, Prune) and first.rounds == 1 else None
    only_trains = all(stage.training is stage and not stage.prunes for stage in others)
    require(
        reshape is not None and reshape.pruner.options.refit and only_trains,
        f"--max_loss needs a recipe that prunes in one shot and then only trains, as fast does. {recipe.name} is none.",
    )
    assert reshape is not None
    return reshape


@dataclass
class SizeSearch(Stage):
    """Takes the place of a recipe's first stage. Predicted errors cost nothing, so they say where to look, and each
    judged student corrects their scale.

    Attributes:
        most: Candidates, with those of the command's earlier values.
        note_seconds: Stores the time that has been used.
    """

    runs_on_all_processes = True

    reshape: Reshape
    allowed: float
    examiner: Examiner
    store: Candidates
    most: int
    note_seconds: Callable[[float], None]

    @property
    def title(self) -> str:
        return self.reshape.title

    def run(self, models: Models, job: Job, resources: Resources) -> Outcome | None:
        timetable, trains, budget = resources.timetable, resources.timetable.work.trains, required(job.budget)
        if processes.is_main():
            _warn_of_little_audio(resources.judges.test(models.student), self.allowed, resources.speech.test.seconds)
        search = cache(partial(self.reshape.measure, models.student, job, resources))
        config, duration, good = models.student.encoder.config, 0.0, resources.judges.test(models.student).scale.good
        with processes.sharing():
            while len(tried := self.store.all()) < self.most:
                if tried and processes.largest(timetable.used() + duration)[0] > self._deadline(tried, timetable):
                    break
                whole = replace(budget, limit=budget.cost(config)(widths(config)))
                boldness = self.allowed / good
                limit = self._next_limit(search, whole, trains) if tried else _first_limit(search(), whole, boldness)
                if limit is None:
                    break
                size = self._size_at(search(), replace(budget, limit=limit), timetable)
                began = timetable.used()  # the measuring and the trials came before, and are not done again
                self.try_size(search(), size, models, resources)
                duration = timetable.used() - began
        if not processes.is_main():
            return None
        tried = self.store.all()
        chosen = fastest_within(tried, self.allowed * (TRAINING_GAIN if trains else 1))
        chosen = chosen or min(tried, key=lambda each: each.bound)
        return Outcome(models.student.reloaded(self.store.path(chosen.number)), None, {"shape": chosen.shape})

    def _deadline(self, tried: list[Tried], timetable: Timetable) -> float:
        """For the last size. Training buys speed only for a size that came close to the budget, and missed it."""
        safe = fastest_within(tried, self.allowed)
        if timetable.work.trains and fastest_within(tried, TRAINING_GAIN * self.allowed) != safe:
            return SEARCH_SHARE * timetable.limit
        return SHARE_WITHOUT_TRAINING * timetable.limit - (0.0 if safe else timetable.fallback_seconds())

    def _next_limit(self, search: Callable[[], ShapeSearch], whole: Budget, trains: bool) -> float | None:
        """None once a safe student is close to the limit and, if there is training, a bold one is found."""
        tried = self.store.all()
        safe, aims = fastest_within(tried, self.allowed), []
        if safe is None or safe.bound < CLOSE_ENOUGH * self.allowed:
            aims.append(AIM * self.allowed)
        if trains and fastest_within(tried, TRAINING_GAIN * self.allowed) == safe:
            aims.append((1 + TRAINING_GAIN) / 2 * self.allowed)
        for aim in aims:
            limit = _limit_for(aim, unbeaten(tried), search(), whole)
            if safe is None:
                limit = max(limit, 1.1 * max(each.limit for each in tried))
            elif safe.bound < CLOSE_ENOUGH * self.allowed:  # there is room, even if the prediction sees none
                limit = min(limit, _bolder_than(safe, tried))
            is_new = all(max(limit / each.limit, each.limit / limit) > MIN_STEP for each in tried)
            if is_new and limit < (LARGEST_SHARE * whole.limit if safe is None else safe.limit):
                return limit
        return None

    def _size_at(self, search: ShapeSearch, budget: Budget, timetable: Timetable) -> Size:
        while search.choose(budget, wary=True)[1]["error"] is None:  # below the smallest model
            budget = replace(budget, limit=1.25 * budget.limit)
        wary: bool | None
        if earlier := self.store.all():
            wary = earlier[0].shape.get("wary")  # the first size's trials serve the others
        else:
            wary = True if processes.largest(timetable.used())[0] > TRIALS_UNTIL * timetable.limit else None
        if any(self._fails_unthinned(each, search, budget) for each in earlier):
            plain = copy(search)
            plain.space = replace(search.space, axes=tuple(axis for axis in search.space.axes if axis == "rank"))
            if (found := plain.choose(budget, wary))[1]["error"] is not None:
                return Size(budget, *found)
        return Size(budget, *search.choose(budget, wary))

    def _fails_unthinned(self, tried: Tried, search: ShapeSearch, budget: Budget) -> bool:
        """Whether its shape alone breaks the budget. The prediction would choose it again for any larger size."""
        if tried.bound <= self.allowed or tried.limit > budget.limit:
            return False
        shape = _shape_of(tried, search.space.stock)
        own, floor = (search.predicted_error(shape, replace(budget, limit=limit)) for limit in (tried.limit, UNTHINNED))
        return own - floor < LEAST_THINNING * floor

    def try_size(self, search: ShapeSearch, size: Size, models: Models, resources: Resources) -> None:
        seconds = REFIT_SECONDS if math.isfinite(resources.timetable.limit) else math.inf
        found = Found(search.student(size.shape, size.budget, seconds), size.record)
        with processes.sharing(False):
            if processes.is_main():
                student = outcome_of(found, models.student, resources.audio).student
                number = self.store.begin(student)
                result = self.examiner.judged(student, self.store.path(number) / "export", not search.space.stock)
                spread, speedup = result.judge.bootstrap(result.decisions), self.examiner.timed(result)[1]
                macs, loss, bound = size_figures(student)["macs"], spread.estimate, spread.upper_bound()
                self.store.record(Tried(number, size.budget.limit, found.record, speedup, macs, loss, bound))
                self.store.decisions[number] = result.decisions
                self.note_seconds(resources.timetable.used())
                logger.info("At %.2fx the speed, it loses %.2f points, and at most %.2f.", speedup, loss, bound)
        processes.barrier()


def _bolder_than(safe: Tried, tried: list[Tried]) -> float:
    """A cost below that of `safe`, and at most halfway to the next size below it."""
    halfway = [math.sqrt(each.limit * safe.limit) for each in tried if each.limit < safe.limit]
    return max([safe.limit / BOLD_STEP, *halfway])


def _first_limit(search: ShapeSearch, whole: Budget, boldness: float) -> float:
    """Where the predicted error is small enough for the allowed loss, which is `boldness` times a good student's."""
    shape = search.choose(replace(whole, limit=FIRST_SHARE * whole.limit), wary=True)[0]
    shape = replace(shape, frame_rate=None, width=None, positions=None, depth=None)

    def predicted(limit: float) -> float:
        return search.predicted_error(shape, replace(whole, limit=limit))

    allowed = boldness * (GOOD_ERROR if search.error.head is None else GOOD_ERROR_AT_HEAD)
    limit = _least_limit(predicted, predicted(whole.limit) + allowed, whole.limit)
    return float(np.clip(limit, FIRST_SHARE * whole.limit, LARGEST_SHARE * whole.limit))


def _least_limit(predicted: Callable[[float], float], error: float, most: float) -> float:
    low, high = 0.01 * most, most
    for _ in range(9):
        middle = (low * high) ** 0.5
        low, high = (middle, high) if predicted(middle) > error else (low, middle)
    return high


def _limit_for(wanted: float, tried: list[Tried], search: ShapeSearch, whole: Budget) -> float:
    """The cost at which the bound on the loss should come to `wanted`."""

    def predicted(shape: Shape, limit: float) -> float:
        return search.predicted_error(shape, replace(whole, limit=limit))

    shapes = [_shape_of(each, search.space.stock) for each in tried]
    errors = [np.clip(predicted(shape, each.limit), 1e-9, 1e9) for shape, each in zip(shapes, tried)]
    logs = np.log([[error, max(each.bound, 1e-3)] for error, each in zip(errors, tried)])
    nearest = np.argsort(np.abs(logs[:, 1] - math.log(wanted)))[:2]
    error, bound = logs[nearest[0]]
    run, rise = logs[nearest[0]] - logs[nearest[-1]]
    slope = float(np.clip(rise / run, SLOPES[0], SLOPES[2])) if run else SLOPES[1]
    target = math.exp(error + np.clip((math.log(wanted) - bound) / slope, -2.5, 2.5))
    # A light front end or a narrow stream has an error of its own. Thin less first, and only then give it up.
    shape = shapes[nearest[0]]
    floor = predicted(shape, whole.limit)
    thinning = errors[nearest[0]] - floor
    if target < floor and thinning < LEAST_THINNING * floor:
        shape = Shape(stock=shape.stock, wary=True, rank=shape.rank)
    else:
        target = max(target, floor + LEAST_THINNING * thinning)
    return _least_limit(partial(predicted, shape), target, whole.limit)


def _shape_of(tried: Tried, stock: bool) -> Shape:
    shape = Shape(stock=stock, wary=True)
    for axis, choice in tried.shape["chosen"].items():
        shape = shape.with_choice(axis, choice)
    return shape


def _warn_of_little_audio(judge: Judge, allowed: float, available_seconds: float) -> None:
    needed = items_needed(allowed)
    if judge.items < needed:
        minutes = sum(clip.audio.numel() for clip in judge.clips) / SAMPLING_RATE / 60
        logger.warning(
            "Warning: %.2g minutes of held-out audio are too little to certify a loss of %s closely, so the "
            "student will be larger than it need be. About %.0f minutes would do: give them with --eval_data%s.",
            *(minutes, points(allowed), math.ceil(minutes * needed / max(judge.items, 1))),
            ", and allow more --max_minutes" if available_seconds > 70 * minutes else "",
        )
