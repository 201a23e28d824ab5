"""What each kind of job does to the student."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..checkpoints.families import assemble, compact_config
from ..checkpoints.speech_model import SpeechModel
from ..data.batches import Batches
from ..data.corpus import Corpus
from ..distillation.objective import Objective, Tensors
from ..modeling.compact_backbone import CompactBackbone
from ..pruning.budget import Budget
from ..pruning.gated import add_gates
from ..pruning.groups import prunable, widths
from ..pruning.pruner import Calibration, Pruner, Scores
from ..recipes.schema import Prune, Student, Train, build_method
from ..training import ranks, safety
from ..training.learner import Learner
from ..training.teacher import Teacher
from ..training.trainer import DistillPruneTrainer
from ..training.weight_pruning import WeightPruning
from .jobs import Job
from .settings import Settings
from .student import build_student, student_config
from .timing import TimePlan

CALIBRATION_BATCH_SECONDS = 16.0
CURVE_POINTS = 200
FREEZE_ABOVE = 0.8  # front_end_gradient: auto freezes a front end that kept this share of its channels
DROPOUTS = ("hidden_dropout", "attention_dropout", "activation_dropout", "feat_proj_dropout")


@dataclass
class Bench:
    """What the jobs of a run work with.

    Attributes:
        original: The user's teacher. `teacher` differs from it after a `promote` stage.
        windows: The training windows of `corpus`.
        objective: The options and the state of the latest objective, which a stage with the same options resumes.
        first_scores: The pruner's scores of the teacher itself, which several budgets share.
    """

    original: SpeechModel
    teacher: SpeechModel
    student: SpeechModel
    corpus: Corpus
    windows: np.ndarray
    held_out: Batches
    settings: Settings
    time: TimePlan
    calibration_limit: float = math.inf
    objective: tuple[dict[str, Any], Tensors] | None = None
    first_scores: Scores = field(default_factory=list)

    def audio(self, seconds: float) -> Iterator[Tensor]:
        """Calibration audio as (batch, samples): the same on every call and every rank."""
        args = self.settings.base
        size = min(args.seconds_per_batch, CALIBRATION_BATCH_SECONDS)
        batches = Batches(self.corpus, self.windows, size, self.original.normalize, args.seed)
        return batches.sample(min(seconds, self.calibration_limit), args.device)

    def build_objective(self, stage: Train, prepare: bool) -> Objective:
        objective = build_method(Objective, stage.objective, self.teacher.encoder.config, self.student.encoder.config)
        objective.to(self.settings.base.device)
        if self.objective is not None and self.objective[0] == stage.objective:
            objective.load_state_dict(self.objective[1])
        if prepare and not objective.prepared:
            objective.prepare(self.teacher.encoder, self.student.encoder, self.audio)
            objective.prepared.fill_(True)
        self.objective = (stage.objective, objective.state_dict())
        return objective


def make_student(bench: Bench, stage: Student, budget: Budget | None) -> dict[str, Any]:
    source = bench.original if stage.init == "random" else bench.teacher
    config = student_config(source.encoder.config, stage, budget)
    head, notes = bench.teacher.head and bench.teacher.head.fitted_to(config), []
    if head is not None and head.fresh:
        notes.append(f"The task head's {', '.join(head.fresh)} did not fit the student's shape, and started anew.")
    encoder = build_student(source.encoder, config, stage, bench.audio)
    bench.student, bench.objective = replace(bench.student, encoder=encoder, head=head), None
    return {"notes": notes}


def promote(bench: Bench) -> dict[str, Any]:
    dropped = bench.student.head is not None and not bench.settings.recipe.needs_teacher
    bench.student, bench.objective = replace(bench.student, head=None if dropped else bench.student.head), None
    return {"notes": ["The task head is not kept: this recipe pre-trains a new encoder."] * dropped}


def prune(bench: Bench, stage: Prune, job: Job, is_first: bool) -> dict[str, Any]:
    assert job.budget is not None
    model, pruner = bench.student.encoder, build_method(Pruner, stage.pruner)
    calibration = Calibration(bench.audio)
    if pruner.needs_loss:
        assert stage.recovery is not None
        objective = bench.build_objective(stage.recovery, prepare=True)
        learner = Learner(model, objective, Teacher(bench.teacher, objective, with_task=False)).eval()
        calibration.loss = lambda audio: torch.stack(list(learner(audio).values())).sum()
    shared = bench.first_scores if is_first else []
    if not shared:
        shared += pruner.score(model, prunable(model.config, stage.units), calibration)
    budget = job.budget.measured_for(model.config)
    if job.rounds_left > 1:
        now = budget.cost(model.config)(widths(model.config))
        budget = replace(budget, limit=now - max(now - budget.limit, 0) / job.rounds_left, meter=None)
    bench.student = replace(bench.student, encoder=pruner.prune(model, shared, budget, calibration))
    return {}


def _with_config(model: CompactBackbone, changes: dict[str, Any]) -> CompactBackbone:
    return assemble(type(model), compact_config(model.config, **changes), model.state_dict())


def _trainable_copy(bench: Bench, stage: Train) -> CompactBackbone:
    model = _with_config(bench.student.encoder, {} if stage.dropout is None else dict.fromkeys(DROPOUTS, stage.dropout))
    model = add_gates(model, stage.gates.units) if stage.gates else model
    scale = stage.front_end_gradient
    if isinstance(scale, str):
        shares = [own / its for own, its in zip(model.config.conv_dim, bench.teacher.encoder.config.conv_dim)]
        scale = float(np.mean(shares) < FREEZE_ABOVE or stage.gates is not None)
    for parameter in model.feature_extractor.parameters():
        if scale == 0:
            parameter.requires_grad_(False)
        elif scale != 1:
            parameter.register_hook(partial(torch.mul, other=scale))
    return model


def train(bench: Bench, stage: Train, job: Job, folder: Path, time_share: float, is_last: bool) -> dict[str, Any]:
    """Args:
    job: Its `steps` is ENDLESS where only the clock bounds the run.
    time_share: This job's part of the time that is left for training.
    """
    before, saved = bench.student.encoder.config, safety.last_complete(folder)
    model = _trainable_copy(bench, stage)
    objective = bench.build_objective(stage, prepare=saved is None and job.steps > 0)
    args = bench.settings.for_job(stage, job, before.hidden_size, folder)
    pruning = WeightPruning(model, stage.weights, job.budget) if stage.weights and job.budget else None
    trainer = DistillPruneTrainer(
        replace(bench.student, encoder=model),
        bench.teacher,
        args,
        Batches.for_training(bench.corpus, bench.windows, bench.original.normalize, args),
        bench.held_out,
        objective,
        job.budget if stage.gates else None,
        callbacks=[pruning] if pruning else None,
    )
    if pruning:
        pruning.trainer = trainer
    seconds = bench.time.training_seconds(time_share, args.seconds_per_batch * args.gradient_accumulation_steps)
    trainer.clock.limit = seconds if math.isfinite(seconds) else None
    if saved is not None:
        bench.time.add_earlier(safety.read_mark(saved)["elapsed"])
    if saved is not None or (job.steps > 0 and seconds > 0):
        trainer.train(resume_from_checkpoint=True)
    if not ranks.is_main():
        return {}
    if pruning and pruning.done < len(pruning.levels):
        pruning.prune_to(len(pruning.levels))
    trained = _with_config(trainer.finalized(), {name: getattr(before, name) for name in DROPOUTS})
    bench.student = replace(bench.student, encoder=objective.finish(trained) if is_last else trained)
    bench.objective = (stage.objective, objective.state_dict())
    curve = [row for row in trainer.state.log_history if "loss" in row or "eval_loss" in row]
    facts = {
        "steps": trainer.state.global_step,
        "learning_rate": args.learning_rate,
        "objective": objective.describe() if objective.prepared else {},
        "curve": curve[:: -max(1, math.ceil(len(curve) / CURVE_POINTS))][::-1],
    }
    if pruning:
        facts.update(density=pruning.levels[-1], levels=len(pruning.levels), plateaus=pruning.plateaus)
    return facts
