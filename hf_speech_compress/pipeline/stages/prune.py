"""The `prune` stage."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch

from ...modeling.compact_backbone import CompactBackbone
from ...options import Share, require
from ...pruning.budget.budget import Budget
from ...pruning.groups import KINDS, Kind, prunable, widths
from ...pruning.methods.one_shot.descent import smallest_shape
from ...pruning.methods.one_shot.pruner import OneShotPruner
from ...pruning.pruner import Calibration, Pruner
from ...pruning.reshape.shape import SearchSpace
from ...report.schema import Axis
from ...training.learner import Learner
from ...training.teacher import Teacher
from ..config import CompressionConfig
from ..context import Context
from .methods import build_method, method_class, resolve_method
from .one_shot import HEAD_REFITTED, OneShot, needs_new_head
from .stage import Configs, Job, LearnedObjective, Models, Outcome, Stage, required
from .train import UNEVEN, Train

MAX_ROUNDS = 200


@dataclass
class Prune(Stage):
    """Pruning without gradients on the weights, in equal rounds, each followed by `recovery`."""

    name = "prune"

    pruner: Any = "one-shot"
    units: list[Kind] = field(default_factory=lambda: list(KINDS))
    keep: Share | float | None = None
    rounds: int = 1
    recovery: Train | None = None
    reshape: list[Axis] = field(default_factory=list)
    stock: bool = False

    def __post_init__(self) -> None:
        self.pruner = resolve_method(Pruner, self.pruner)
        name = self.pruner["name"]
        pruner = method_class(Pruner, self.pruner["name"])
        require(bool(self.units) and set(self.units) <= set(pruner.kinds), f"{name} takes units: {list(pruner.kinds)}.")
        require(1 <= self.rounds <= MAX_ROUNDS, f"rounds: expected 1 to {MAX_ROUNDS}, found {self.rounds}.")
        require(self.recovery is not None or not pruner.needs_loss, f"{name} scores with the loss of a recovery.")
        require(not (self.recovery and (self.recovery.gates or self.recovery.weights)), "a recovery cannot prune.")
        require(self.kept_share is None or self.kept_share <= 1, f"keep: expected at most 1, found {self.keep}.")
        if self.reshape or self.stock:
            one_shot = name == "one-shot" and self.pruner["refit"] and self.rounds == 1 and self.keep is None
            require(one_shot, "reshape and stock need one round of the pruner one-shot, its refit, and a budget.")

    @property
    def kept_share(self) -> float | None:
        if not isinstance(self.keep, str):
            return self.keep
        above, below = self.keep.split("/")
        return int(above) / int(below)

    @property
    def title(self) -> str:
        return f"prune ({self.pruner['name']})"

    @property
    def training(self) -> Train | None:
        return self.recovery

    @property
    def one_shot(self) -> OneShot | None:
        """The stock class has no read-outs, so its depth may change too, unless certain layers are wanted."""
        pruner = build_method(Pruner, self.pruner)
        if not isinstance(pruner, OneShotPruner):
            return None
        depth = ("depth",) if self.stock and self.pruner["layers"] is None else ()
        return OneShot(pruner, SearchSpace((*self.reshape, *depth), tuple(self.units), self.stock))

    @property
    def keeps_interface(self) -> bool:
        return not self.stock

    def takes_budget(self, later: Sequence[Stage]) -> bool:
        return self.keep is None or not later

    def constrain(self, config: CompressionConfig) -> None:
        self.reshape = [axis for axis in self.reshape if axis not in config.kept_axes]
        if self.one_shot:
            self.stock |= config.stock
            self.pruner["layers"] = config.wanted_layers or self.pruner["layers"]
        if self.recovery:
            self.recovery.constrain(config)
        require(self.stock or not config.stock, UNEVEN)

    def for_student(self, has_budget: bool) -> list[Stage]:
        if has_budget:
            return [self]
        return [self.recovery] if self.recovery else []

    def check(self, configs: Configs, budget: Budget | None) -> tuple[Configs, list[Job]]:
        student = configs.student
        one_shot = self.one_shot
        has_pairs = student.reuse_maps and one_shot is not None
        require(not has_pairs, "one-shot cannot prune a model that reuses attention maps. Use dphubert.")
        if budget is None and self.kept_share is not None:
            budget = Budget.from_kept_share(student, self.units, self.kept_share)
        if one_shot and (self.reshape or self.stock):  # the shape is known only once the teacher has been measured
            smallest = smallest_shape(student, required(budget), one_shot.space).applied_to(student)
            required(budget).require_reachable(smallest, self.units, self.stock)
        else:
            configs = configs._replace(student=required(budget).evenly_pruned(student, self.units))
        rounds = [Job(self, budget, left) for left in range(self.rounds, 0, -1)]
        recovery = self.recovery.check(configs, None)[1] if self.recovery else []
        return configs, [job for pruning in rounds for job in (pruning, *recovery)]

    def run(self, models: Models, job: Job, context: Context) -> Outcome:
        one_shot = self.one_shot
        if one_shot is None:
            return self._by_scores(models, job, context)
        before = models.student
        measured = one_shot.measure(before, context, job.position == 0, self.rounds)
        budget = _this_rounds_budget(job, before.encoder)
        if not self.reshape and not self.stock:
            student = replace(before, encoder=one_shot.pruner.in_own_shape(measured, budget))
            return Outcome(student, models.objective, {})
        plan = measured.plan(budget)
        student = one_shot.prune(measured, plan, before, context)
        return Outcome(
            student, None, {"notes": [HEAD_REFITTED] * needs_new_head(student, before), "shape": plan.record}
        )

    def _by_scores(self, models: Models, job: Job, context: Context) -> Outcome:
        model = models.student.encoder
        pruner = build_method(Pruner, self.pruner)
        calibration = Calibration(context.audio)
        learned = models.objective
        if pruner.needs_loss:
            assert self.recovery is not None
            objective = self.recovery.build_objective(models, context.audio)
            learned = LearnedObjective(self.recovery.objective, objective.state_dict())
            learner = Learner(model, objective, Teacher(models.teacher, objective, with_task=False)).eval()
            calibration.loss = lambda audio: torch.stack(list(learner(audio).values())).sum()
        scores = context.scores if job.position == 0 else None
        if scores is None:
            scores = pruner.score(model, prunable(model.config, self.units), calibration)
        if job.position == 0:
            context.scores = scores
        encoder = pruner.prune(model, scores, _this_rounds_budget(job, model), calibration)
        return Outcome(replace(models.student, encoder=encoder), learned, {})

    def keeps_states(self, configs: Configs, job: Job, only_head_counts: bool) -> bool:
        return not (only_head_counts and self.pruner.get("at_head"))


def _this_rounds_budget(job: Job, model: CompactBackbone) -> Budget:
    if job.rounds_left == 1:
        return required(job.budget)
    budget = required(job.budget).measured_for(model.config)
    now = budget.cost(model.config)(widths(model.config))
    return replace(budget, limit=now - max(now - budget.limit, 0) / job.rounds_left, meter=None)
