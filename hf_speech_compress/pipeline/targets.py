"""The checkpoints that a command makes, one for each value of its budget, planned before any work starts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from ..checkpoints.families import stock_config
from ..errors import UserError
from ..options import require
from ..pruning.budget.budget import Budget
from ..recipes.catalog import packaged_name
from ..report.schema import Option
from .config import CompressionConfig
from .context import Context
from .recipe import Recipe, load_recipe
from .run_folder import RunFolder, foreign_files
from .stages.prune import Prune
from .stages.stage import Configs, Job, Stage
from .stages.train import Train


@dataclass
class Target:
    """One value of the budget, with its output folder and its jobs.

    Attributes:
        flag, value: Its budget, such as "sparsity" and 0.5. None for no budget.
        position: Among the command's targets.
        budget: The same, if it is one in size.
        options: The user's flags that shape it.
    """

    recipe: Recipe
    flag: str | None
    value: float | str
    folder: RunFolder
    repository: str | None
    position: int
    budget: Budget | None = None
    jobs: list[Job] = field(default_factory=list)
    options: dict[str, Option] = field(default_factory=dict)


def targets_of(config: CompressionConfig) -> list[Target]:
    """Several values get a subfolder and a repository each."""
    root = Path(config.output_dir).expanduser()
    flag, values = config.budget()
    names = [f"{flag}-{value}".removesuffix(".0") for value in values] if len(values) > 1 else [""]
    for name in foreign_files(root, set(names)) if len(values) > 1 else ():
        is_a_run = (root / name / "run").is_dir()
        require(is_a_run, f"{root} already holds other files, such as {name}. Choose another --output_dir.")
    folders = [RunFolder(root / name) for name in names]
    for folder in folders:
        folder.require_usable()
    recipe = _recipe(config, folders)
    if flag is None:
        flag, value = recipe.budget() if config.student is None else (None, 0.0)
        values = [value]
    repositories = [f"{config.hub_model_id}-{name}" if name else config.hub_model_id for name in names]
    return [
        Target(recipe, flag, value, folder, repository if config.push_to_hub else None, position)
        for position, (value, folder, repository) in enumerate(zip(values, folders, repositories))
    ]


def _recipe(config: CompressionConfig, folders: Sequence[RunFolder]) -> Recipe:
    """A packaged recipe may change between releases. A run keeps the one that it began with."""
    recipe = load_recipe(config.recipe)
    if isinstance(config.recipe, Mapping) or packaged_name(config.recipe) is None:
        return recipe
    states = filter(None, (folder.stored_state() for folder in folders))
    stored = (load_recipe(state["settings"]["recipe"]) for state in states)
    return next((candidate for candidate in stored if candidate.name == recipe.name), recipe)


def plan(context: Context, target: Target) -> None:
    """Give the target its jobs. Raises `UserError` for whatever can be seen to fail from the configs alone."""
    config = context.config
    teacher = context.teacher.encoder.config
    recipe = target.recipe.adapted(config, target.flag is not None)
    configs = Configs(teacher, teacher, context.start.encoder.config)
    if target.flag == "max_loss":
        _require_one_shot(recipe)
        jobs = [Job(recipe.stages[0]), *check_stages(recipe, configs, None, config.stock, first=1)]
    else:
        target.budget = budget_of(context, target)
        jobs = check_stages(recipe, configs, target.budget, config.stock)
    target.jobs = in_order(jobs, config.max_steps)
    of_budget: dict[str, Option] = {} if target.flag is None else {target.flag: target.value}
    target.options = {**of_budget, **config.options(), **context.settings.that_shape_the_result()}


def budget_of(context: Context, target: Target) -> Budget | None:
    """The target's budget in size; None if it has none."""
    teacher = context.original.encoder
    if target.flag == "speedup":
        return replace(Budget.from_speedup(teacher, float(target.value), timing=context.timing), meter=context.meter)
    if target.flag == "sparsity":
        return Budget.from_sparsity(teacher.config, float(target.value))
    if target.flag == "params":
        return Budget.from_params(teacher.config, target.value)
    return None if target.flag is None else Budget.from_macs(teacher.config, target.value)


def _require_one_shot(recipe: Recipe) -> None:
    first, *others = recipe.stages
    is_one_shot = isinstance(first, Prune) and first.rounds == 1 and first.one_shot and first.pruner["refit"]
    require(
        bool(is_one_shot) and all(isinstance(stage, Train) and not stage.prunes for stage in others),
        f"--max_loss needs a recipe that prunes in one shot and then only trains, as fast does. {recipe.name} is none.",
    )


def check_stages(recipe: Recipe, configs: Configs, budget: Budget | None, stock: bool, first: int = 0) -> list[Job]:
    """The jobs of the stages from `first` on."""
    stages: list[Stage] = recipe.stages
    require(
        budget is None or any(candidate.sets_size for candidate in stages), "No stage of this recipe can meet a budget."
    )
    jobs: list[Job] = []
    for number, stage in enumerate(stages[first:], first + 1):
        later = [other for other in stages[number:] if other.sets_size]
        try:
            configs, stage_jobs = stage.check(configs, budget if stage.takes_budget(later) else None)
        except UserError as error:
            raise UserError(f"Stage {number} of the recipe {recipe.name}: {error}") from None
        jobs += stage_jobs
    expressible = not stock or stock_config(configs.student) is not None
    require(expressible, f"The stock class cannot express the student of {recipe.name}. Use --stock with fast.")
    return jobs


def in_order(jobs: list[Job], max_steps: int | None) -> list[Job]:
    """Give each job its position, and its share of the steps."""
    steps = np.array([job.steps for job in jobs], dtype=float)
    if max_steps is not None and steps.sum():
        steps = np.diff(np.floor(np.cumsum(steps) * max_steps / steps.sum() + 0.5), prepend=0)
    placed = []
    turn = 0
    first_rate = next((job.stage.training.learning_rate for job in jobs if job.stage.training), 1.0)
    for position, job in enumerate(jobs):
        job = replace(job, steps=int(steps[position]), later_steps=int(steps[position + 1 :].sum()), turn=turn)
        placed.append(replace(job, position=position, is_last=position == len(jobs) - 1, first_rate=first_rate))
        turn += isinstance(job.stage, Train)
    return placed
