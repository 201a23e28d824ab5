"""Telling the user early what a run will take."""

from __future__ import annotations

import math
import shutil
from datetime import timedelta

from transformers import TrainerCallback, TrainerControl, TrainerState, TrainingArguments

from ..evaluation.measures import Scale
from ..log import logger
from ..recipes.schema import Train
from ..training.clock import Clock
from .memory import activation_bytes, state_bytes, weight_bytes
from .plan import Plan, Setup

HOW_TO_BOUND = "No bound is set: --max_minutes 30 or --max_steps 2000 sets one, also when you resume."
REPAIRABLE = ((20, 0.6), (math.inf, 0.85))  # up to these hours of audio, a generous guess at the share
WARM_UP_STEPS, TIMED_STEPS, ENOUGH_SECONDS = 1, 16, 20.0


def announce(setup: Setup, plan: Plan) -> None:
    request, args, config = setup.request, setup.settings.base, setup.teacher.encoder.config
    logger.info(
        f"A step: {args.seconds_per_batch:.4g} s of audio x {args.gradient_accumulation_steps} passes x "
        f"{args.world_size} devices ({args.device.type}, {setup.settings.precision})."
    )
    steps = sum(job.steps for job in plan.jobs)
    training = f"{steps:,} steps"
    if request.max_minutes is not None:
        training = f"{request.max_minutes:g} minutes" + ("" if request.max_steps is None else f" or {training}")
    clip = min(args.max_clip_seconds, args.seconds_per_batch)
    memory = state_bytes(config) + args.seconds_per_batch * activation_bytes(config, clip)
    cache = max(
        [args.teacher_cache_gb, *(job.stage.teacher_cache_gb for job in plan.jobs if isinstance(job.stage, Train))]
    )
    disk = 8 * weight_bytes(config)  # two training states with Adam's moments, a stage's model, and the result
    logger.info(
        f"The run: {training}. Expect at most {memory / 1e9:.2g} GB of memory for training"
        + (f", {cache:g} GB for cached targets," if cache else "")
        + f" and {disk / 1e9:.2g} GB of disk."
    )
    if (free := shutil.disk_usage(plan.target.folder.output_dir).free) < disk:
        logger.warning("Warning: only %.2g GB of disk are free.", free / 1e9)
    if steps and request.max_minutes is None and request.max_steps is None:
        logger.info(HOW_TO_BOUND)


def warn_if_hopeless(difference: float, scale: Scale, hours: float) -> None:
    """From the one-shot student's difference to the teacher, and the hours of audio that training will hear."""
    repairable = next(share for most, share in REPAIRABLE if hours <= most)
    if difference * (1 - repairable) > scale.fair:
        logger.warning(
            "Warning: before training, the student is %.0f points off (%s). The time allowed is very unlikely to "
            "repair that. Give a larger budget, or let --max_loss %g choose one.",
            *(difference, scale.name, scale.good),
        )


class Forecast(TrainerCallback):
    """Says once, from the first steps, how long the rest will take.

    Args:
        later_steps: Of the stages after this one.
    """

    def __init__(self, clock: Clock, later_steps: int) -> None:
        self.clock, self.later_steps = clock, later_steps
        self.seen, self.began, self.has_spoken = 0, 0.0, False

    def on_step_end(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kwargs: object
    ) -> None:
        self.seen += 1
        timed, seconds = self.seen - WARM_UP_STEPS, self.clock.elapsed - self.began
        if not timed:
            self.began = self.clock.elapsed
        elif not self.has_spoken and (timed >= TIMED_STEPS or seconds >= ENOUGH_SECONDS):
            self.has_spoken, steps = True, args.max_steps - state.global_step + self.later_steps
            left = timedelta(seconds=round(steps * seconds / timed))
            logger.info(
                "A step takes %.2g s, so the %s steps that are left take about %s.", seconds / timed, f"{steps:,}", left
            )
