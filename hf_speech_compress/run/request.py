"""The arguments of `compress`, checked as far as that needs no model and no audio."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import torch

from .. import __version__
from ..checkpoints.loading import ModelSource, ProcessorSource
from ..data.sources import Data, DataOptions
from ..deploy.runtimes import open_runtime
from ..devices import REFERENCE_SECONDS, Timing, default_timing_batch, pick_device
from ..errors import UserError, suggest
from ..evaluation.profile import MAX_BATCH_SECONDS
from ..options import require
from ..pruning.reshape.shape import AXES
from ..recipes.catalog import packaged_name
from ..recipes.schema import Recipe, load_recipe
from ..report.schema import Option
from ..stages.stage import Constraints
from .run_folder import RunFolder, foreign_files

Amounts = float | str | Sequence[float | str] | None
RecipeSource = str | os.PathLike[str] | Mapping[str, object]
STREAMED_HOURS_A_MINUTE, MIN_STREAMED_HOURS = {"cpu": 0.1, "other": 0.4}, 1.0
EXAMPLES = {"sparsity": 0.75, "speedup": 4, "max_loss": 1}


@dataclass(frozen=True)
class Target:
    """One checkpoint to make. `flag` names its budget, such as "sparsity"; None for no budget."""

    flag: str | None
    value: float | str
    folder: RunFolder
    repository: str | None = None


@dataclass(frozen=True)
class TimingFlags:
    timing_device: str | torch.device | None = None
    timing_threads: int | None = None
    timing_seconds: float | None = None
    timing_batch_size: int | None = None

    def __post_init__(self) -> None:
        for name, least in (("timing_threads", 1), ("timing_seconds", 0.1), ("timing_batch_size", 1)):
            value = getattr(self, name)
            require(value is None or least <= value < math.inf, f"--{name}: expected {least} or more, found {value}.")
        seconds = (self.timing_seconds or REFERENCE_SECONDS) * (self.timing_batch_size or 1)
        require(seconds <= MAX_BATCH_SECONDS, f"A timed batch may hold {MAX_BATCH_SECONDS} s of audio at most.")

    def resolved(self, training_device: torch.device, training_precision: str) -> Timing:
        """Another device than the one that trains is timed in fp32, as `from_pretrained` loads the student."""
        device = training_device if self.timing_device is None else pick_device(self.timing_device)
        require(device.type == "cpu" or not self.timing_threads, "--timing_threads needs --timing_device cpu.")
        precision = training_precision if self.timing_device is None else "fp32"
        seconds = self.timing_seconds or REFERENCE_SECONDS
        batch_size = self.timing_batch_size or default_timing_batch(device, seconds)
        return Timing(device, precision, self.timing_threads, seconds, batch_size)

    def as_options(self) -> dict[str, Option]:
        options: dict[str, Option] = {field.name: getattr(self, field.name) for field in fields(self)}
        return {**options, "timing_device": None if self.timing_device is None else str(self.timing_device)}


@dataclass(frozen=True)
class Request:
    """Attributes:
    flags: The user's fields of `DistillPruneArguments`.
    began: When the command started, on the monotonic clock.
    """

    teacher: ModelSource | None
    student: ModelSource | None
    data: Data
    eval_data: Data | None
    data_options: DataOptions
    eval_split: str | None
    recipe: Recipe
    targets: tuple[Target, ...]
    constraints: Constraints
    timing: TimingFlags
    max_steps: int | None
    max_minutes: float | None
    precision: str | None
    device: str | torch.device | None
    flags: Mapping[str, Any]
    began: float
    runtime: str | None = None
    int8: bool = False
    target_lang: str | None = None
    processor: ProcessorSource | None = None

    def __post_init__(self) -> None:
        steps, minutes = self.max_steps, self.max_minutes
        require(steps is None or steps >= 0, f"--max_steps: expected 0 or more, found {steps}.")
        require(minutes is None or 0 < minutes < math.inf, f"--max_minutes: expected above 0, found {minutes}.")
        require(self.student is None or self.teacher is not None, "--student needs the original --teacher.")
        require(self.runtime is not None or not self.int8, "--int8 needs --runtime onnx or --runtime openvino.")
        judges = self.runtime is not None or self.targets[0].flag == "max_loss"
        require(not judges or self.teacher is not None, "--max_loss and --runtime need a --teacher.")
        if self.runtime is not None:
            open_runtime(self.runtime)
            on_cpu = str(self.timing.timing_device or "cpu") == "cpu"
            require(on_cpu, "An export runs on the CPU, so --runtime does not go with that --timing_device.")


def checked_constraints(
    keep: str | Sequence[str] | None, layers: int | Sequence[int] | None, stock: bool
) -> Constraints:
    names = [name.replace("-", "_") for name in ([keep] if isinstance(keep, str) else keep or ())]
    for name in names:
        require(name in AXES, f"--keep: unknown part {name!r}. {suggest(name, AXES)}")
    numbers = [layers] if isinstance(layers, int) else list(layers or ())
    valid = all(isinstance(number, int) and number >= 0 for number in numbers) and max(numbers, default=1) > 0
    require(valid, f"--layers: expected numbers of hidden states, the highest 1 or more, found {layers}.")
    return Constraints(tuple(axis for axis in AXES if axis in names), tuple(sorted(set(numbers))), bool(stock))


def budget_values(budgets: Mapping[str, Amounts], default: float | None) -> tuple[str | None, list[float | str]]:
    """The one budget flag that was given and its values; else the `default` sparsity."""
    given = {name: value for name, value in budgets.items() if value is not None}
    require(len(given) <= 1, f"Give one budget, not {' and '.join(f'--{name}' for name in given)}.")
    if not given:
        return (None, [0.0]) if default is None else ("sparsity", [default])
    ((name, value),) = given.items()
    values: list[float | str] = list(value) if isinstance(value, list | tuple) else [value]  # type: ignore[list-item]
    require(bool(values), f"--{name} needs a value.")
    if name in EXAMPLES:
        values = [_number(name, each) for each in values]
    return name, list(dict.fromkeys(values))


def _number(flag: str, value: float | str) -> float:
    try:
        number = float(str(value).removesuffix("%") if flag == "max_loss" else value)
    except (TypeError, ValueError):
        raise UserError(f"--{flag}: expected a number such as {EXAMPLES[flag]}, found {value!r}.") from None
    is_valid = flag != "max_loss" or 0 < number < 100
    require(is_valid, f"--max_loss: expected points above 0 and below 100, such as 1, found {value}.")
    return number


def make_targets(root: Path, flag: str | None, values: list[float | str], repository: str | None) -> tuple[Target, ...]:
    """Several budgets get a subfolder and a repository each."""
    if len(values) == 1:
        targets = [Target(flag, values[0], RunFolder(root), repository)]
    else:
        names = [f"{flag}-{value}".removesuffix(".0") for value in values]
        for name in foreign_files(root, set(names)):
            is_a_run = (root / name / "run").is_dir()
            require(is_a_run, f"{root} already holds other files, such as {name}. Choose another --output_dir.")
        targets = [Target(flag, value, RunFolder(root / name)) for value, name in zip(values, names)]
        if repository:
            targets = [replace(target, repository=f"{repository}-{name}") for target, name in zip(targets, names)]
    for target in targets:
        target.folder.require_usable()
    return tuple(targets)


def recipe_of_runs(source: RecipeSource, recipe: Recipe, targets: Sequence[Target]) -> Recipe:
    """A packaged recipe may change between releases. A run that another release began keeps the one it had."""
    if isinstance(source, Mapping) or packaged_name(source) is None:
        return recipe
    for target in targets:
        state = target.folder.stored_state()
        if state is not None and state.get("release") != __version__:
            stored = load_recipe(state["settings"]["recipe"])
            if stored.name == recipe.name:
                return stored
    return recipe


def streaming_hours(minutes: float | None, device: str | torch.device | None, targets: Sequence[Target]) -> float:
    """As much of a stream as the time can use. A run that has begun keeps what it took."""
    most = DataOptions.streaming_hours
    for target in targets:
        if (state := target.folder.stored_state()) is not None:
            return float(state["settings"].get("streamed_hours", most))
    rate = STREAMED_HOURS_A_MINUTE["cpu" if pick_device(device).type == "cpu" else "other"]
    return most if minutes is None else min(max(rate * minutes, MIN_STREAMED_HOURS), most)
