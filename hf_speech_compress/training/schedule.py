"""How far training has come, by steps or by the clock, as all ranks see it."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from transformers import TrainingArguments, get_scheduler

from ..clock import Clock

ENDLESS = 10**9  # max_steps of a run that only the clock bounds
MAX_HURRY = 25.0
RESOLUTION = 10**6


class Schedule:
    """Training's progress from 0 to 1: by its steps or by its time limit, whichever is further.

    Attributes:
        elapsed: The seconds of training that the ranks last agreed on. `clock` is this rank's own.
        wind_down: A step, the progress at it, and the steps in which the rest of the schedule is then run through.
    """

    def __init__(self, max_steps: int, max_minutes: float | None) -> None:
        self.max_steps = max_steps
        self.clock = Clock(math.inf if max_minutes is None else 60 * max_minutes)
        self.elapsed = 0.0
        self.wind_down: list[float] | None = None

    def start(self, elapsed: float) -> None:
        self.elapsed = elapsed
        self.clock = Clock(self.clock.limit, elapsed)

    def progress(self, steps: float) -> float:
        by_time = self.elapsed / max(self.clock.limit, 1e-9)
        first, before, length = self.wind_down or (0, 0.0, math.inf)
        return min(1.0, max(steps / self.max_steps, by_time, before + (1 - before) * (steps - first) / length))

    def hurry(self, least_steps: int, steps: int) -> float:
        """How many times shorter than `least_steps` the run will be, at the pace so far; at least 1."""
        expected = (steps + 1) / max(self.progress(steps + 1), 1e-12)
        return min(max(least_steps / expected, 1.0), MAX_HURRY)


def rate_schedule(args: TrainingArguments, schedule: Schedule) -> Callable[[int], float]:
    """The stock schedule that `args` names, stretched over the schedule's progress."""
    in_steps = args.warmup_steps >= 1
    warmup = min(args.warmup_steps / schedule.max_steps if in_steps else args.warmup_steps, 1.0)
    scheduler = get_scheduler(
        args.lr_scheduler_type,
        torch.optim.SGD([torch.zeros(())], lr=args.learning_rate),
        round(warmup * RESOLUTION),
        RESOLUTION,
        args.lr_scheduler_kwargs,
    )
    curve = scheduler.lr_lambdas[0]

    def factor(step: int) -> float:
        # A step's midpoint, so that neither the first step nor the last has a rate of zero.
        value = float(curve(schedule.progress(step + 0.5) * RESOLUTION))
        return min(value, (step + 0.5) / args.warmup_steps) if in_steps and step < args.warmup_steps else value

    return factor
