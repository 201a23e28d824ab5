"""What the jobs that do not train do to the student."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from .. import processes
from ..checkpoints.speech_model import SpeechModel
from ..distillation.objective import Objective, Tensors
from ..evaluation.quality import Decisions, Judge
from ..evaluation.report import StageRecord
from ..evaluation.subjects import OUTPUT, InPyTorch
from ..modeling.compact_backbone import CompactBackbone
from ..pruning.budget.budget import Budget
from ..pruning.groups import prunable, widths
from ..pruning.methods import supernet
from ..pruning.methods.one_shot.pruner import OneShotPruner
from ..pruning.methods.one_shot.search import Found, ShapeSearch
from ..pruning.pruner import Calibration, Pruner, Scores
from ..pruning.refit.head import refitted_head
from ..recipes.schema import Method, Prune, Search, Student, Train, build_method
from ..training.learner import Learner
from ..training.teacher import Teacher
from .jobs import Job
from .plan import Plan, Setup
from .speech import Speech
from .student import build_student, student_config
from .timing import TimePlan

HEAD_REFIT_SECONDS, SEARCH_SECONDS = 300.0, 96.0
HEAD_REFITTED = "The task head was refitted, by regression, to the student's width and depth."


@dataclass
class SharedWork:
    """What the first budget of a command works out, and the others use again.

    Attributes:
        scores, search: A pruner's, of the first model.
        decisions: Of the sizes that a quality budget has tried, by their number.
    """

    scores: Scores | None = None
    search: ShapeSearch | None = None
    judges: dict[tuple[str, bool], Judge] = field(default_factory=dict)
    decisions: dict[int, Decisions] = field(default_factory=dict)


@dataclass(frozen=True)
class Context:
    """What stays the same over the jobs of one plan."""

    setup: Setup
    speech: Speech
    plan: Plan
    time: TimePlan
    shared: SharedWork

    def audio(self, seconds: float) -> Iterator[Tensor]:
        """Calibration audio as (batch, samples): the same on every call and every rank."""
        return self.speech.sample(min(seconds, self.time.calibration_seconds() or seconds))

    def judge(self, purpose: Literal["test", "validation"], with_head: bool, augment: float = 0.0) -> Judge:
        """Validation uses no labels. Without the head, hidden states are judged."""
        if (purpose, with_head) not in self.shared.judges:
            teacher = self.setup.teacher if with_head else replace(self.setup.teacher, head=None)
            clips = self.speech.test.first(self.time.test_seconds())
            if purpose == "validation":
                clips = replace(self.speech.validation.first(self.time.validation_seconds()), augment=augment)
            other_audio = partial(self.speech.sample, self.time.similarity_seconds() * 2)
            request = self.setup.request
            states = request.wishes.layers or ((OUTPUT,) if request.runtime else ())  # an export gives no others
            self.shared.judges[purpose, with_head] = Judge(
                InPyTorch(teacher), clips, other_audio, states, purpose == "test", clips.unseen_speakers
            )
        return self.shared.judges[purpose, with_head]


class LearnedObjective(NamedTuple):
    """A later stage with the same options goes on from this state."""

    options: Method
    state: Tensors


@dataclass(frozen=True)
class Models:
    """What a job gets. `teacher` differs from the setup's after a `promote` stage."""

    teacher: SpeechModel
    student: SpeechModel
    objective: LearnedObjective | None


class Outcome(NamedTuple):
    student: SpeechModel
    objective: LearnedObjective | None
    record: StageRecord


def build_objective(context: Context, models: Models, stage: Train, prepare: bool) -> Objective:
    teacher, student = models.teacher.encoder, models.student.encoder
    objective = build_method(Objective, stage.objective, teacher.config, student.config).to(context.speech.device)
    if models.teacher.head is not None and models.student.head is not None and not stage.subnets:
        objective.use_task_head(models.teacher.head)
    if models.objective is not None and models.objective.options == stage.objective:
        objective.load_state_dict(models.objective.state)
    if prepare and not objective.prepared:
        objective.prepare(teacher, student, context.audio)
        objective.prepared.fill_(True)
    return objective


def make_student(context: Context, models: Models, stage: Student, job: Job) -> Outcome:
    source = context.setup.teacher if stage.init == "random" else models.teacher
    config = student_config(source.encoder.config, stage, job.budget)
    head, notes = models.teacher.head and models.teacher.head.fitted_to(config), []
    if head is not None and head.fresh:
        notes.append(f"The task head's {', '.join(head.fresh)} did not fit the student's shape, and started anew.")
    encoder = build_student(source.encoder, config, stage, context.audio)
    return Outcome(replace(models.student, encoder=encoder, head=head), None, {"notes": notes})


def promote(context: Context, models: Models) -> Outcome:
    if models.student.head is None or context.setup.recipe.needs_teacher:
        return Outcome(models.student, None, {"notes": []})
    note = "The task head is not kept: this recipe pre-trains a new encoder."
    return Outcome(replace(models.student, head=None), None, {"notes": [note]})


def prune(context: Context, models: Models, stage: Prune, job: Job, is_first: bool) -> Outcome | None:
    """None on all processes but the first."""
    model, pruner = models.student.encoder, build_method(Pruner, stage.pruner)
    if isinstance(pruner, OneShotPruner):
        return _prune_in_one_shot(context, models, pruner, stage, job, is_first)
    if not processes.is_main():
        return None
    calibration, learned = Calibration(context.audio), models.objective
    if pruner.needs_loss:
        assert stage.recovery is not None
        objective = build_objective(context, models, stage.recovery, prepare=True)
        learned = LearnedObjective(stage.recovery.objective, objective.state_dict())
        learner = Learner(model, objective, Teacher(models.teacher, objective, with_task=False)).eval()
        calibration.loss = lambda audio: torch.stack(list(learner(audio).values())).sum()
    scores = context.shared.scores if is_first else None
    scores = scores or pruner.score(model, prunable(model.config, stage.units), calibration)
    if is_first:
        context.shared.scores = scores
    encoder = pruner.prune(model, scores, _this_rounds_budget(job, model), calibration)
    return Outcome(replace(models.student, encoder=encoder), learned, {})


def _prune_in_one_shot(
    context: Context, models: Models, pruner: OneShotPruner, stage: Prune, job: Job, is_first: bool
) -> Outcome | None:
    with processes.sharing():
        search, budget = (
            shape_search(context, models, stage, is_first),
            _this_rounds_budget(job, models.student.encoder),
        )
        found = search.run(budget) if stage.reshape or stage.stock else pruner.in_own_shape(search, budget)
    if not processes.is_main():
        return None
    if isinstance(found, Found):
        return reshaped_outcome(context, models, found)
    return Outcome(replace(models.student, encoder=found), models.objective, {})


def _this_rounds_budget(job: Job, model: CompactBackbone) -> Budget:
    assert job.budget is not None
    if job.rounds_left == 1:
        return job.budget
    budget = job.budget.measured_for(model.config)
    now = budget.cost(model.config)(widths(model.config))
    return replace(budget, limit=now - max(now - budget.limit, 0) / job.rounds_left, meter=None)


def shape_search(context: Context, models: Models, stage: Prune, is_first: bool) -> ShapeSearch:
    """The first model is measured once, for all the budgets of a command."""
    if is_first and context.shared.search is not None:
        return context.shared.search
    pruner = build_method(Pruner, stage.pruner)
    assert isinstance(pruner, OneShotPruner)
    audio = partial(context.speech.sample, augment=pruner.options.augment)
    calibration = Calibration(audio, affordable_seconds=context.time.calibration_seconds())
    search = pruner.prepare(models.student.encoder, models.student.head, calibration, stage.search_space)
    if is_first and len(context.setup.request.targets) > 1:
        context.shared.search = search
    return search


def reshaped_outcome(context: Context, models: Models, found: Found) -> Outcome:
    student, notes = _with_fitting_head(context, models.student, found.student)
    return Outcome(student, None, {"shape": found.record, "notes": notes})


def _with_fitting_head(
    context: Context, before: SpeechModel, encoder: CompactBackbone
) -> tuple[SpeechModel, list[str]]:
    if before.head is None or not before.head.fitted_to(encoder.config).fresh:
        return replace(before, encoder=encoder), []
    head = refitted_head(before.head, before.encoder, encoder, context.audio(HEAD_REFIT_SECONDS))
    return replace(before, encoder=encoder, head=head), [HEAD_REFITTED]


def search(context: Context, models: Models, stage: Search, job: Job) -> Outcome:
    assert job.budget is not None
    teacher, audio = models.teacher, context.audio(SEARCH_SECONDS)
    encoder = supernet.search(
        models.student.encoder, teacher.encoder, stage.subnets, job.budget, stage.candidates, audio
    )
    if teacher.head is None:
        return Outcome(replace(models.student, encoder=encoder), None, {})
    head = refitted_head(teacher.head, teacher.encoder, encoder, context.audio(HEAD_REFIT_SECONDS))
    return Outcome(replace(models.student, encoder=encoder, head=head), None, {"notes": [HEAD_REFITTED]})
