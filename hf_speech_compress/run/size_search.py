"""--max_loss: build and judge a few sizes, and choose the one to train."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple

from .. import processes
from ..evaluation.bootstrap import items_needed
from ..evaluation.profile import size_figures
from ..evaluation.quality import Judge
from ..log import logger
from ..modeling.configuration_compact import SAMPLING_RATE
from ..options import require
from ..pruning.budget.budget import Budget
from ..pruning.groups import widths
from ..pruning.methods.one_shot.search import ShapeSearch
from ..pruning.reshape.shape import Shape
from ..recipes.schema import Recipe
from ..report.schema import ShapeRecord
from ..report.wording import points
from ..stages.prune import Prune
from ..stages.reshape import Reshape, outcome_of
from ..stages.stage import Job, Models, Outcome, Resources, Stage, required
from ..stages.timetable import Timetable
from .candidates import Candidates, Tried, fastest_within
from .judging import Examiner
from .size_guide import SizeGuide

MAX_CANDIDATES = 6  # for each value of --max_loss
SEARCH_SHARE, SHARE_WITHOUT_TRAINING = 0.55, 0.92  # of a time limit
TRIALS_UNTIL = 0.3  # of it: later, trial builds of other shapes would take the place of a size
TRAINING_GAIN = 1.3  # training is trusted to divide the loss by this; the judge then says whether it did
REFIT_SECONDS = 600.0  # within a time limit, one more size is worth more than a closer refit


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
    """Takes the place of a recipe's first stage.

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
        timetable, budget, judge = resources.timetable, required(job.budget), resources.judges.test(models.student)
        if processes.is_main():
            _warn_of_little_audio(judge, self.allowed, resources.speech.test.seconds)
        config, search = (
            models.student.encoder.config,
            cache(partial(self.reshape.measure, models.student, job, resources)),
        )
        gain, duration = TRAINING_GAIN if timetable.work.trains else 1.0, 0.0
        with processes.sharing():
            guide = SizeGuide(search, replace(budget, limit=budget.cost(config)(widths(config))), self.allowed, gain)
            while len(tried := self.store.all()) < self.most:
                if tried and processes.largest(timetable.used() + duration)[0] > _deadline(guide, tried, timetable):
                    break
                limit = guide.next_limit(tried) if tried else guide.first_limit(judge.scale.good)
                if limit is None:
                    break
                size = _size_at(guide, limit, tried, timetable)
                began = timetable.used()  # the measuring and the trials came before, and are not done again
                self.try_size(search(), size, models, resources)
                duration = timetable.used() - began
        if not processes.is_main():
            return None
        tried = self.store.all()
        chosen = fastest_within(tried, gain * self.allowed) or min(tried, key=lambda each: each.bound)
        return Outcome(models.student.reloaded(self.store.path(chosen.number)), None, {"shape": chosen.shape})

    def try_size(self, search: ShapeSearch, size: Size, models: Models, resources: Resources) -> None:
        seconds = REFIT_SECONDS if math.isfinite(resources.timetable.limit) else math.inf
        encoder = search.student(size.shape, size.budget, seconds)
        with processes.sharing(False):
            if processes.is_main():
                student = outcome_of(encoder, size.record, models.student, resources.audio).student
                number = self.store.begin(student)
                result = self.examiner.judged(student, self.store.path(number) / "export", not search.space.stock)
                spread, speedup = result.judge.bootstrap(result.decisions), self.examiner.timed(result)[1]
                macs, loss, bound = size_figures(student)["macs"], spread.estimate, spread.upper_bound()
                self.store.record(Tried(number, size.budget.limit, size.record, speedup, macs, loss, bound))
                self.store.decisions[number] = result.decisions
                self.note_seconds(resources.timetable.used())
                logger.info("At %.2fx the speed, it loses %.2f points, and at most %.2f.", speedup, loss, bound)
        processes.barrier()


def _deadline(guide: SizeGuide, tried: list[Tried], timetable: Timetable) -> float:
    """For the last size."""
    if guide.is_worth_training(tried):
        return SEARCH_SHARE * timetable.limit
    is_proved = fastest_within(tried, guide.allowed) is not None
    return SHARE_WITHOUT_TRAINING * timetable.limit - (0.0 if is_proved else timetable.fallback_seconds())


def _size_at(guide: SizeGuide, limit: float, tried: list[Tried], timetable: Timetable) -> Size:
    search, budget = guide.search(), replace(guide.whole, limit=limit)
    space = guide.space_at(limit, tried)
    while search.choose(budget, True, space)[1]["error"] is None:  # below the smallest model
        budget = replace(budget, limit=1.25 * budget.limit)
    wary: bool | None
    if tried:
        wary = tried[0].shape.get("wary")  # the first size's trials serve the others
    else:
        wary = True if processes.largest(timetable.used())[0] > TRIALS_UNTIL * timetable.limit else None
    return Size(budget, *search.choose(budget, wary, space))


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
