"""Each flag of `compress`, once. The parser, a run's identity and "Try next" are derived from these fields.

It does not import torch, so that `--help` is instant.
"""

from __future__ import annotations

import math
import os
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

from ..errors import UserError, suggest
from ..options import require
from ..report.schema import AXES, Option

if TYPE_CHECKING:
    import torch

    from ..checkpoints.loading import ModelSource, ProcessorSource
    from ..data.sources import Data

Amounts = float | str | Sequence[float | str] | None
GOOD = "good"  # as a value of max_loss: whatever the verdict `good` allows
PRECISIONS = ("fp32", "bf16", "fp16")
RUNTIMES = ("onnx", "openvino")
LEAST = {"max_steps": 0, "timing_threads": 1, "timing_seconds": 0.1, "timing_batch_size": 1}

# The groups of --help, in order.
COMMON = "most runs need only these"
BUDGET = "budget: one kind; several values give a checkpoint each (default: the recipe's, for fast --max_loss good)"
MODELS = "the teacher and the student"
DATA = "data"
HUB = "Hub"
TIMING = "what speed is measured on"
TRAINING = "training"
MANY: dict[str, Any] = {"action": "extend", "nargs": "+"}


def flag(group: str, help: str, default: object = None, *, is_option: bool = False, **argument: object) -> Any:
    """Declare a field of the config that is also a flag of the command.

    Args:
        is_option: It shapes the result by its own value, so the report and the run's identity hold that.
        argument: For `add_argument`. With `type=bool` the flag is a switch.
    """
    return field(default=default, metadata={"group": group, "is_option": is_option, "add": {"help": help, **argument}})


def option(group: str, help: str, default: object = None, **argument: Any) -> Any:
    return flag(group, help, default, is_option=True, **argument)


@dataclass
class CompressionConfig:
    """The flags of `hf-speech-compress compress`, whose `--help` describes each.

    In Python, `teacher` and `student` may also be models, `data` a dataset or a list of arrays, `recipe` a mapping, and
    `processor` an object.

    Attributes:
        training_args: Any further fields of `DistillPruneArguments`, such as `report_to`.
    """

    teacher: ModelSource | None = flag(COMMON, "a Hub id or a folder", metavar="T")
    data: Data | None = flag(COMMON, "a folder, manifest or Hub dataset; no labels needed", metavar="D", **MANY)
    output_dir: str | os.PathLike[str] = flag(COMMON, "becomes the finished checkpoint", metavar="OUT")
    int8: bool = option(COMMON, "also write OUT/export in int8, and time and evaluate that file", False, type=bool)
    max_minutes: float | None = option(COMMON, "a ceiling on the whole run", type=float, metavar="M")

    max_loss: Amounts = flag(BUDGET, "the fastest student that loses at most so many points", metavar="1", **MANY)
    sparsity: Amounts = flag(BUDGET, "1 - student parameters / teacher parameters", metavar="0.3", **MANY)
    params: Amounts = flag(BUDGET, "parameters of the encoder", metavar="60M", **MANY)
    macs: Amounts = flag(BUDGET, "multiply-accumulates a second of audio", metavar="3.5G", **MANY)
    speedup: Amounts = flag(BUDGET, "times the teacher's speed, as measured", metavar="2", **MANY)

    recipe: str | os.PathLike[str] | Mapping[str, object] = flag(MODELS, "from `recipes`, or a YAML file", "fast")
    runtime: str | None = option(MODELS, "export for it, and time and evaluate that (--int8: onnx)", choices=RUNTIMES)
    keep: str | Sequence[str] = option(
        MODELS, "as in the teacher: front_end, frame_rate, width, rank", (), metavar="PART", **MANY
    )
    layers: int | Sequence[int] = option(MODELS, "only these hidden states matter", (), type=int, metavar="N", **MANY)
    codebook: str | os.PathLike[str] | None = flag(
        MODELS, "your centroids for one --layers, to measure the loss in", metavar="F.npy"
    )
    stock: bool = option(MODELS, "a student that the stock class loads, with no remote code", False, type=bool)
    student: ModelSource | None = flag(MODELS, "start from it; without a budget it keeps its size", metavar="DIR")
    target_lang: str | None = option(MODELS, "an MMS teacher's language", metavar="CODE")
    processor: ProcessorSource | None = flag(MODELS, "a Hub id or a folder with the tokenizer", metavar="P")

    eval_data: Data | None = flag(DATA, "to evaluate on (default: dev, or held-out speakers)", metavar="D", **MANY)
    dataset_config: str | None = flag(DATA, "a Hub dataset's configuration", metavar="NAME")
    dataset_split: str | None = flag(DATA, "the split of --data (default: train)", metavar="NAME")
    eval_split: str | None = flag(DATA, "the split of --eval_data, or else of --data (default: dev)", metavar="NAME")
    audio_column: str | None = flag(DATA, "the column with the audio, if it has an unusual name", metavar="NAME")
    streaming: bool = flag(DATA, "stream a Hub dataset instead of downloading all of it", False, type=bool)
    streaming_hours: float | None = flag(DATA, "default: 100, or what the time can use", type=float, metavar="H")

    timing_device: str | torch.device | None = option(TIMING, "default: the one that trains", metavar="DEVICE")
    timing_threads: int | None = option(TIMING, "of a CPU (default: all)", type=int, metavar="N")
    timing_seconds: float | None = option(TIMING, "cut the audio to it (default: whole clips)", type=float, metavar="S")
    timing_batch_size: int | None = option(TIMING, "default: 1 on a CPU, else 160 s of audio", type=int, metavar="N")

    device: str | torch.device | None = flag(TRAINING, "such as cpu or cuda:0 (default: the best available)")
    precision: str | None = flag(TRAINING, "default: the fastest that the device has", choices=PRECISIONS)
    max_steps: int | None = option(TRAINING, "over the whole recipe; 0 means no training", type=int, metavar="N")
    seconds_per_batch: float | None = flag(TRAINING, "audio in one pass on one device", type=float, metavar="S")
    learning_rate: float | None = flag(TRAINING, "of the first stage; the others scale", type=float, metavar="R")
    teacher_cache_gb: float | None = flag(TRAINING, "keep so much of the teacher's outputs", type=float, metavar="GB")
    save_minutes: float | None = flag(TRAINING, "save the state this often (default: 5)", type=float, metavar="M")
    seed: int | None = flag(TRAINING, "of the held-out speakers and of training (default: 42)", type=int)

    push_to_hub: bool = flag(HUB, "upload the finished checkpoint", False, type=bool)
    hub_model_id: str | None = flag(HUB, "such as your-name/small-hubert", metavar="ID")
    hub_private_repo: bool | None = flag(HUB, "upload only to a private repository", type=bool)
    hub_token: str | None = field(
        default=None, repr=False, metadata=flag(HUB, "default: HF_TOKEN, or `hf auth login`", metavar="TOKEN").metadata
    )

    training_args: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def from_keywords(cls, **keywords: Any) -> CompressionConfig:
        """Make a config. Keywords that are no field of it go into `training_args`."""
        settings = {each.name: keywords.pop(each.name) for each in fields(cls) if each.name in keywords}
        return cls(**{**settings, "training_args": {**settings.get("training_args", {}), **keywords}})

    def __post_init__(self) -> None:
        require(self.data is not None, "Give some audio with --data.")
        require(self.output_dir is not None, "Name a folder for the student with --output_dir.")
        require(
            bool(self.hub_model_id) or not self.push_to_hub, "--push_to_hub needs --hub_model_id, such as you/small."
        )
        require(self.student is None or self.teacher is not None, "--student needs the original --teacher.")
        for name, least in LEAST.items():
            value = getattr(self, name)
            require(value is None or least <= value < math.inf, f"--{name}: expected {least} or more, found {value}.")
        minutes = self.max_minutes
        require(minutes is None or 0 < minutes < math.inf, f"--max_minutes: expected above 0, found {minutes}.")
        self.runtime = self.runtime or ("onnx" if self.int8 else None)
        evaluators = self.runtime is not None or self.budget()[0] == "max_loss"
        require(not evaluators or self.teacher is not None, "--max_loss, --runtime and --int8 need a --teacher.")
        on_cpu = self.runtime is None or str(self.timing_device or "cpu") == "cpu"
        require(on_cpu, "An export runs on the CPU, so --runtime does not go with that --timing_device.")
        self.keep = self.kept_axes
        self.layers = self.wanted_layers

    @property
    def kept_axes(self) -> list[str]:
        names = [name.replace("-", "_") for name in ([self.keep] if isinstance(self.keep, str) else self.keep or ())]
        for name in names:
            require(name in AXES, f"--keep: unknown part {name!r}. {suggest(name, AXES)}")
        return [axis for axis in AXES if axis in names]

    @property
    def wanted_layers(self) -> list[int]:
        numbers = [self.layers] if isinstance(self.layers, int) else list(self.layers or ())
        valid = all(isinstance(number, int) and number >= 0 for number in numbers) and max(numbers, default=1) > 0
        require(valid, f"--layers: expected numbers of hidden states, the highest 1 or more, found {self.layers}.")
        return sorted(set(numbers))

    def budget(self) -> tuple[str | None, list[float | str]]:
        """The one budget flag that was given, and its values."""
        given = [name for name in names_in(BUDGET) if getattr(self, name) is not None]
        require(len(given) <= 1, f"Give one budget, not {' and '.join(f'--{name}' for name in given)}.")
        if not given:
            return None, []
        name = given[0]
        value = getattr(self, given[0])
        values = list(value) if isinstance(value, list | tuple) else [value]
        require(bool(values), f"--{name} needs a value.")
        return name, list(dict.fromkeys(budget_value(name, each) for each in values))

    def training_flags(self) -> dict[str, Any]:
        """The fields of `DistillPruneArguments` that were given."""
        names = set(names_in(TRAINING)) - {"device", "precision", "max_steps"}
        given = {name: getattr(self, name) for name in sorted(names) if getattr(self, name) is not None}
        return {**given, **self.training_args}

    def options(self) -> dict[str, Option]:
        """The options that were given, as JSON values."""
        values = {flag.name: getattr(self, flag.name) for flag in fields(self) if flag.metadata.get("is_option")}
        given = {name: value for name, value in values.items() if _is_given(value)}
        return {name: value if isinstance(value, int | float | list) else str(value) for name, value in given.items()}

    def command(self) -> str:
        """The command line for this config, without the token."""
        values = {flag.name: getattr(self, flag.name) for flag in fields(self) if flag.metadata and flag.repr}
        implied = [("recipe", "fast"), ("runtime", "onnx" if self.int8 else None)]
        given = {name: value for name, value in values.items() if _is_given(value) and (name, value) not in implied}
        words = ["hf-speech-compress", "compress"]
        for name, value in {**given, **self.training_args}.items():
            parts = value if isinstance(value, list | tuple) else [] if value is True else [value]
            words += [f"--{name}", *(f"{part:.12g}" if isinstance(part, float) else str(part) for part in parts)]
        return shlex.join(words)


def names_in(group: str) -> list[str]:
    return [flag.name for flag in fields(CompressionConfig) if flag.metadata.get("group") == group]


def _is_given(value: object) -> bool:
    return value is not None and value is not False and value != []


def budget_value(name: str, value: float | str) -> float | str:
    """Amounts such as 24M stay as they are written."""
    examples = {"sparsity": 0.3, "speedup": 2, "max_loss": 1}
    if name not in examples or (name, value) == ("max_loss", GOOD):
        return value
    try:
        number = float(str(value).removesuffix("%") if name == "max_loss" else value)
    except (TypeError, ValueError):
        raise UserError(f"--{name}: expected a number such as {examples[name]}, found {value!r}.") from None
    is_valid = name != "max_loss" or 0 < number < 100
    require(is_valid, f"--max_loss: expected points above 0 and below 100, such as 1, found {value}.")
    return number
