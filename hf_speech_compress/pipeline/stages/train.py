"""The `train` stage."""

from __future__ import annotations

import gc
import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any

import torch
from transformers import PrinterCallback

from ... import processes
from ...checkpoints.families import skeleton
from ...checkpoints.speech_model import SpeechModel
from ...data.batches import Batches
from ...distillation.objective import Audio, Objective
from ...options import require
from ...pruning.budget.budget import Budget
from ...pruning.methods.gates.gated import Gated
from ...pruning.methods.supernet import Space
from ...report.schema import StageRecord
from ...training import safety
from ...training.arguments import DistillPruneArguments
from ...training.back_off import trains_to_the_end, with_halved_passes
from ...training.best_weights import BestWeights
from ...training.forecast import Forecast
from ...training.schedule import ENDLESS
from ...training.trainer import DistillationTrainer
from ...training.weight_pruning import WeightPruning, WeightSchedule, final_density
from ..config import CompressionConfig
from ..context import Context
from .methods import build_method, resolve_method
from .one_shot import OneShot
from .stage import Configs, Job, LearnedObjective, Models, Outcome, Stage, required
from .train_options import DROPOUTS, BatchOptions, ModelOptions, OptimiserOptions, with_config

CURVE_POINTS = 200
SEED_STEP = 1_000_003
# A few hundred steps leave a good one-shot student as it is. One that a size was forced on gains from the first.
PAYING_HOURS = 10.0
PAYING_STEPS_AT_A_SIZE = 20
PATIENCE_SECONDS = 1800.0  # in which those hours of audio must fit, without a time limit
VALIDATION_SECONDS = 120.0  # of audio for a check
VALIDATION_SHARE = 0.008  # of a time limit, for the teacher's pass
EARLY_WARMUP_STEPS = 20  # a share of the stage would be most of a training that ends early
UNEVEN = "prunes each layer differently, which the stock class cannot express. Use --stock with the recipe fast."


@dataclass(kw_only=True)
class Train(Stage, OptimiserOptions, BatchOptions, ModelOptions):
    """Training with one objective; with `gates` or `weights` it also prunes."""

    name = "train"
    runs_on_all_processes = True

    steps: int
    objective: Any = "layerwise"
    weights: WeightSchedule | None = None
    subnets: Space | None = None
    checks: int = 0
    while_it_pays: bool = False

    def __post_init__(self) -> None:
        for options in (OptimiserOptions, BatchOptions, ModelOptions):
            options.__post_init__(self)
        self.objective = resolve_method(Objective, self.objective)
        kinds = [self.gates, self.weights, self.subnets]
        require(kinds.count(None) >= 2, "gates, weights and subnets need a stage each.")
        require(
            not (self.prunes and (self.whiten or self.checks)), "whiten and checks need a stage that does not prune."
        )
        require(bool(self.checks) or not self.while_it_pays, "while_it_pays needs checks.")

    @property
    def one_shot(self) -> OneShot | None:
        return self.gates.one_shot if self.gates else None

    @property
    def prunes(self) -> bool:
        return any(kind is not None for kind in (self.gates, self.weights, self.subnets))

    @property
    def title(self) -> str:
        ways = {" with gates": self.gates, " with weight pruning": self.weights, " on subnets": self.subnets}
        return f"train ({self.objective['name']})" + "".join(words for words, used in ways.items() if used)

    @property
    def training(self) -> Train:
        return self

    @property
    def sets_size(self) -> bool:
        return bool(self.gates or self.weights)

    def constrain(self, config: CompressionConfig) -> None:
        require(not (config.stock and self.gates), UNEVEN)
        if config.wanted_layers and self.objective["name"] in ("layerwise", "outputs"):
            self.objective["layers"] = config.wanted_layers
        if config.wanted_layers and self.objective["name"] == "layerwise":
            self.objective.update(layer_weights=None, layer_zero="hidden")

    def for_student(self, has_budget: bool) -> list[Stage]:
        return [self if has_budget else replace(self, gates=None, weights=None)]

    def check(self, configs: Configs, budget: Budget | None) -> tuple[Configs, list[Job]]:
        student = configs.student
        with torch.device("meta"):
            build_method(Objective, self.objective, configs.teacher, student)
        if self.subnets:
            self.subnets.subnet(student, min)
        if self.weights:
            final_density(skeleton(student), required(budget))
        if self.gates:
            student = self.gates.check(student, budget)
        return configs._replace(student=student), [Job(self, budget, steps=self.steps)]

    def keeps_states(self, configs: Configs, job: Job, only_head_counts: bool) -> bool:
        if not job.steps:
            return True
        objective = build_method(Objective, self.objective, configs.teacher, configs.student)
        return objective.keeps_space and not (only_head_counts and objective.follows_head)

    def pays(self, job: Job, context: Context) -> bool:
        """Whether the device takes enough steps in the time that there is. Every process must call it."""
        has_begun = safety.last_complete(context.folder.training(job.position)) is not None
        if not self.while_it_pays or context.config.max_steps is not None or job.position == 0 or has_begun:
            return True
        args = context.settings.base
        is_limited = context.clock.is_limited
        seconds = _training_seconds(context, 1.0, 0.0) if is_limited else PATIENCE_SECONDS
        if is_limited and not context.searches:
            return seconds / context.step_seconds >= PAYING_STEPS_AT_A_SIZE
        wanted_audio = 3600 * PAYING_HOURS / args.world_size
        if args.device.type == "cpu" and context.pace * wanted_audio > seconds:
            return False  # the teacher alone is too slow, so no step need be timed
        return (
            seconds / context.step_seconds * args.seconds_per_batch * args.gradient_accumulation_steps >= wanted_audio
        )

    def _ends_early(self, context: Context) -> bool:
        return self.while_it_pays and context.config.max_steps is None

    def arguments(self, job: Job, width: int, context: Context) -> DistillPruneArguments:
        settings = context.settings
        defaults = {**self.optimiser_arguments(settings.flags), **self.batch_arguments()}
        defaults["logging_steps"] = 20 if job.steps == ENDLESS else min(50, max(1, job.steps // 40))
        if self._ends_early(context):
            defaults["warmup_steps"] = EARLY_WARMUP_STEPS
        if self.gates:
            defaults.update(gate_learning_rate=self.gates.learning_rate, target_ramp=self.gates.ramp)
            defaults["least_gate_steps"] = 0 if "gate_learning_rate" in settings.flags else self.gates.least_steps
        # With one seed for all jobs, each would train on the same first batches.
        seeds = {name: getattr(settings.base, name) for name in ("seed", "data_seed")}
        seeds = {name: (seed + SEED_STEP * job.turn) % 2**32 for name, seed in seeds.items() if seed is not None}
        rate = self.rate(settings.flags, job.first_rate, width)
        folder = context.folder.training(job.position)
        return settings.arguments(
            defaults, output_dir=str(folder), max_steps=max(job.steps, 1), learning_rate=rate, **seeds
        )

    def run(self, models: Models, job: Job, context: Context) -> Outcome | None:
        if self.without_head and models.student.head is None:
            return replace(self, without_head=None, **asdict(self.without_head)).run(models, job, context)
        clock = context.clock
        before = models.student.encoder.config
        folder = context.folder.training(job.position)
        share = job.steps / max(1, job.steps + job.later_steps) if clock.is_limited else 1.0
        if job.steps and clock.is_limited and context.config.max_steps is None:
            job = replace(job, steps=ENDLESS)
        args = self.arguments(job, before.hidden_size, context)
        if (saved := safety.last_complete(folder)) is not None:
            clock.add(safety.read_mark(saved).get("elapsed", 0.0))
        while True:
            saved = safety.last_complete(folder)
            is_begun = saved is not None
            spent = safety.read_mark(saved).get("elapsed", 0.0) if saved else 0.0
            student = self.trainable_copy(models)
            if self.gates and isinstance(student.encoder, Gated) and not is_begun:
                self.gates.set_start(student.encoder, models.student, job, context)
            will_begin = not is_begun and job.steps and _training_seconds(context, share, spent) > 0
            objective = self.build_objective(models, context.audio if will_begin else None)
            trainer = self._trainer(student, models.teacher, objective, job, args, context)
            pruning = WeightPruning(trainer, self.weights, required(job.budget)) if self.weights else None
            best = self._best_weights(trainer, job, context)
            seconds = _training_seconds(context, share, spent)
            trainer.schedule.clock.limit = seconds
            forecast = Forecast(trainer.schedule, job.later_steps) if math.isinf(seconds) and not job.turn else None
            for callback in filter(None, (pruning, best, forecast)):
                trainer.add_callback(callback)
            has_nothing_to_do = not is_begun and (job.steps == 0 or seconds <= 0)
            if has_nothing_to_do or trains_to_the_end(trainer):
                break
            args = with_halved_passes(args)
            del student, objective, trainer, pruning, best  # their memory is needed
            gc.collect()
        if best is not None and best.history:
            best.restore(trainer.state.global_step)
        if not processes.is_main():
            return None
        if pruning and pruning.done < len(pruning.levels):
            pruning.prune_to(len(pruning.levels))
        trained = with_config(trainer.finalized(), {name: getattr(before, name) for name in DROPOUTS})
        if job.is_last:
            trained = objective.finish(trained)
        learned = LearnedObjective(self.objective, objective.state_dict())
        return Outcome(replace(student, encoder=trained), learned, training_record(trainer, pruning, best))

    def build_objective(self, models: Models, audio: Audio | None) -> Objective:
        """Build the objective, and prepare it on `audio` unless an earlier stage has done so."""
        teacher = models.teacher.encoder
        student = models.student.encoder
        objective = build_method(Objective, self.objective, teacher.config, student.config).to(student.device)
        if models.teacher.head is not None and models.student.head is not None and not self.subnets:
            objective.use_task_head(models.teacher.head)
        if models.objective is not None and models.objective.options == self.objective:
            objective.load_state_dict(models.objective.state)
        if audio is not None and not objective.prepared:
            objective.prepare(teacher, student, audio)
            objective.prepared.fill_(True)
        return objective

    def _trainer(
        self,
        student: SpeechModel,
        teacher: SpeechModel,
        objective: Objective,
        job: Job,
        args: DistillPruneArguments,
        context: Context,
    ) -> DistillationTrainer:
        speech = context.speech
        batches = self.batches(context.speech, student, args)
        student = replace(student, head=None) if self.subnets else student
        budget = job.budget if self.gates else None
        trainer = DistillationTrainer(student, teacher, args, batches, speech.test_batches, objective, budget)
        trainer.learner.subnets = self.subnets
        if "logging_steps" not in context.settings.flags:  # the bar is enough, unless a log was asked for
            trainer.remove_callback(PrinterCallback)
        return trainer

    def _best_weights(self, trainer: DistillationTrainer, job: Job, context: Context) -> BestWeights | None:
        if not self.checks or not any(context.speech.validation):  # its files may have gone
            return None
        folder = context.folder.training(job.position)
        error = _held_out_error(trainer, context)
        return BestWeights(trainer.learner, error, self.checks, trainer.schedule, folder, self._ends_early(context))


def _training_seconds(context: Context, share: float, spent: float) -> float:
    """The seconds for this share of the training, with those `spent` before. All processes call it."""
    clock = context.clock
    if not clock.is_limited:
        return math.inf
    last_check = 2 * VALIDATION_SHARE * clock.limit
    reserved = context.closing_seconds(is_evaluated=False) + context.step_seconds + last_check
    return max(0.0, share * (processes.smallest(clock.left()) + spent - reserved))


def _held_out_error(trainer: DistillationTrainer, context: Context) -> Callable[[], float]:
    """Training's own error, at the head if there is one. A count of words is too coarse to see a small change."""
    assert trainer.batches is not None
    held = context.speech.validation
    like = context.speech.test_batches
    batches = Batches(held.corpus, held.windows, like.seconds, like.normalized, augment=trainer.batches.augment)
    seconds = context.affordable(VALIDATION_SECONDS, VALIDATION_SHARE)

    def error() -> float:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            found = [trainer.learner(audio) for audio in batches.sample(seconds, context.speech.device)]
        return float(torch.stack([terms.get("task", sum(terms.values())) for terms in found]).mean())

    return error


def training_record(
    trainer: DistillationTrainer, pruning: WeightPruning | None, best: BestWeights | None
) -> StageRecord:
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
        record.update({"checks": best.history, "kept_step": best.kept_step})
        if best.kept_step < record["steps"]:
            record["notes"] = [
                f"Step {best.kept_step:,} of {record['steps']:,} did best on held-out audio, so its weights were kept."
            ]
    if pruning:
        record.update({"density": pruning.levels[-1], "levels": len(pruning.levels), "plateaus": pruning.plateaus})
    return record
