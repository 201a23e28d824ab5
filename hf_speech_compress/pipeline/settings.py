"""Turn the user's flags into `DistillPruneArguments`."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

import torch
from transformers.integrations import get_available_reporting_integrations

from ..devices import PRECISIONS, fastest_precision, pick_device
from ..errors import UserError, first_line, suggest
from ..log import logger
from ..modeling.configuration_compact import CompactConfig
from ..options import require
from ..report.schema import Option
from ..training.arguments import DistillPruneArguments
from .config import CompressionConfig
from .flags import with_implied
from .memory import default_batch

MIN_HALF_PRECISION_CPU_WIDTH = 512
WITHOUT_EFFECT_ON_WEIGHTS = (
    *("log", "save_", "eval_", "hub_", "ddp_", "dataloader_", "report_to", "run_name", "project", "trackio"),
    *("disable_tqdm", "local_rank", "do_", "resume_from_checkpoint"),
)


class Settings:
    """The device, the precision and the training arguments of one command.

    Attributes:
        base: The arguments that all stages share. Making them joins the other processes, if there are any.
    """

    def __init__(self, config: CompressionConfig, teacher: CompactConfig, step: float, clip: float) -> None:
        """Check the user's flags, and choose the device and the precision.

        Args:
            step, clip: The recipe's seconds of audio in a step, and in a clip at most.
        """
        self.flags = flags = with_implied(config.training_flags())
        precision = config.precision
        named_device = config.device
        device = pick_device(named_device or ("cpu" if flags.get("use_cpu") else None))
        require(device.type == "cpu" or not flags.get("use_cpu"), f"--use_cpu and --device {device} do not agree.")
        # With several processes, the launcher gives each its own device.
        self._device = device if named_device and int(os.environ.get("WORLD_SIZE", 1)) == 1 else None
        self.precision = precision or self._default_precision(device, teacher)
        require(self.precision in PRECISIONS, f"Unknown precision {precision!r}. {suggest(self.precision, PRECISIONS)}")
        self._shared = {
            **{"use_cpu": device.type == "cpu", "max_clip_seconds": clip, **self.flags},
            **{"bf16": self.precision == "bf16", "fp16": self.precision == "fp16"},
        }
        self.base = self.arguments({"output_dir": "unused"})
        for name in self.base.report_to:
            installed = ["none", *get_available_reporting_integrations()]
            require(name in installed, f"--report_to: {name!r} is unknown or not installed. {suggest(name, installed)}")
        if "seconds_per_batch" not in flags:
            seconds, passes = default_batch(teacher, step, clip, self.base.device, self.base.world_size)
            self._shared = {"seconds_per_batch": seconds, "gradient_accumulation_steps": passes, **self._shared}
            self.base = self.arguments({"output_dir": "unused"})
        elif "gradient_accumulation_steps" not in flags:
            self._say_if_the_step_shrinks(step)

    def _say_if_the_step_shrinks(self, wanted: float) -> None:
        step = self.base.seconds_per_batch * self.base.world_size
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

    def arguments(self, defaults: Mapping[str, object], **fixed: object) -> DistillPruneArguments:
        """The user's flags win over `defaults`, and `fixed` over those."""
        try:
            fields: dict[str, Any] = {**defaults, **self._shared, **fixed}
            arguments = DistillPruneArguments(**fields).on(self._device)
        except (ValueError, TypeError, ImportError) as error:
            raise UserError(f"The training options do not work: {first_line(error)}") from None
        if self.precision == "fp32":  # the stock arguments would take half precision from an Accelerate config
            arguments.mixed_precision = "no"
        return arguments

    def that_shape_the_result(self) -> dict[str, Option]:
        """The flags that a resumed run may not change, as JSON values. Tokens are not among them."""
        kept = {name: value for name, value in self.flags.items() if not name.startswith(WITHOUT_EFFECT_ON_WEIGHTS)}
        return {name: value if isinstance(value, int | float | None) else str(value) for name, value in kept.items()}
