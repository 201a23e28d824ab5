"""Which fields of `DistillPruneArguments` a run honours."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

from ..errors import suggest_flag
from ..log import logger
from ..options import require
from ..training.arguments import DistillPruneArguments
from .config import CompressionConfig

FLAGS = tuple(field.name for field in dataclasses.fields(DistillPruneArguments) if field.init)
REPLACED = {
    "per_device_train_batch_size": "--seconds_per_batch",
    "per_device_eval_batch_size": "--seconds_per_batch",
    "auto_find_batch_size": "--seconds_per_batch",
    "num_train_epochs": "--max_steps or --max_minutes",
    "resume_from_checkpoint": "the same command again, which resumes by itself",
    "load_best_model_at_end": "the last state, which is the one that meets the budget",
    "save_only_model": "the full state, which resuming needs",
}
# Any other flag draws a warning, and so does whatever a later Transformers adds.
HONOURED = """
    seconds_per_batch max_clip_seconds gate_learning_rate target_ramp task_weight teacher_cache_gb batch_repeats
    ease_in_hours whiten find_rate
    save_minutes learning_rate lr_scheduler_type lr_scheduler_kwargs warmup_steps optim optim_args weight_decay
    adam_beta1 adam_beta2 adam_epsilon gradient_accumulation_steps max_grad_norm bf16 fp16 tf32
    activation_checkpointing gradient_checkpointing torch_compile torch_compile_backend torch_compile_mode
    torch_empty_cache_steps logging_strategy logging_steps logging_first_step log_level log_level_replica
    log_on_each_node disable_tqdm report_to run_name project trackio_space_id trackio_bucket_id
    trackio_static_space_id eval_strategy eval_steps eval_delay eval_on_start save_strategy save_steps
    save_total_limit full_determinism seed data_seed use_cpu dataloader_num_workers ddp_bucket_cap_mb
    ddp_broadcast_buffers ddp_backend ddp_timeout fsdp deepspeed local_rank
"""
LEAST = {"seconds_per_batch": 0.25, "max_clip_seconds": 0.25, "gradient_accumulation_steps": 1, "batch_repeats": 1}
NOT_NEGATIVE = ("learning_rate", "gate_learning_rate", "teacher_cache_gb", "ease_in_hours", "save_minutes", "seed")


def check_flags(config: CompressionConfig) -> None:
    flags = config.training_flags()
    for name, value in flags.items():
        offered = [flag for flag in (*FLAGS, *vars(config)) if flag not in REPLACED]
        require(name in FLAGS, f"Unknown option {name!r}. {suggest_flag(name, offered)}")
        require(name not in REPLACED or not value, f"--{name} does not apply here. Use {REPLACED.get(name)}.")
        if name in (*LEAST, *NOT_NEGATIVE):
            bound = LEAST.get(name, 0)
            require(bound <= value < math.inf, f"--{name}: expected {bound} or more, found {value}.")
        if name not in HONOURED.split():
            logger.warning("Warning: --%s has no effect on compress.", name)
    for name in ("save_strategy", "eval_strategy", "logging_strategy"):
        if flags.get(name) in ("epoch", "best"):
            logger.warning("Warning: --%s %s has no effect: training has no epochs. Use steps.", name, flags[name])


def with_implied(flags: Mapping[str, Any]) -> dict[str, Any]:
    """--save_steps and --eval_steps switch their strategies on."""
    implied = {f"{kind}_strategy": "steps" for kind in ("save", "eval") if flags.get(f"{kind}_steps")}
    return {**implied, **flags}
