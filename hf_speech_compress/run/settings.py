"""From the user's flags and a recipe's stage to `DistillPruneArguments`."""

from __future__ import annotations

import dataclasses
import math
from pathlib import Path
from typing import Any

import numpy as np
import torch
from transformers.integrations import get_available_reporting_integrations

from ..checkpoints.speech_model import SAMPLING_RATE
from ..devices import PRECISIONS, fastest_precision, pick_device
from ..errors import UserError, first_line, suggest
from ..modeling.configuration_compact import CompactConfig
from ..options import require
from ..pruning.cost import parameter_cost
from ..pruning.groups import widths
from ..recipes.schema import Prune, Recipe, Train
from ..training.arguments import DistillPruneArguments
from ..training.clock import ENDLESS
from .jobs import Job

GPU_BYTES = 12e9  # of a 16 GB card; the rest is for the context, workspaces and fragmentation
CPU_SECONDS_PER_STEP = 16.0
MIN_HALF_PRECISION_CPU_WIDTH = 512
SEED_STEP = 1_000_003
FLAGS = tuple(field.name for field in dataclasses.fields(DistillPruneArguments) if field.init)
MEMORY_FLAGS = (
    "seconds_per_batch",
    "gradient_accumulation_steps",
    "activation_checkpointing",
    "gradient_checkpointing",
)
_WITHOUT_EFFECT_ON_WEIGHTS = (
    *("log", "save_", "eval_", "hub_", "ddp_", "dataloader_", "report_to", "run_name", "project", "trackio"),
    *("disable_tqdm", "local_rank", "do_", "resume_from_checkpoint"),
)
_REPLACED = {
    "per_device_train_batch_size": "--seconds_per_batch",
    "per_device_eval_batch_size": "--seconds_per_batch",
    "auto_find_batch_size": "--seconds_per_batch",
    "num_train_epochs": "--max_steps or --max_minutes",
    "resume_from_checkpoint": "the same command again, which resumes by itself",
    "load_best_model_at_end": "the last state, which is the one that meets the budget",
    "save_only_model": "the full state, which resuming needs",
}


def activation_bytes(config: CompactConfig, clip_seconds: float) -> float:
    """An upper estimate of a training step's memory for each second of audio, in fp32."""
    rates = SAMPLING_RATE / np.cumprod(config.conv_stride)
    front_end = float(rates @ np.array(config.conv_dim)) * (5 if config.feat_extract_norm == "layer" else 3.5)
    maps = 4 * config.num_attention_heads * rates[-1] * clip_seconds  # SDPA stores them when it has no fused kernel
    layer = 20 * config.hidden_size + 4 * config.intermediate_size + maps
    return 4 * (front_end + float(rates[-1]) * config.num_hidden_layers * layer)


def default_batch(config: CompactConfig, recipe: Recipe, device: torch.device, processes: int) -> tuple[float, int]:
    """Seconds of audio in one pass on one device, and the passes that make up the recipe's step."""
    if device.type == "cpu":
        return min(recipe.seconds_per_step, CPU_SECONDS_PER_STEP), 1
    # The teacher, the student, its sliced weights, its gradients and Adam's two moments.
    weights = 6 * 4 * parameter_cost(config)(widths(config))
    fitting = max(4.0, (GPU_BYTES - weights) / activation_bytes(config, recipe.max_clip_seconds))
    wanted = max(recipe.seconds_per_step / processes, min(recipe.seconds_per_step, recipe.max_clip_seconds))
    passes = math.ceil(wanted / fitting)
    return wanted / passes, passes


def check_flags(flags: dict[str, Any], others: tuple[str, ...]) -> None:
    for name, value in flags.items():
        require(name in FLAGS, f"Unknown option {name!r}. {suggest(name, (*FLAGS, *others))}")
        require(name not in _REPLACED or not value, f"--{name} does not apply here. Use {_REPLACED.get(name)}.")
    least = {"seconds_per_batch": 0.25, "max_clip_seconds": 0.25, "gradient_accumulation_steps": 1, "batch_repeats": 1}
    for name in (*least, "learning_rate", "gate_learning_rate", "teacher_cache_gb", "save_minutes", "seed"):
        value, bound = flags.get(name, 1), least.get(name, 0)
        require(bound <= value < math.inf, f"--{name}: expected {bound} or more, found {value}.")


class Settings:
    """Attributes:
    base: The arguments that all stages share. Making them joins the other processes, if there are any.
    """

    def __init__(self, flags: dict[str, Any], precision: str | None, recipe: Recipe, teacher: CompactConfig) -> None:
        self.flags, self.recipe = flags, recipe
        device = torch.device("cpu") if flags.get("use_cpu") else pick_device()
        self.precision = precision or self._default_precision(device, teacher)
        require(self.precision in PRECISIONS, f"Unknown precision {precision!r}. {suggest(self.precision, PRECISIONS)}")
        self._shared = {
            **{"use_cpu": device.type == "cpu", "max_clip_seconds": recipe.max_clip_seconds, **flags},
            **{"bf16": self.precision == "bf16", "fp16": self.precision == "fp16"},
        }
        self.base = self._arguments({"output_dir": "unused"})
        for name in self.base.report_to:
            installed = ["none", *get_available_reporting_integrations()]
            require(name in installed, f"--report_to: {name!r} is unknown or not installed. {suggest(name, installed)}")
        if "seconds_per_batch" not in flags:
            seconds, passes = default_batch(teacher, recipe, device, self.base.world_size)
            self._shared = {"seconds_per_batch": seconds, "gradient_accumulation_steps": passes, **self._shared}
            self.base = self._arguments({"output_dir": "unused"})

    def _default_precision(self, device: torch.device, teacher: CompactConfig) -> str:
        if "bf16" in self.flags or "fp16" in self.flags:
            return next((name for name in ("bf16", "fp16") if self.flags.get(name)), "fp32")
        small = device.type == "cpu" and teacher.hidden_size < MIN_HALF_PRECISION_CPU_WIDTH
        return "fp32" if small else fastest_precision(device)

    def _arguments(self, defaults: dict[str, Any], **fixed: Any) -> DistillPruneArguments:
        try:
            return DistillPruneArguments(**{**defaults, **self._shared, **fixed})
        except (ValueError, TypeError, ImportError) as error:
            raise UserError(f"The training options do not work: {first_line(error)}") from None

    def that_shape_the_result(self) -> dict[str, Any]:
        """As JSON values. Tokens are not among them."""
        kept = {name: value for name, value in self.flags.items() if not name.startswith(_WITHOUT_EFFECT_ON_WEIGHTS)}
        return {name: value if isinstance(value, int | float | None) else str(value) for name, value in kept.items()}

    def learning_rate(self, stage: Train, width: int) -> float:
        """--learning_rate sets the first training stage's rate, and scales the others with it."""
        if "learning_rate" not in self.flags:
            return stage.learning_rate * (stage.rate_width or width) / width
        stages = (other.recovery if isinstance(other, Prune) else other for other in self.recipe.stages)
        first = next(other for other in stages if isinstance(other, Train))
        return float(self.flags["learning_rate"] * stage.learning_rate / first.learning_rate)

    def for_job(self, stage: Train, job: Job, width: int, folder: Path) -> DistillPruneArguments:
        defaults = {
            "warmup_steps": stage.warmup,
            "lr_scheduler_type": stage.schedule,
            "teacher_cache_gb": stage.teacher_cache_gb,
            "batch_repeats": stage.batch_repeats,
            "logging_steps": 20 if job.steps == ENDLESS else min(50, max(1, job.steps // 40)),
        }
        if stage.gates:
            defaults.update(gate_learning_rate=stage.gates.learning_rate, target_ramp=stage.gates.ramp)
        # With one seed for all jobs, each would train on the same first batches.
        seeds = {name: getattr(self.base, name) for name in ("seed", "data_seed")}
        seeds = {name: (seed + SEED_STEP * job.turn) % 2**32 for name, seed in seeds.items() if seed is not None}
        rate = self.learning_rate(stage, width)
        return self._arguments(
            defaults, output_dir=str(folder), max_steps=max(job.steps, 1), learning_rate=rate, **seeds
        )
