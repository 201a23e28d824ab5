"""What the jobs that do not train do to the student."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..checkpoints.speech_model import SpeechModel
from ..distillation.objective import Objective, Tensors
from ..evaluation.report import StageRecord
from ..modeling.compact_backbone import CompactBackbone
from ..pruning.groups import prunable, widths
from ..pruning.methods import supernet
from ..pruning.methods.one_shot.pruner import OneShotPruner
from ..pruning.pruner import Calibration, Pruner, Scores
from ..pruning.refit.head import refitted_head
from ..recipes.schema import Method, Prune, Search, Student, Train, build_method
from ..training.learner import Learner
from ..training.teacher import Teacher
from .jobs import Job
from .plan import Plan, Setup, Speech
from .student import build_student, student_config
from .timing import TimePlan

HEAD_REFIT_SECONDS, SEARCH_SECONDS = 300.0, 96.0
HEAD_REFITTED = "The task head was refitted, by regression, to the student's width and depth."


@dataclass(frozen=True)
class Context:
    """What stays the same over the jobs of one plan.

    Attributes:
        first_scores: The pruner's scores of the first model. The first plan fills the list for the others.
    """

    setup: Setup
    speech: Speech
    plan: Plan
    time: TimePlan
    first_scores: Scores

    def audio(self, seconds: float) -> Iterator[Tensor]:
        """Calibration audio as (batch, samples): the same on every call and every rank."""
        return self.speech.sample(min(seconds, self.time.calibration_seconds()))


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


def prune(context: Context, models: Models, stage: Prune, job: Job, is_first: bool) -> Outcome:
    assert job.budget is not None
    model, pruner = models.student.encoder, build_method(Pruner, stage.pruner)
    calibration, learned = Calibration(context.audio), models.objective
    if pruner.needs_loss:
        assert stage.recovery is not None
        objective = build_objective(context, models, stage.recovery, prepare=True)
        learned = LearnedObjective(stage.recovery.objective, objective.state_dict())
        learner = Learner(model, objective, Teacher(models.teacher, objective, with_task=False)).eval()
        calibration.loss = lambda audio: torch.stack(list(learner(audio).values())).sum()
    scores = context.first_scores if is_first else []
    if not scores:
        scores += pruner.score(model, prunable(model.config, stage.units), calibration)
    if isinstance(pruner, OneShotPruner) and (stage.reshape or stage.stock):
        encoder, shape = pruner.reshape(model, scores, job.budget, calibration, stage.freedom)
        student, notes = _with_fitting_head(context, models.student, encoder)
        return Outcome(student, None, {"shape": shape, "notes": notes})
    budget = job.budget.measured_for(model.config)
    if job.rounds_left > 1:
        now = budget.cost(model.config)(widths(model.config))
        budget = replace(budget, limit=now - max(now - budget.limit, 0) / job.rounds_left, meter=None)
    return Outcome(replace(models.student, encoder=pruner.prune(model, scores, budget, calibration)), learned, {})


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
