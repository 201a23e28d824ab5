"""The job that trains."""

from __future__ import annotations

import copy
import math
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch

from .. import processes
from ..checkpoints.families import assemble, compact_config
from ..data.batches import Batches
from ..data.speakers import balanced
from ..devices import OutOfMemory, explain_out_of_memory
from ..evaluation.report import StageRecord
from ..evaluation.subjects import InPyTorch
from ..log import logger
from ..modeling.compact_backbone import CompactBackbone
from ..pruning.methods.gates.gated import add_gates
from ..recipes.schema import Train
from ..training import safety
from ..training.arguments import DistillPruneArguments
from ..training.best_weights import BestWeights
from ..training.clock import ENDLESS
from ..training.trainer import DistillPruneTrainer
from ..training.weight_pruning import WeightPruning
from .forecast import Forecast, warn_if_hopeless
from .stages import Context, LearnedObjective, Models, Outcome, build_objective

CURVE_POINTS = 200
FREEZE_ABOVE = 0.8  # front_end_gradient: auto freezes a conv front end that kept this share of its channels
LIGHT_AUGMENT = 0.15  # augment: auto, for a light front end
MIN_BACK_OFF_SECONDS = 1.0
DROPOUTS = ("hidden_dropout", "attention_dropout", "activation_dropout", "feat_proj_dropout")


def train(context: Context, models: Models, stage: Train, position: int) -> Outcome | None:
    """None on all ranks but the first."""
    request, jobs, folder = context.setup.request, context.plan.jobs, context.plan.target.folder.training(position)
    job, before, saved = jobs[position], models.student.encoder.config, safety.last_complete(folder)
    later_steps = sum(later.steps for later in jobs[position + 1 :])
    share = job.steps / max(1, job.steps + later_steps) if math.isfinite(context.time.limit) else 1.0
    if request.max_steps is None and request.max_minutes is not None and job.steps:
        job = replace(job, steps=ENDLESS)
    args = context.setup.settings.for_job(stage, job, before.hidden_size, folder)
    while True:
        trainer, pruning = _make_trainer(context, models, stage, position, args, saved is None and job.steps > 0)
        best = _best_weights(context, models, stage, trainer)
        seconds = context.time.training_seconds(share, args.seconds_per_batch * args.gradient_accumulation_steps)
        trainer.clock.limit = seconds if math.isfinite(seconds) else None
        if trainer.clock.limit is None and not job.turn:
            trainer.add_callback(Forecast(trainer.clock, later_steps))
        if (saved is None and (job.steps == 0 or seconds <= 0)) or _trains_to_the_end(trainer):
            break
        args = _with_halved_passes(args)
    if saved is not None:
        context.time.add_earlier(trainer.resumed_seconds)
    if best is not None and best.history:
        best.restore(trainer.state.global_step)
    if not processes.is_main():
        return None
    if pruning and pruning.done < len(pruning.levels):
        pruning.prune_to(len(pruning.levels))
    trained = _with_config(trainer.finalized(), {name: getattr(before, name) for name in DROPOUTS})
    if position == len(jobs) - 1:
        trained = trainer.objective.finish(trained)
    learned = LearnedObjective(stage.objective, trainer.objective.state_dict())
    return Outcome(replace(models.student, encoder=trained), learned, _record(trainer, pruning, best))


def _make_trainer(
    context: Context, models: Models, stage: Train, position: int, args: DistillPruneArguments, prepare: bool
) -> tuple[DistillPruneTrainer, WeightPruning | None]:
    speech, budget, model = context.speech, context.plan.jobs[position].budget, _trainable_copy(models, stage)
    objective = build_objective(context, models, stage, prepare)
    augment = stage.augment
    if isinstance(augment, str):
        augment = LIGHT_AUGMENT if model.config.has_light_front_end else 0.0
    windows = balanced(speech.windows, speech.speakers) if stage.balance_speakers else speech.windows
    batches = Batches.for_training(speech.corpus, windows, models.teacher.normalize, args, augment)
    student = replace(models.student, encoder=model, head=None if stage.subnets else models.student.head)
    trainer = DistillPruneTrainer(
        student, models.teacher, args, batches, speech.test_batches, objective, budget if stage.gates else None
    )
    trainer.learner.subnets = stage.subnets
    if stage.weights is None or budget is None:
        return trainer, None
    pruning = WeightPruning(trainer, stage.weights, budget)
    trainer.add_callback(pruning)
    return trainer, pruning


def _best_weights(context: Context, models: Models, stage: Train, trainer: DistillPruneTrainer) -> BestWeights | None:
    if not stage.checks or not any(context.speech.validation):  # its files may have gone
        return None
    student = replace(models.student, encoder=trainer.student)

    def loss() -> float:
        judge = context.judge("validation", student.head is not None, trainer.batches.augment if trainer.batches else 0)
        found = judge.loss(judge.decisions(InPyTorch(student)))
        if not trainer.state.global_step and context.plan.max_loss is None:
            warn_if_hopeless(found, judge.scale, _hours_of_training(context, trainer))
        return found

    best = BestWeights(trainer.learner, loss, stage.checks, trainer.clock, Path(trainer.args.output_dir))
    trainer.add_callback(best)
    return best


def _hours_of_training(context: Context, trainer: DistillPruneTrainer) -> float:
    """Of audio, at most."""
    args, limit = trainer.args, trainer.clock.limit
    by_steps = args.max_steps * args.seconds_per_batch * args.gradient_accumulation_steps
    by_time = math.inf if limit is None else limit / max(context.time.pass_seconds, 1e-9)
    return float(min(by_steps, by_time) * args.world_size / 3600)


def _trains_to_the_end(trainer: DistillPruneTrainer) -> bool:
    """False if memory ran out before the first step was done, and a smaller pass can still be tried."""
    can_shrink = trainer.args.seconds_per_batch / 2 >= MIN_BACK_OFF_SECONDS
    if trainer.args.world_size > 1:  # the other ranks would wait for one that fails in a step, so all try a pass first
        if can_shrink and processes.largest(float(not _a_pass_fits(trainer)))[0]:
            return False
        can_shrink = False
    try:
        trainer.train(resume_from_checkpoint=True)
    except OutOfMemory:
        if not can_shrink or trainer.state.global_step > trainer.resumed_step:
            raise
        return False
    return True


def _a_pass_fits(trainer: DistillPruneTrainer) -> bool:
    assert trainer.batches is not None
    try:
        with explain_out_of_memory(trainer.args.seconds_per_batch), trainer.accelerator.autocast():
            moments = [torch.empty(2, *weight.shape, device=weight.device) for weight in trainer.learner.parameters()]
            terms = trainer.learner(trainer.batches.load(0).to(trainer.args.device))
            torch.stack(list(terms.values())).sum().backward()
            del moments  # they stood in for the optimiser's
    except OutOfMemory:
        return False
    finally:
        trainer.learner.zero_grad()
    return True


def _with_halved_passes(args: DistillPruneArguments) -> DistillPruneArguments:
    args = copy.copy(args)
    args.seconds_per_batch /= 2
    args.gradient_accumulation_steps *= 2
    logger.warning(
        "Out of memory. Going on with %.4g s of audio x %d passes, which keeps the step's size.",
        *(args.seconds_per_batch, args.gradient_accumulation_steps),
    )
    return args


def _with_config(model: CompactBackbone, changes: dict[str, float]) -> CompactBackbone:
    return assemble(type(model), compact_config(model.config, **changes), model.state_dict())


def _trainable_copy(models: Models, stage: Train) -> CompactBackbone:
    dropouts = {} if stage.dropout is None else dict.fromkeys(DROPOUTS, stage.dropout)
    if stage.activation_dropout is not None:
        dropouts["activation_dropout"] = stage.activation_dropout
    model = _with_config(models.student.encoder, dropouts)
    model = add_gates(model, stage.gates.units) if stage.gates else model
    scale = stage.front_end_gradient
    if isinstance(scale, str):
        shares = [own / its for own, its in zip(model.config.conv_dim, models.teacher.encoder.config.conv_dim)]
        has_changed = model.config.has_light_front_end or np.mean(shares) < FREEZE_ABOVE
        scale = float(has_changed or stage.gates is not None)
    for parameter in model.feature_extractor.parameters():
        if scale == 0:
            parameter.requires_grad_(False)
        elif scale != 1:
            parameter.register_hook(partial(torch.mul, other=scale))
    return model


def _record(trainer: DistillPruneTrainer, pruning: WeightPruning | None, best: BestWeights | None) -> StageRecord:
    curve = [row for row in trainer.state.log_history if "loss" in row or "eval_loss" in row]
    every = max(1, math.ceil(len(curve) / CURVE_POINTS))
    record: StageRecord = {
        "steps": trainer.state.global_step,
        "learning_rate": trainer.args.learning_rate,
        "objective": trainer.objective.describe() if trainer.objective.prepared else {},
        "curve": curve[(len(curve) - 1) % every :: every],
    }
    if trainer.args.find_rate and trainer.optimizer is not None:
        record["learning_rate"] = trainer.optimizer.param_groups[0]["initial_lr"]
    if best is not None and best.history:
        record.update({"checks": best.history, "kept_step": best.best_step})
        if best.best_step < record["steps"]:
            record["notes"] = [
                f"Step {best.best_step:,} of {record['steps']:,} did best on held-out audio, so its weights were kept."
            ]
    if pruning:
        record.update({"density": pruning.levels[-1], "levels": len(pruning.levels), "plateaus": pruning.plateaus})
    return record
