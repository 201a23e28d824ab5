"""--max_loss: build and judge a few sizes, train a bold one, and hand over the fastest one proved within the loss."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .. import processes
from ..checkpoints.speech_model import SpeechModel
from ..evaluation.bootstrap import items_needed
from ..evaluation.profile import size_figures
from ..evaluation.report import Candidate
from ..files import remove
from ..log import logger
from ..pruning.budget.budget import Budget
from ..pruning.groups import widths
from ..pruning.methods.one_shot.search import ShapeRecord, ShapeSearch
from ..pruning.reshape.shape import Shape
from ..recipes.schema import Prune
from . import stages
from .candidates import Candidates, Tried, fastest_within
from .jobs import Job
from .judging import Judged, judged, time_against_teacher
from .stages import Context, Models, Outcome

MAX_CANDIDATES = 6  # for each value of --max_loss
SEARCH_SHARE, SHARE_WITHOUT_TRAINING = 0.55, 0.85  # of a time limit
FIRST_SHARE, LARGEST_SHARE = 0.5, 0.97  # of the whole model's cost
AIM, CLOSE_ENOUGH = 0.85, 0.65  # of the allowed loss
TRAINING_GAIN = 1.4  # training is trusted to divide the loss by this; the judge then says whether it did
MIN_STEP = 1.04  # between two sizes' costs
SLOPES = (0.4, 0.8, 1.5)  # of log loss against log predicted error: the least, the usual and the most


def _candidates(context: Context) -> Candidates:
    """All values of one command share them."""
    return Candidates(context.setup.request.targets[0].folder.candidates)


def warn_of_little_audio(context: Context, allowed: float, with_head: bool) -> None:
    judge = context.judge("test", with_head)
    needed = items_needed(allowed)
    if judge.items < needed:
        minutes = sum(clip.audio.numel() for clip in judge.clips) / 16_000 / 60
        logger.warning(
            "Warning: %.2g minutes of held-out audio are too little to certify a loss of %g points closely, so the "
            "student will be larger than it need be. About %.0f minutes would do: give them with --eval_data%s.",
            *(minutes, allowed, math.ceil(minutes * needed / max(judge.items, 1))),
            ", and allow more --max_minutes" if context.speech.test.seconds > 70 * minutes else "",
        )


class _SizeSearch:
    """Predicted errors cost nothing, so they say where to look, and each judged student corrects their scale."""

    def __init__(self, context: Context, models: Models, stage: Prune, budget: Budget, allowed: float) -> None:
        self.context, self.models, self.stage, self.allowed = context, models, stage, allowed
        self.budget, self.store = budget, _candidates(context)
        self._search: ShapeSearch | None = None

    @property
    def search(self) -> ShapeSearch:
        return self.prepare()

    def prepare(self) -> ShapeSearch:
        if self._search is None:
            self._search = stages.shape_search(self.context, self.models, self.stage, True)
        return self._search

    def _at(self, limit: float) -> Budget:
        return replace(self.budget, limit=limit, is_exact=False)

    def _whole_cost(self) -> float:
        config = self.models.student.encoder.config
        return self.budget.cost(config)(widths(config))

    def _limit_for(self, wanted: float, tried: list[Tried]) -> float:
        """The cost at which the bound on the loss should come to `wanted`."""
        logs = np.log([[each.shape["error"] or 1e-9, max(each.bound, 1e-3)] for each in tried])
        nearest = np.argsort(np.abs(logs[:, 1] - math.log(wanted)))[:2]
        (error, bound), (run, rise) = logs[nearest[0]], logs[nearest[0]] - logs[nearest[-1]]
        slope = float(np.clip(rise / run, SLOPES[0], SLOPES[2])) if run else SLOPES[1]
        target = math.exp(error + np.clip((math.log(wanted) - bound) / slope, -2.5, 2.5))
        shape = Shape(stock=self.stage.stock)
        for axis, choice in tried[nearest[0]].shape["chosen"].items():
            shape = shape.with_choice(axis, choice)
        low, high = 0.01 * self._whole_cost(), self._whole_cost()
        for _ in range(8):
            middle = (low * high) ** 0.5
            low, high = (
                (middle, high) if self.search.predicted_error(shape, self._at(middle)) > target else (low, middle)
            )
        return high

    def next_limit(self, trains: bool) -> float | None:
        """None once a safe student is close to the limit and, if there is training, a bold one is found."""
        tried = self.store.all()
        if not tried:
            return FIRST_SHARE * self._whole_cost()
        safe, aims = fastest_within(tried, self.allowed), []
        if safe is None or safe.bound < CLOSE_ENOUGH * self.allowed:
            aims.append(AIM * self.allowed)
        if trains and fastest_within(tried, TRAINING_GAIN * self.allowed) == safe:
            aims.append((1 + TRAINING_GAIN) / 2 * self.allowed)
        for aim in aims:
            limit = self._limit_for(aim, tried)
            if safe is None:
                limit = max(limit, 1.1 * max(each.limit for each in tried))
            is_new = all(max(limit / each.limit, each.limit / limit) > MIN_STEP for each in tried)
            if is_new and limit < (LARGEST_SHARE * self._whole_cost() if safe is None else safe.limit):
                return limit
        return None

    def try_size(self, limit: float) -> None:
        context = self.context
        while self.search.choose(self._at(limit), trials=False)[1]["error"] is None:  # below the smallest model
            limit *= 1.25
        found = self.search.run(self._at(limit))
        with processes.sharing(False):
            if processes.is_main():
                student = stages.reshaped_outcome(context, self.models, found).student
                number = self.store.begin(student)
                result = judged(context, student, self.store.path(number) / "export", not self.stage.stock)
                spread = result.judge.bootstrap(result.decisions)
                speedup = time_against_teacher(context, student, result.export)[1]
                macs, bound = size_figures(student)["macs"], spread.upper_bound()
                self.store.record(Tried(number, limit, found.record, speedup, macs, spread.estimate, bound))
                context.shared.decisions[number] = result.decisions
                context.plan.target.folder.note_seconds(context.time.used())
                logger.info(
                    "At %.2fx the speed, it loses %.2f points, and at most %.2f.", speedup, spread.estimate, bound
                )
        processes.barrier()


def choose_size(context: Context, models: Models, stage: Prune, job: Job) -> Outcome | None:
    """The student to train. None on all processes but the first."""
    allowed, clock = context.plan.max_loss, context.time
    assert allowed is not None and job.budget is not None
    if processes.is_main():
        warn_of_little_audio(context, allowed, models.student.head is not None)
    sizes, duration = _SizeSearch(context, models, stage, job.budget, allowed), 0.0
    deadline = clock.limit * (SEARCH_SHARE if clock.trains else SHARE_WITHOUT_TRAINING)
    most = MAX_CANDIDATES * (1 + context.setup.request.targets.index(context.plan.target))
    with processes.sharing():
        while len(sizes.store.all()) < most:
            if sizes.store.all() and processes.largest(clock.used() + duration)[0] > deadline:
                break
            if (limit := sizes.next_limit(clock.trains)) is None:
                break
            sizes.prepare()  # done once, so it is no part of a size's duration
            began = clock.used()
            sizes.try_size(limit)
            duration = clock.used() - began
    if not processes.is_main():
        return None
    tried = sizes.store.all()
    chosen = fastest_within(tried, allowed * (TRAINING_GAIN if clock.trains else 1))
    chosen = chosen or min(tried, key=lambda each: each.bound)
    return Outcome(sizes.store.load(chosen, models.student), None, {"shape": chosen.shape})


class Certified(NamedTuple):
    """Attributes:
    shape: Of the student that is handed over; None for the teacher's own.
    """

    result: Judged
    candidates: list[Candidate]
    shape: ShapeRecord | None
    notes: list[str]


def _row(tried: Tried, trained: bool = False) -> Candidate:
    figures = {"speedup": round(tried.speedup, 2), "loss": round(tried.loss, 2), "bound": round(tried.bound, 2)}
    return {**figures, "macs": tried.macs, "trained": trained, "chosen": False}  # type: ignore[typeddict-item]


def certify(context: Context, student: SpeechModel, same_space: bool) -> Certified:
    """`student` if its bound is within the allowed loss; else the fastest untrained size that is; else the teacher."""
    allowed, folder, store = context.plan.max_loss, context.plan.target.folder, _candidates(context)
    assert allowed is not None
    tried, records, export = store.all(), folder.state["jobs"], folder.path / "export"
    rows, safe = list(map(_row, tried)), fastest_within(tried, allowed)
    remove(export)
    notes = []
    if any(record.get("kept_step", record.get("steps", 0)) for record in records):
        result = judged(context, student, export, same_space)
        spread, speedup = (
            result.judge.bootstrap(result.decisions),
            time_against_teacher(context, student, result.export)[1],
        )
        own = Tried(
            -1, 0, records[0]["shape"], speedup, size_figures(student)["macs"], spread.estimate, spread.upper_bound()
        )
        rows.append(_row(own, trained=True))
        if own.bound <= allowed and speedup > 1:
            rows[-1]["chosen"] = True
            return Certified(result, rows, own.shape, [])
        notes.append("The trained student could not be proved within the loss, so this one is larger, and untrained.")
        remove(export)
    if safe is not None and safe.speedup > 1:
        rows[safe.number]["chosen"] = True
        return Certified(_stored(context, store, safe, student, same_space), rows, safe.shape, notes)
    return _teachers_shape(context, allowed, rows)


def _stored(context: Context, store: Candidates, tried: Tried, like: SpeechModel, same_space: bool) -> Judged:
    student, export = store.load(tried, like).to(context.speech.device), store.path(tried.number) / "export"
    if tried.number not in context.shared.decisions:
        return judged(context, student, export, same_space)
    judge = context.judge("test", student.head is not None)
    return Judged(student, export if export.is_dir() else None, judge, context.shared.decisions[tried.number])


def _teachers_shape(context: Context, allowed: float, rows: list[Candidate]) -> Certified:
    start, export = context.setup.start, context.plan.target.folder.path / "export"
    notes = [f"No smaller model was proved to lose at most {allowed:g} points, so this one is not pruned."]
    result = judged(context, start.to(context.speech.device), export)
    if context.setup.request.int8 and result.judge.bootstrap(result.decisions).upper_bound() > allowed:
        remove(export)
        result = judged(context, start, export, quantise=False)
        notes.append("Nor was int8, so the export is in float.")
    return Certified(result, rows, None, notes)
