"""From the user's flags and a recipe's stage to `DistillPruneArguments`."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from transformers.integrations import get_available_reporting_integrations

from ..devices import PRECISIONS, fastest_precision, pick_device
from ..errors import UserError, first_line, suggest
from ..log import logger
from ..modeling.configuration_compact import CompactConfig
from ..options import require
from ..recipes.schema import Recipe
from ..report.schema import Option
from ..stages.stage import Job
from ..stages.train import Train
from ..training.arguments import DistillPruneArguments
from ..training.clock import ENDLESS
from .flags import with_implied
from .memory import default_batch

MIN_HALF_PRECISION_CPU_WIDTH = 512
SEED_STEP = 1_000_003
_WITHOUT_EFFECT_ON_WEIGHTS = (
    *("log", "save_", "eval_", "hub_", "ddp_", "dataloader_", "report_to", "run_name", "project", "trackio"),
    *("disable_tqdm", "local_rank", "do_", "resume_from_checkpoint"),
)


class Settings:
    """Attributes:
    base: The arguments that all stages share. Making them joins the other processes, if there are any.
    """

    def __init__(
        self,
        flags: Mapping[str, Any],
        precision: str | None,
        named_device: str | torch.device | None,
        recipe: Recipe,
        teacher: CompactConfig,
    ) -> None:
        self.flags, self.recipe = with_implied(flags), recipe
        device = pick_device(named_device or ("cpu" if flags.get("use_cpu") else None))
        require(device.type == "cpu" or not flags.get("use_cpu"), f"--use_cpu and --device {device} do not agree.")
        # With several processes, the launcher gives each its own device.
        self._device = device if named_device and int(os.environ.get("WORLD_SIZE", 1)) == 1 else None
        self.precision = precision or self._default_precision(device, teacher)
        require(self.precision in PRECISIONS, f"Unknown precision {precision!r}. {suggest(self.precision, PRECISIONS)}")
        self._shared = {
            **{"use_cpu": device.type == "cpu", "max_clip_seconds": recipe.max_clip_seconds, **self.flags},
            **{"bf16": self.precision == "bf16", "fp16": self.precision == "fp16"},
        }
        self.base = self._arguments({"output_dir": "unused"})
        for name in self.base.report_to:
            installed = ["none", *get_available_reporting_integrations()]
            require(name in installed, f"--report_to: {name!r} is unknown or not installed. {suggest(name, installed)}")
        if "seconds_per_batch" not in flags:
            seconds, passes = default_batch(teacher, recipe, self.base.device, self.base.world_size)
            self._shared = {"seconds_per_batch": seconds, "gradient_accumulation_steps": passes, **self._shared}
            self.base = self._arguments({"output_dir": "unused"})
        elif "gradient_accumulation_steps" not in flags:
            self._say_if_the_step_shrinks()

    def _say_if_the_step_shrinks(self) -> None:
        step, wanted = self.base.seconds_per_batch * self.base.world_size, self.recipe.seconds_per_step
        if wanted / step >= 1.5:
            logger.info(
                f"A step holds {step:g} s of audio, and the recipe's holds {wanted:g} s. "
                f"For that, add --gradient_accumulation_steps {round(wanted / step)}."
            )

    def _default_precision(self, device: torch.device, teacher: CompactConfig) -> str:
        if "bf16" in self.flags or "fp16" in self.flags:
            return next((name for name in ("bf16", "fp16") if self.flags.get(name)), "fp32")
        if (configured := os.environ.get("ACCELERATE_MIXED_PRECISION")) in ("bf16", "fp16"):
            return str(configured)
        small = device.type == "cpu" and teacher.hidden_size < MIN_HALF_PRECISION_CPU_WIDTH
        return "fp32" if small else fastest_precision(device)

    def _arguments(self, defaults: Mapping[str, object], **fixed: object) -> DistillPruneArguments:
        try:
            fields: dict[str, Any] = {**defaults, **self._shared, **fixed}
            arguments = DistillPruneArguments(**fields).on(self._device)
        except (ValueError, TypeError, ImportError) as error:
            raise UserError(f"The training options do not work: {first_line(error)}") from None
        if self.precision == "fp32":  # the stock arguments would take half precision from an Accelerate config
            arguments.mixed_precision = "no"
        return arguments

    def that_shape_the_result(self) -> dict[str, Option]:
        """As JSON values. Tokens are not among them."""
        kept = {name: value for name, value in self.flags.items() if not name.startswith(_WITHOUT_EFFECT_ON_WEIGHTS)}
        return {name: value if isinstance(value, int | float | None) else str(value) for name, value in kept.items()}

    def learning_rate(self, stage: Train, width: int) -> float:
        """--learning_rate sets the first training stage's rate, and scales the others with it."""
        if "learning_rate" not in self.flags:
            ratio = (stage.rate_width or width) / width
            return stage.learning_rate * min(ratio, float(ratio**stage.rate_power))
        first = next(other.training for other in self.recipe.stages if other.training)
        return float(self.flags["learning_rate"] * stage.learning_rate / first.learning_rate)

    def for_job(self, stage: Train, job: Job, width: int, folder: Path) -> DistillPruneArguments:
        defaults: dict[str, object] = {
            "warmup_steps": stage.warmup,
            "lr_scheduler_type": stage.schedule,
            "teacher_cache_gb": stage.teacher_cache_gb,
            "batch_repeats": stage.batch_repeats,
            "ease_in_hours": stage.ease_in_hours,
            "logging_steps": 20 if job.steps == ENDLESS else min(50, max(1, job.steps // 40)),
        }
        optimiser = {"weight_decay": stage.weight_decay, "max_grad_norm": stage.max_grad_norm}
        defaults.update(optimiser, adam_beta1=stage.betas[0], adam_beta2=stage.betas[1], adam_epsilon=stage.epsilon)
        if stage.whiten and not {"optim", "weight_decay"} & set(self.flags):  # those flags ask for a stock optimiser
            defaults.update(whiten=True, find_rate=stage.find_rate and "learning_rate" not in self.flags)
        if stage.gates:
            defaults.update(gate_learning_rate=stage.gates.learning_rate, target_ramp=stage.gates.ramp)
            defaults["least_gate_steps"] = 0 if "gate_learning_rate" in self.flags else stage.gates.least_steps
        # With one seed for all jobs, each would train on the same first batches.
        seeds = {name: getattr(self.base, name) for name in ("seed", "data_seed")}
        seeds = {name: (seed + SEED_STEP * job.turn) % 2**32 for name, seed in seeds.items() if seed is not None}
        rate = self.learning_rate(stage, width)
        return self._arguments(
            defaults, output_dir=str(folder), max_steps=max(job.steps, 1), learning_rate=rate, **seeds
        )
