"""The search for a student's shape, which a `prune` stage with `reshape` or `stock` stands for."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

from .. import processes
from ..checkpoints.speech_model import SpeechModel
from ..checkpoints.task_head import TaskHead
from ..distillation.objective import Audio
from ..modeling.compact_backbone import CompactBackbone
from ..pruning.budget.budget import Budget
from ..pruning.methods.one_shot.descent import smallest_shape
from ..pruning.methods.one_shot.pruner import OneShotPruner
from ..pruning.methods.one_shot.search import ShapeSearch
from ..pruning.pruner import Calibration
from ..pruning.refit.head import refitted_head
from ..pruning.reshape.shape import SearchSpace
from ..report.schema import ShapeRecord
from .stage import Configs, Job, Models, Outcome, Resources, Stage, required
from .timetable import Timetable

HEAD_REFIT_SECONDS = 300.0


@dataclass
class Reshape(Stage):
    runs_on_all_processes = calibrates = True

    pruner: OneShotPruner
    space: SearchSpace

    @property
    def title(self) -> str:
        return "prune (one-shot)"

    def check(self, configs: Configs, budget: Budget | None) -> tuple[Configs, list[Job]]:
        """The student's shape is known only once the teacher has been measured."""
        smallest = smallest_shape(configs.student, required(budget), self.space).applied_to(configs.student)
        required(budget).require_reachable(smallest, self.space.units, self.space.stock)
        return configs, [Job(self, budget)]

    def cache_bytes(self, teacher: CompactBackbone, timetable: Timetable) -> float:
        return self.pruner.cache_bytes(teacher, self._affordable_seconds(teacher, timetable))

    def _affordable_seconds(self, model: CompactBackbone, timetable: Timetable) -> float | None:
        usual, most = self.pruner.seconds(model, None), self.pruner.seconds(model, math.inf)
        return timetable.calibration_seconds(wanted=usual if timetable.work.searches else most)

    def measure(self, model: SpeechModel, job: Job, resources: Resources) -> ShapeSearch:
        """All processes share this work."""
        shared = resources.measurements if job.is_first else None
        if shared is not None and shared.search is not None:
            return shared.search
        audio = partial(resources.speech.sample, augment=self.pruner.augment_for(model.head))
        calibration = Calibration(
            audio, affordable_seconds=self._affordable_seconds(model.encoder, resources.timetable)
        )
        search = self.pruner.prepare(model.encoder, model.head, calibration, self._space_for(model))
        if shared is not None:
            shared.search = search
        return search

    def _space_for(self, model: SpeechModel) -> SearchSpace:
        """The stock class has no read-outs, and a down-sampling adapter cannot be refitted to another width."""
        if self.space.stock and isinstance(model.head, TaskHead) and model.head.has_adapter:
            return replace(self.space, axes=tuple(axis for axis in self.space.axes if axis != "width"))
        return self.space

    def run(self, models: Models, job: Job, resources: Resources) -> Outcome | None:
        with processes.sharing():
            search, budget = self.measure(models.student, job, resources), required(job.budget)
            shape, record = search.choose(budget)
            student = search.student(shape, budget)
        return outcome_of(student, record, models.student, resources.audio) if processes.is_main() else None

    def keeps_states(self, configs: Configs, job: Job, only_head_counts: bool) -> bool:
        return not (only_head_counts and self.pruner.options.at_head)


def outcome_of(student: CompactBackbone, shape: ShapeRecord, before: SpeechModel, audio: Audio) -> Outcome:
    outcome = Outcome(replace(before, encoder=student), None, {"notes": []})
    if before.head is not None and before.head.fitted_to(student.config).fresh:
        outcome = with_refitted_head(outcome.student, before, audio)
    outcome.record["shape"] = shape
    return outcome


def with_refitted_head(student: SpeechModel, before: SpeechModel, audio: Audio) -> Outcome:
    if before.head is None:
        return Outcome(student, None, {})
    assert isinstance(before.head, TaskHead)  # a head of the user's own is left out where the shape may change
    head = refitted_head(before.head, before.encoder, student.encoder, audio(HEAD_REFIT_SECONDS))
    note = "The task head was refitted, by regression, to the student's width and depth."
    return Outcome(replace(student, head=head), None, {"notes": [note]})
