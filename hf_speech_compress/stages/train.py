"""The `train` stage."""

from __future__ import annotations

import copy
import gc
import math
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any, Literal

import numpy as np
import torch

from .. import processes
from ..checkpoints.families import assemble, compact_config, skeleton
from ..checkpoints.speech_model import SpeechModel
from ..data.batches import Batches, cut_shorter
from ..data.speakers import balanced
from ..distillation.objective import Audio, Objective
from ..evaluation.subjects import InPyTorch
from ..modeling.compact_backbone import CompactBackbone
from ..options import require
from ..pruning.budget.budget import Budget
from ..pruning.methods.gates.gated import Gated, add_gates
from ..pruning.methods.supernet import Space
from ..report.schema import StageRecord
from ..training import safety
from ..training.arguments import DistillPruneArguments
from ..training.back_off import trains_to_the_end, with_halved_passes
from ..training.best_weights import BestWeights
from ..training.clock import ENDLESS
from ..training.forecast import Forecast
from ..training.trainer import DistillPruneTrainer
from ..training.weight_pruning import WeightPruning, WeightSchedule, final_density
from .gates import GateOptions
from .judges import warn_if_hopeless
from .methods import build_method, resolve_method
from .stage import Configs, Constraints, Job, LearnedObjective, Models, Outcome, Resources, Stage, required
from .timetable import Timetable

CURVE_POINTS = 200
FREEZE_ABOVE = 0.8  # front_end_gradient: auto freezes a conv front end that kept this share of its channels
LIGHT_AUGMENT = 0.15  # augment: auto, for a light front end
MIN_CUT_SECONDS = 4.0  # least_clips leaves a clip this much context
DROPOUTS = ("hidden_dropout", "attention_dropout", "activation_dropout", "feat_proj_dropout")
UNEVEN = "prunes each layer differently, which the stock class cannot express. Use --stock with the recipe fast."


@dataclass
class BareOptions:
    """They replace the stage's own for a student without a task head."""

    augment: float = 0.0
    batch_repeats: int = 1
    least_clips: int = 1


@dataclass
class Train(Stage):
    """Training with one objective; with `gates` or `weights` it also prunes."""

    name = "train"
    runs_on_all_processes = True

    steps: int
    objective: Any = "layerwise"
    learning_rate: float = 2e-4
    rate_width: int | None = None
    warmup: float = 0.1
    schedule: Literal["linear", "cosine", "constant_with_warmup"] = "linear"
    dropout: float | None = None
    activation_dropout: float | None = None
    front_end_gradient: float | Literal["auto"] = 1.0
    teacher_cache_gb: float = 0.0
    batch_repeats: int = 1
    augment: float | Literal["auto"] = 0.0
    ease_in_hours: float = 0.0
    betas: list[float] = field(default_factory=lambda: [0.9, 0.999])
    epsilon: float = 1e-8
    weight_decay: float = 0.0
    max_grad_norm: float = 10.0
    gates: GateOptions | None = None
    weights: WeightSchedule | None = None
    subnets: Space | None = None
    rate_power: float = 1.0
    whiten: bool = False
    find_rate: bool = False
    balance_speakers: bool = False
    checks: int = 0
    least_clips: int = 1
    without_head: BareOptions | None = None

    def __post_init__(self) -> None:
        self.objective = resolve_method(Objective, self.objective)
        require(self.warmup < 1, f"warmup is a share of the stage: expected less than 1, found {self.warmup:g}.")
        require(len(self.betas) == 2 and max(self.betas) < 1, f"betas: expected two below 1, found {self.betas}.")
        require(isinstance(self.augment, str) or self.augment <= 1, "augment is a share of the clips: at most 1.")
        require(max(self.dropout or 0, self.activation_dropout or 0) < 1, "dropout must be below 1.")
        require(self.learning_rate > 0 and self.batch_repeats >= 1, "learning_rate and batch_repeats must be above 0.")
        kinds = [self.gates, self.weights, self.subnets]
        require(kinds.count(None) >= 2, "gates, weights and subnets need a stage each.")
        require(
            not self.prunes or not (self.whiten or self.checks), "whiten and checks need a stage that does not prune."
        )
        require(self.whiten or not self.find_rate, "find_rate needs whiten.")
        require(self.least_clips >= 1, "least_clips must be above 0.")
        if self.without_head:
            self._bare()  # its values are checked before any work
        self.calibrates = self.gates is not None and self.gates.start == "one-shot"

    def _bare(self) -> Train:
        return replace(self, without_head=None, **asdict(self.without_head)) if self.without_head else self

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

    def constrain(self, constraints: Constraints) -> None:
        require(not (constraints.stock and self.gates), UNEVEN)
        if constraints.layers and self.objective["name"] in ("layerwise", "outputs"):
            self.objective["layers"] = list(constraints.layers)
        if constraints.layers and self.objective["name"] == "layerwise":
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

    def cache_bytes(self, teacher: CompactBackbone, timetable: Timetable) -> float:
        one_shot = self.gates and self.gates.one_shot
        return one_shot.cache_bytes(teacher, timetable) if one_shot else 0.0

    def keeps_states(self, configs: Configs, job: Job, only_head_counts: bool) -> bool:
        if not job.steps:
            return True
        objective = build_method(Objective, self.objective, configs.teacher, configs.student)
        return objective.keeps_space and not (only_head_counts and objective.follows_head)

    def run(self, models: Models, job: Job, resources: Resources) -> Outcome | None:
        if self.without_head and models.student.head is None:
            return self._bare().run(models, job, resources)
        timetable, before = resources.timetable, models.student.encoder.config
        share = job.steps / max(1, job.steps + job.later_steps) if math.isfinite(timetable.limit) else 1.0
        if timetable.work.sets_steps and job.steps:
            job = replace(job, steps=ENDLESS)
        args = resources.arguments(self, job, before.hidden_size, resources.folder)
        if (saved := safety.last_complete(resources.folder)) is not None:
            timetable.add_earlier(safety.read_mark(saved).get("elapsed", 0.0))
        while True:
            saved = safety.last_complete(resources.folder)
            is_begun, spent = saved is not None, safety.read_mark(saved).get("elapsed", 0.0) if saved else 0.0
            student = self._trainable_copy(models)
            if self.gates and isinstance(student.encoder, Gated) and not is_begun:
                self.gates.set_start(student.encoder, models.student, job, resources)
            step_audio = args.seconds_per_batch * args.gradient_accumulation_steps
            will_begin = not is_begun and job.steps and timetable.training_seconds(share, step_audio, spent) > 0
            objective = self.build_objective(models, resources.audio if will_begin else None)
            trainer = self._trainer(student, models.teacher, objective, job, args, resources)
            pruning = WeightPruning(trainer, self.weights, required(job.budget)) if self.weights else None
            best = self._best_weights(student, trainer, resources)
            seconds = timetable.training_seconds(share, step_audio, spent)
            trainer.clock.limit = seconds if math.isfinite(seconds) else None
            forecast = Forecast(trainer.clock, job.later_steps) if math.isinf(seconds) and not job.turn else None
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
        trained = _with_config(trainer.finalized(), {name: getattr(before, name) for name in DROPOUTS})
        if job.is_last:
            trained = objective.finish(trained)
        learned = LearnedObjective(self.objective, objective.state_dict())
        return Outcome(replace(student, encoder=trained), learned, _record(trainer, pruning, best))

    def build_objective(self, models: Models, audio: Audio | None) -> Objective:
        """With `audio`, it is prepared on that, unless an earlier stage has done so."""
        teacher, student = models.teacher.encoder, models.student.encoder
        objective = build_method(Objective, self.objective, teacher.config, student.config).to(student.device)
        if models.teacher.head is not None and models.student.head is not None and not self.subnets:
            objective.use_task_head(models.teacher.head)
        if models.objective is not None and models.objective.options == self.objective:
            objective.load_state_dict(models.objective.state)
        if audio is not None and not objective.prepared:
            objective.prepare(teacher, student, audio)
            objective.prepared.fill_(True)
        return objective

    def _trainable_copy(self, models: Models) -> SpeechModel:
        dropouts = {} if self.dropout is None else dict.fromkeys(DROPOUTS, self.dropout)
        if self.activation_dropout is not None:
            dropouts["activation_dropout"] = self.activation_dropout
        model = _with_config(models.student.encoder, dropouts)
        model = add_gates(model, self.gates.units) if self.gates else model
        scale = self.front_end_gradient
        if isinstance(scale, str):
            shares = [own / its for own, its in zip(model.config.conv_dim, models.teacher.encoder.config.conv_dim)]
            has_changed = model.config.has_light_front_end or np.mean(shares) < FREEZE_ABOVE
            scale = float(has_changed or self.gates is not None)
        for parameter in model.feature_extractor.parameters():
            if scale == 0:
                parameter.requires_grad_(False)
            elif scale != 1:
                parameter.register_hook(partial(torch.mul, other=scale))
        return replace(models.student, encoder=model, head=copy.deepcopy(models.student.head))

    def _trainer(
        self,
        student: SpeechModel,
        teacher: SpeechModel,
        objective: Objective,
        job: Job,
        args: DistillPruneArguments,
        resources: Resources,
    ) -> DistillPruneTrainer:
        speech, augment = resources.speech, self.augment
        if isinstance(augment, str):
            augment = LIGHT_AUGMENT if student.encoder.config.has_light_front_end else 0.0
        windows = balanced(speech.windows, speech.speakers) if self.balance_speakers else speech.windows
        if self.least_clips > 1:
            windows = cut_shorter(windows, max(args.seconds_per_batch / self.least_clips, MIN_CUT_SECONDS))
        batches = Batches.for_training(speech.corpus, windows, teacher.normalize, args, augment)
        student, budget = replace(student, head=None) if self.subnets else student, job.budget if self.gates else None
        trainer = DistillPruneTrainer(student, teacher, args, batches, speech.test_batches, objective, budget)
        trainer.learner.subnets = self.subnets
        return trainer

    def _best_weights(
        self, student: SpeechModel, trainer: DistillPruneTrainer, resources: Resources
    ) -> BestWeights | None:
        if not self.checks or not any(resources.speech.validation):  # its files may have gone
            return None
        assert trainer.batches is not None
        judge, timetable = resources.judges.validation(student, trainer.batches.augment), resources.timetable

        def loss() -> float:
            found = judge.loss(judge.decisions(InPyTorch(student)))
            if not trainer.state.global_step and not timetable.work.searches:
                warn_if_hopeless(found, judge.scale, _hours_of_training(trainer, timetable.pass_seconds))
            return found

        return BestWeights(trainer.learner, loss, self.checks, trainer.clock, resources.folder)


def _hours_of_training(trainer: DistillPruneTrainer, pass_seconds: float) -> float:
    """Of audio, at most."""
    args, limit = trainer.args, trainer.clock.limit
    by_steps = args.max_steps * args.seconds_per_batch * args.gradient_accumulation_steps
    by_time = math.inf if limit is None else limit / max(pass_seconds, 1e-9)
    return float(min(by_steps, by_time) * args.world_size / 3600)


def _with_config(model: CompactBackbone, changes: dict[str, float]) -> CompactBackbone:
    return assemble(type(model), compact_config(model.config, **changes), model.state_dict())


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
        record.update({"checks": best.history, "kept_step": best.kept_step})
        if best.kept_step < record["steps"]:
            record["notes"] = [
                f"Step {best.kept_step:,} of {record['steps']:,} did best on held-out audio, so its weights were kept."
            ]
    if pruning:
        record.update({"density": pruning.levels[-1], "levels": len(pruning.levels), "plateaus": pruning.plateaus})
    return record
