"""The schema of a recipe. docs/recipes.md describes each option."""

from __future__ import annotations

import copy
import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, Literal

from ..errors import UserError, suggest
from ..options import find_subclasses, parse, require
from ..recipes.catalog import read_recipe
from .config import CompressionConfig, budget_value
from .stages.promote import Promote
from .stages.stage import Stage
from .stages.student import Student

FORMAT_VERSION = 1
MAX_STAGES = 200
STAGES = find_subclasses(Stage, f"{__package__}.stages")


def _parse_stage(written: object, where: str) -> Stage:
    written = {written: None} if isinstance(written, str) else written
    if not isinstance(written, Mapping) or len(written) != 1:
        raise UserError(f"{where}: expected one of {', '.join(sorted(STAGES))}, with its options indented below it.")
    ((kind, options),) = written.items()
    kind = str(kind).strip().lower()
    require(kind in STAGES, f"{where}: unknown stage {kind!r}. {suggest(kind, STAGES)}")
    return parse(STAGES[kind], {} if options is None else options, f"{where} ({kind})")


@dataclass
class Recipe:
    stages: list[Any]
    format: int = FORMAT_VERSION
    name: str = "custom"
    description: str = ""
    reference: str = ""
    sparsity: float | None = None
    max_loss: float | Literal["good"] | None = None
    seconds_per_step: float = 160.0
    max_clip_seconds: float = 15.6

    def __post_init__(self) -> None:
        require(1 <= len(self.stages) <= MAX_STAGES, f"stages: expected 1 to {MAX_STAGES}, found {len(self.stages)}.")
        require(min(self.seconds_per_step, self.max_clip_seconds) >= 0.25, "a step and a clip need 0.25 s or more.")
        require((self.sparsity or 0) < 1, f"sparsity: expected a fraction such as 0.3, found {self.sparsity}.")
        require(self.sparsity is None or self.max_loss is None, "give sparsity or max_loss, not both.")
        self.budget()  # its value is checked
        self.stages = [_parse_stage(stage, f"stage {number}") for number, stage in enumerate(self.stages, 1)]
        if not self.needs_teacher:
            self.stages[1].is_untrained = True

    def budget(self) -> tuple[str | None, float | str]:
        """The flag and the value that hold where the user gives none."""
        if self.max_loss is not None:
            return "max_loss", budget_value("max_loss", self.max_loss)
        return (None, 0.0) if self.sparsity is None else ("sparsity", self.sparsity)

    @property
    def needs_teacher(self) -> bool:
        """False where a random model is its own first teacher, as in pre-training."""
        first, second = [*self.stages, None][:2]
        return not (isinstance(first, Student) and first.init == "random" and isinstance(second, Promote))

    def adapted(self, config: CompressionConfig, has_budget: bool) -> Recipe:
        """A copy of the recipe, as --keep, --layers, --stock and --student change it."""
        recipe = copy.deepcopy(self)
        try:
            if config.student is not None:
                recipe.stages = [left for stage in recipe.stages for left in stage.for_student(has_budget)]
                require(bool(recipe.stages), "has nothing to do with a --student.")
            for stage in recipe.stages:
                stage.constrain(config)
        except UserError as error:
            raise UserError(f"The recipe {self.name} {error}") from None
        return recipe

    def to_dict(self) -> dict[str, object]:
        """Every option spelled out. It parses back to the same recipe."""
        fields = {name: value for name, value in vars(self).items() if name != "stages"}
        return {**fields, "stages": [{stage.name: asdict(stage)} for stage in self.stages]}


def load_recipe(source: str | os.PathLike[str] | Mapping[str, object]) -> Recipe:
    values, where = read_recipe(source)
    version = values.get("format") if isinstance(values, Mapping) else None
    require(
        version is None or str(version) == str(FORMAT_VERSION),
        f"{where} has format {version}; this release reads format {FORMAT_VERSION}. Upgrade hf-speech-compress.",
    )
    return parse(Recipe, values, where)
