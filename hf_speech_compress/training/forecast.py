"""How long training will take: before it begins, and from its first steps."""

from __future__ import annotations

import copy
import math
import time
from datetime import timedelta

import torch
from transformers import TrainerCallback, TrainerControl, TrainerState, TrainingArguments

from ..devices import autocast, explain_out_of_memory
from ..log import logger
from ..modeling.compact_backbone import CompactBackbone
from ..modeling.configuration_compact import SAMPLING_RATE
from ..numerics.strided_conv import fast_conv_backward
from .arguments import DistillPruneArguments
from .schedule import Schedule

WARM_UP_STEPS = 1
TIMED_STEPS = 16
ENOUGH_SECONDS = 20.0
SLOW_PASS_SECONDS = 3.0  # no warm-up explains so much


def time_training_pass(teacher: CompactBackbone, args: DistillPruneArguments, precision: str) -> float:
    """Time the teacher's pass and a like student's forward and backward pass, on a batch of training's size."""
    student = copy.deepcopy(teacher).requires_grad_()
    clip_seconds = min(args.max_clip_seconds, args.seconds_per_batch)
    shape = (max(1, round(args.seconds_per_batch / clip_seconds)), round(clip_seconds * SAMPLING_RATE))
    audio = torch.randn(shape, generator=torch.Generator().manual_seed(0)).to(teacher.device)
    seconds = math.inf
    for _ in range(2):  # the first pass also loads kernels
        began = time.perf_counter()
        with explain_out_of_memory(args.seconds_per_batch), fast_conv_backward(student):
            with autocast(audio.device, precision):
                with torch.no_grad():
                    wanted = teacher.encode(audio).last
                loss = (student.encode(audio).last - wanted).square().mean()
            loss.backward()
        loss.item()  # waits for the device
        seconds = min(seconds, time.perf_counter() - began)
        if audio.device.type == "cpu" and seconds > SLOW_PASS_SECONDS:
            break
    return seconds


class Forecast(TrainerCallback):
    """Says once, from the first steps, how long the rest will take.

    Args:
        later_steps: Of the stages after this one.
    """

    def __init__(self, schedule: Schedule, later_steps: int) -> None:
        self.schedule = schedule
        self.later_steps = later_steps
        self.seen = 0
        self.began = 0.0
        self.has_spoken = False

    def on_step_end(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kwargs: object
    ) -> None:
        self.seen += 1
        timed = self.seen - WARM_UP_STEPS
        seconds = self.schedule.elapsed - self.began
        if not timed:
            self.began = self.schedule.elapsed
        elif not self.has_spoken and (timed >= TIMED_STEPS or seconds >= ENOUGH_SECONDS):
            self.has_spoken = True
            steps = args.max_steps - state.global_step + self.later_steps
            left = timedelta(seconds=round(steps * seconds / timed))
            logger.info(
                "A step takes %.2g s, so the %s steps that are left take about %s.", seconds / timed, f"{steps:,}", left
            )
