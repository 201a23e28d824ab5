"""Telling the user early how long training will take."""

from __future__ import annotations

from datetime import timedelta

from transformers import TrainerCallback, TrainerControl, TrainerState, TrainingArguments

from ..log import logger
from .clock import Clock

WARM_UP_STEPS, TIMED_STEPS, ENOUGH_SECONDS = 1, 16, 20.0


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
