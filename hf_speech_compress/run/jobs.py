"""A recipe and a budget as a flat list of jobs, checked on configs alone before any work starts."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..checkpoints.families import stock_config
from ..errors import UserError
from ..modeling.configuration_compact import CompactConfig
from ..options import require
from ..pruning.budget.budget import Budget
from ..recipes.schema import Recipe
from ..stages.stage import Configs, Job


def plan_jobs(
    recipe: Recipe,
    teacher: CompactConfig,
    budget: Budget | None,
    max_steps: int | None,
    start: CompactConfig | None = None,
    stock: bool = False,
) -> list[Job]:
    """Raises UserError if a stage does not fit the `teacher` config, or the budget is out of reach."""
    can_meet = any(stage.sets_size for stage in recipe.stages)
    require(budget is None or can_meet, "No stage of this recipe can meet a budget.")
    configs, jobs = Configs(teacher, teacher, start or teacher), list[Job]()
    for number, stage in enumerate(recipe.stages, 1):
        later = [other for other in recipe.stages[number:] if other.sets_size]
        try:
            configs, own = stage.check(configs, budget if stage.takes_budget(later) else None)
        except UserError as error:
            raise UserError(f"Stage {number} of the recipe {recipe.name}: {error}") from None
        jobs += own
    expressible = not stock or stock_config(configs.student) is not None
    require(expressible, f"The stock class cannot express the student of {recipe.name}. Use --stock with fast.")
    return _in_order(jobs, max_steps)


def _in_order(jobs: list[Job], max_steps: int | None) -> list[Job]:
    """Each with its place, and its share of the steps."""
    steps = np.array([job.steps for job in jobs], dtype=float)
    if max_steps is not None and steps.sum():
        steps = np.diff(np.floor(np.cumsum(steps) * max_steps / steps.sum() + 0.5), prepend=0)
    placed, turn = [], 0
    for position, job in enumerate(jobs):
        job = replace(job, steps=int(steps[position]), later_steps=int(steps[position + 1 :].sum()), turn=turn)
        placed.append(replace(job, is_first=position == 0, is_last=position == len(jobs) - 1))
        turn += job.stage.training is job.stage
    return placed
