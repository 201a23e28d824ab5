"""A recipe and a budget as a flat list of jobs, checked on configs alone before any work starts."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import torch

from ..checkpoints.families import compact_class, compact_config, family_of, stock_config
from ..distillation.objective import Objective
from ..errors import UserError
from ..modeling.configuration_compact import CompactConfig
from ..options import require
from ..pruning.budget.allocate import allocate
from ..pruning.budget.budget import Budget
from ..pruning.groups import prunable, widths, with_widths
from ..pruning.methods.gates.hard_concrete import pruned_kinds
from ..pruning.methods.one_shot.search import smallest_shape
from ..recipes.schema import Promote, Prune, Recipe, Search, Stage, Student, Train, build_method
from ..training.weight_pruning import final_density
from .student import student_config


@dataclass(frozen=True)
class Job:
    """One stage, or one round of one. It takes a model and leaves one.

    Attributes:
        budget: What the model must meet after this job, or after its stage's last round.
        rounds_left: Rounds of this prune stage that remain, this one included.
        steps: For training, this job's part of the step budget.
        turn: For training, how many training jobs come before it.
    """

    stage: Stage
    budget: Budget | None = None
    rounds_left: int = 1
    steps: int = 0
    turn: int = 0

    @property
    def title(self) -> str:
        stage = self.stage
        if isinstance(stage, Train):
            pruning = " with gates" if stage.gates else " with weight pruning" if stage.weights else ""
            pruning = " on subnets" if stage.subnets else pruning
            return f"train ({stage.objective['name']}){pruning}"
        return f"prune ({stage.pruner['name']})" if isinstance(stage, Prune) else type(stage).__name__.lower()


def _sets_size(stage: Stage) -> bool:
    return bool(stage.gates or stage.weights) if isinstance(stage, Train) else not isinstance(stage, Promote)


def _takes_budget(recipe: Recipe, position: int) -> bool:
    """The last stage that sets the size does; so does one that has no size of its own."""
    stage, later = recipe.stages[position], recipe.stages[position + 1 :]
    if isinstance(stage, Student):  # in pre-training, every generation of the model has the final size
        return all(isinstance(other, Student) for other in later if _sets_size(other))
    own_size = isinstance(stage, Prune) and stage.keep is not None
    return _sets_size(stage) and not (own_size and any(map(_sets_size, later)))


def plan_jobs(
    recipe: Recipe,
    teacher: CompactConfig,
    budget: Budget | None,
    max_steps: int | None,
    start: CompactConfig | None = None,
    stock: bool = False,
) -> list[Job]:
    """Raises UserError if a stage does not fit the `teacher` config, or the budget is out of reach."""
    require(budget is None or any(map(_sets_size, recipe.stages)), "No stage of this recipe can meet a budget.")
    jobs: list[Job] = []
    original, student = teacher, start or teacher
    for position, stage in enumerate(recipe.stages):
        own = budget if _takes_budget(recipe, position) else None
        try:
            if isinstance(stage, Promote):
                teacher = student
            elif isinstance(stage, Student):
                student = student_config(original if stage.init == "random" else teacher, stage, own)
            elif isinstance(stage, Train):
                student = _after_training(stage, teacher, student, own)
            elif isinstance(stage, Search):
                stage.subnets.require_reachable(student, _required(own))
            else:
                pairs = student.reuse_maps and stage.pruner["name"] == "one-shot"
                require(not pairs, "one-shot cannot prune a model that reuses attention maps. Use dphubert.")
                if own is None and stage.kept_share is not None:
                    own = Budget.from_kept_share(student, stage.units, stage.kept_share)
                if stage.reshape or stage.stock:  # its result is known only once candidates have been measured
                    smallest = smallest_shape(student, _required(own), stage.search_space).applied_to(student)
                    _required(own).require_reachable(smallest, stage.units, stage.stock)
                else:
                    student = _after_pruning(student, stage.units, own)
                if stage.recovery:
                    _after_training(stage.recovery, teacher, student, None)
        except UserError as error:
            raise UserError(f"Stage {position + 1} of the recipe {recipe.name}: {error}") from None
        if not isinstance(stage, Prune):
            jobs.append(Job(stage, own))
            continue
        for rounds_left in range(stage.rounds, 0, -1):
            jobs.append(Job(stage, own, rounds_left))
            if stage.recovery:
                jobs.append(Job(stage.recovery))
    expressible = not stock or stock_config(student) is not None
    require(expressible, f"The stock class cannot express the student of {recipe.name}. Use --stock with fast.")
    return _share_steps(jobs, max_steps)


def _after_training(
    stage: Train, teacher: CompactConfig, student: CompactConfig, budget: Budget | None
) -> CompactConfig:
    with torch.device("meta"):
        build_method(Objective, stage.objective, teacher, student)
        model = compact_class(family_of(student))(student)
    if stage.subnets:
        stage.subnets.subnet(student, min)
    if stage.weights:
        final_density(model, _required(budget))
    return _after_pruning(student, pruned_kinds(stage.gates.units), budget) if stage.gates else student


def _required(budget: Budget | None) -> Budget:
    if budget is None:
        raise UserError("it needs a budget: give --sparsity, --params, --macs or --speedup.")
    return budget


def _after_pruning(config: CompactConfig, units: Collection[str], budget: Budget | None) -> CompactConfig:
    """A shape of the size that pruning will leave, for checking the stages after it."""
    budget = _required(budget)
    budget.require_reachable(config, units)
    if budget.meter is not None:
        return config
    even = [np.arange(n) / n if open_ else None for n, open_ in zip(widths(config), prunable(config, units))]
    return compact_config(
        config, **with_widths(config, allocate(config, even, budget.cost(config), budget.limit, np.inf))
    )


def _share_steps(jobs: list[Job], max_steps: int | None) -> list[Job]:
    wanted = np.array([job.stage.steps if isinstance(job.stage, Train) else 0 for job in jobs], dtype=float)
    if max_steps is not None and wanted.sum():
        wanted = np.diff(np.floor(np.cumsum(wanted) * max_steps / wanted.sum() + 0.5), prepend=0)
    turns = np.cumsum([0, *(isinstance(job.stage, Train) for job in jobs)])
    return [replace(job, steps=int(steps), turn=int(turn)) for job, steps, turn in zip(jobs, wanted, turns)]
