"""A recipe as --keep, --layers, --stock and --student change it."""

from __future__ import annotations

import copy

from ..options import require
from ..recipes.schema import Promote, Prune, Recipe, Search, Stage, Student, Train
from .request import Wishes


def adapted(recipe: Recipe, wishes: Wishes, from_student: bool, has_budget: bool) -> Recipe:
    recipe = copy.deepcopy(recipe)
    if from_student:
        recipe.stages = _stages_for_a_student(recipe, has_budget)
    for stage in recipe.stages:
        if isinstance(stage, Student):
            _check_student(stage, wishes, recipe.name)
        if isinstance(stage, Prune):
            stage.reshape = [axis for axis in stage.reshape if axis not in wishes.keep]
        if isinstance(stage, Prune) and stage.pruner["name"] == "one-shot":
            stage.stock |= wishes.stock
            stage.pruner["layers"] = list(wishes.layers) or stage.pruner["layers"]
        training = stage.recovery if isinstance(stage, Prune) else stage
        if isinstance(training, Train) and wishes.layers and training.objective["name"] == "layerwise":
            training.objective.update(layers=list(wishes.layers), layer_weights=None, layer_zero="hidden")
        if isinstance(training, Train) and wishes.layers and training.objective["name"] == "outputs":
            training.objective.update(layers=list(wishes.layers))
        uneven = (isinstance(stage, Prune) and not stage.stock) or (isinstance(stage, Train) and stage.gates)
        require(
            not (wishes.stock and uneven),
            f"The recipe {recipe.name} prunes each layer differently, which the stock class cannot express. "
            "Use --stock with the recipe fast.",
        )
    return recipe


def _stages_for_a_student(recipe: Recipe, has_budget: bool) -> list[Stage]:
    """The student exists, so none is built; and without a budget it keeps its size."""
    stages: list[Stage] = []
    for stage in recipe.stages:
        require(not isinstance(stage, Promote), f"The recipe {recipe.name} pre-trains, and takes no --student.")
        if isinstance(stage, Prune) and not has_budget:
            stages += [stage.recovery] if stage.recovery else []
        elif isinstance(stage, Train) and not has_budget:
            stage.gates = stage.weights = None
            stages.append(stage)
        elif not isinstance(stage, Student) and (has_budget or not isinstance(stage, Search)):
            stages.append(stage)
    require(bool(stages), f"The recipe {recipe.name} has nothing to do with a --student.")
    return stages


def _check_student(stage: Student, wishes: Wishes, name: str) -> None:
    require(not wishes.layers, f"The recipe {name} builds a student of its own depth. Use --layers with fast.")
    changes = {
        "front_end": stage.front_end != "teacher" or stage.conv is not None,
        "frame_rate": stage.frame_ms != 20 or stage.half_rate,
        "width": stage.width != "1/1" or stage.supernet,
    }
    for axis in wishes.keep:
        require(not changes.get(axis), f"The recipe {name} changes the {axis.replace('_', ' ')}; --keep forbids that.")
