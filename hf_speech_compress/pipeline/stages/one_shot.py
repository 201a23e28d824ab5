"""One-shot pruning as the `prune` stage, gates and a budget in quality use it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

from ... import processes
from ...checkpoints.speech_model import SpeechModel
from ...checkpoints.task_head import TaskHead
from ...distillation.objective import Audio
from ...pruning.budget.budget import Budget
from ...pruning.methods.one_shot.pruner import OneShotPruner
from ...pruning.methods.one_shot.search import ShapeSearch
from ...pruning.pruner import Calibration
from ...pruning.refit.head import refitted_head
from ...pruning.reshape.shape import SearchSpace, Shape
from ..context import Context
from .stage import Job, Outcome

HEAD_REFIT_SECONDS = 300.0
KEPT_SECONDS = 600.0  # each of several sizes is refitted on so much: one more size is worth more than a closer refit


@dataclass
class OneShot:
    pruner: OneShotPruner
    space: SearchSpace

    def cache_bytes(self, context: Context) -> float:
        """The disk that it needs while it runs, besides that for models."""
        kept_seconds = KEPT_SECONDS * context.clock.searches
        return self.pruner.cache_bytes(context.teacher.encoder, self._affordable_seconds(context), kept_seconds)

    def _affordable_seconds(self, context: Context) -> float | None:
        """A limit is a ceiling: a run that ends when more time would buy little reads no more audio for having one."""
        clock, model = context.clock, context.teacher.encoder
        usual, most = self.pruner.seconds(model, None), self.pruner.seconds(model, math.inf)
        clock.follow_pace()
        affordable = clock.calibration_seconds(wanted=usual if clock.searches else most)
        return min(affordable, usual) if affordable and clock.searches else affordable

    def measure(self, model: SpeechModel, job: Job, context: Context) -> ShapeSearch:
        """All processes share this work."""
        if job.position == 0 and context.search is not None:
            return context.search
        audio = partial(context.speech.sample, augment=self.pruner.augment_for(model.head))
        calibration = Calibration(audio, affordable_seconds=partial(self._affordable_seconds, context))
        space = self.space
        if space.stock and isinstance(model.head, TaskHead) and model.head.has_adapter:
            # The stock class has no read-outs, and a down-sampling adapter cannot be refitted to another width.
            space = replace(space, axes=tuple(axis for axis in space.axes if axis != "width"))
        search = self.pruner.prepare(model.encoder, model.head, calibration, space)
        if job.position == 0 and context.has_several_budgets:
            context.search = search
        return search

    def build(
        self, search: ShapeSearch, shape: Shape, budget: Budget, seconds: float, before: SpeechModel, context: Context
    ) -> Outcome | None:
        """Refitted on at most so many `seconds` of audio. All processes share that, and the first gets the student."""
        student = replace(before, encoder=search.student(shape, budget, seconds, keep=context.clock.searches))
        if not processes.is_main():
            return None
        if before.head is None or not before.head.fitted_to(student.encoder.config).fresh:
            return Outcome(student, None, {"notes": []})
        with processes.sharing(False):
            return with_refitted_head(student, before, context.audio)


def with_refitted_head(student: SpeechModel, before: SpeechModel, audio: Audio) -> Outcome:
    if before.head is None:
        return Outcome(student, None, {})
    assert isinstance(before.head, TaskHead)  # a head of the user's own is left out where the shape may change
    head = refitted_head(before.head, before.encoder, student.encoder, audio(HEAD_REFIT_SECONDS))
    note = "The task head was refitted, by regression, to the student's width and depth."
    return Outcome(replace(student, head=head), None, {"notes": [note]})
