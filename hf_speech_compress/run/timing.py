"""Splitting --max_minutes over calibration, training and the closing measurements."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence

import torch

from ..checkpoints.families import count_parameters
from ..checkpoints.processor import SAMPLING_RATE
from ..data.batches import HELD_OUT_SECONDS
from ..devices import device_of, time_in_turn
from ..modeling.compact_backbone import CompactBackbone
from ..recipes.schema import Prune
from ..training import ranks
from .jobs import Job

CALIBRATION_SHARE, MEASURING_SHARE = 0.3, 0.02
PASSES_IN_CALIBRATION = 12  # what one-shot scoring and refitting cost, in passes of the teacher
FIXED_CLOSING_SECONDS = 7.0  # timing, the card's pictures, and leaving Python
PROBE_SECONDS = 2


class TimePlan:
    """Without a limit, nothing here bounds anything, and no result depends on the clock."""

    def __init__(self, began: float, minutes: float | None, teacher: CompactBackbone, jobs: Sequence[Job]) -> None:
        self.calibrations = sum(isinstance(job.stage, Prune) for job in jobs)
        self.began, self.limit = began, math.inf if minutes is None else 60 * minutes
        self.pass_seconds = 0.0  # the teacher's time for a second of audio
        self.saving_seconds = count_parameters(teacher) / 2e7
        if minutes is not None:
            audio = torch.zeros(1, PROBE_SECONDS * SAMPLING_RATE, device=device_of(teacher))
            with torch.no_grad():
                seconds = time_in_turn({0: lambda: teacher(audio)}, audio.device, rounds=2)[0]
            self.pass_seconds = ranks.largest(seconds / PROBE_SECONDS)[0]

    def add_earlier(self, seconds: float) -> None:
        """Count time that was spent before an interruption."""
        self.began -= seconds

    def used(self) -> float:
        return time.monotonic() - self.began

    def held_out_seconds(self) -> float:
        return min(HELD_OUT_SECONDS, max(10.0, MEASURING_SHARE * self.limit / max(self.pass_seconds, 1e-9)))

    def calibration_seconds(self) -> float:
        """The most audio that each calibration may read."""
        cost = PASSES_IN_CALIBRATION * max(self.pass_seconds, 1e-9) * max(self.calibrations, 1)
        return max(10.0, CALIBRATION_SHARE * self.limit / cost)

    def training_seconds(self, share: float, step_audio: float) -> float:
        """This share of the time that is left for training, whose last step may run over."""
        audio = 5 * self.held_out_seconds() + 60 + 4 * step_audio
        closing = FIXED_CLOSING_SECONDS + self.saving_seconds + self.pass_seconds * audio
        return max(0.0, share * (self.limit - ranks.largest(self.used())[0] - closing))
