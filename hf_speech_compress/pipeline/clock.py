"""The time budget: the pace so far, and what the time that is left can buy.

Costs are counted in passes of the teacher, whose pace is timed again before each decision.
"""

from __future__ import annotations

import math
import time
import timeit
from functools import partial

import torch

from .. import processes
from ..checkpoints.families import count_parameters
from ..devices import time_in_turn
from ..evaluation.profile import config_figures
from ..modeling.compact_backbone import CompactBackbone
from ..modeling.configuration_compact import SAMPLING_RATE
from .config import CompressionConfig

# Of a time limit. Until a refit has the audio that it wants, it gains more from a minute than training does.
CALIBRATION_SHARE, SHARE_FOR_WANTED_AUDIO, SHARE_WITHOUT_TRAINING = 0.25, 0.5, 0.65
SHARE_IN_SEARCH = 0.4  # a search must have time left for several sizes
MEASURING_PASSES, REFIT_PASSES, STUDENT_PASS, STEP_PASSES = 4.0, 2.5, 0.6, 3.0
SOLVING = 30.0  # multiply-adds for the cube of an FFN's width, in the eliminations and solves that no audio shortens
# In a search, a narrower interval buys more speed than the same time spent on calibration.
# Each kind of judging: its audio in seconds without a limit, the most, and the share of a limit for one pass.
JUDGING = {"test": (1800.0, 1800.0, 0.025), "search": (1800.0, 1800.0, 0.12), "proof": (1800.0, 1800.0, 0.15)}
JUDGING |= {"validation": (120.0, 240.0, 0.008), "similarity": (40.0, 120.0, 0.002), "harder": (120.0, 120.0, 0.005)}
MIN_SECONDS, PROBE_SECONDS = 10.0, 3
MOST_SLOWING = 2.0  # from one timing to the next: on shared cores, so short a probe suffers far more than the work
# Work in Python, in seconds on a free core: one that makes this many loops a second.
CLOSING_SECONDS, SHAPING_SECONDS, TRACING_SECONDS, TRACING_SECONDS_A_LAYER, LOOPS_A_SECOND = 6.0, 4.0, 10.0, 1.5, 4e7
EXPORT_AUDIO = 700.0  # int8 and the checks, as audio for the teacher


class Clock:
    """Attributes:
    limit: In seconds, for the checkpoint that is being made. Infinite without --max_minutes.
    pace: The teacher's time for a second of audio; 0 until `retime`.
    slowness: Of Python here and now, against a free core.
    calibrations, trains, searches: What the limit must cover.
    """

    def __init__(self, began: float, config: CompressionConfig, teacher: CompactBackbone, test_seconds: float) -> None:
        self.began, self.limit = began, 60 * (config.max_minutes or math.inf)
        self.teacher, self.test_seconds, self.exports = teacher, test_seconds, config.runtime is not None
        self.pace, self.slowness = 0.0, 1.0
        self.calibrations, self.trains, self.searches = 1, False, False
        self._end, self._has_begun = began + self.limit, False

    def begin(self, runs: int, earlier: float) -> None:
        """Give the next checkpoint its part of the time that `runs` share. It took `earlier` seconds before a stop."""
        began = time.monotonic() if self._has_begun else self.began
        self.began, self.limit = began - earlier, processes.smallest(max(self._end - began, 0.1) / runs)
        self._has_begun = True

    def add_earlier(self, seconds: float) -> None:
        self.began -= seconds

    def used(self) -> float:
        return time.monotonic() - self.began

    @property
    def is_limited(self) -> bool:
        return math.isfinite(self.limit)

    def retime(self, together: bool = True) -> None:
        """With `together`, every process must call it, and all get the slowest one's pace."""
        audio = torch.zeros(1, PROBE_SECONDS * SAMPLING_RATE, device=self.teacher.device)
        with torch.no_grad():
            pace = time_in_turn({0: partial(self.teacher, audio)}, audio.device, 3)[0] / PROBE_SECONDS
        pace = min(pace, MOST_SLOWING * self.pace) if self.pace else pace
        slowness = max(1.0, timeit.timeit("sum(range(100_000))", number=20) * LOOPS_A_SECOND / 2e6)
        self.pace, self.slowness = processes.largest(pace, slowness) if together else (pace, slowness)

    def follow_pace(self, together: bool = True) -> None:
        """Without a limit, no amount of audio depends on the clock."""
        if self.is_limited:
            self.retime(together)

    def _audio_in(self, seconds: float, passes: float) -> float:
        return max(MIN_SECONDS, seconds / passes / max(self.pace, 1e-9))

    def judging_seconds(self, kind: str) -> float:
        """Of audio."""
        usual, most, share = JUDGING["search" if kind == "test" and self.searches else kind]
        return min(most, self._audio_in(share * self.limit, 1)) if self.is_limited else usual

    def calibration_seconds(self, wanted: float = 0.0) -> float | None:
        """The most audio that each calibration may read; None without a limit. `wanted` goes before training."""
        if not self.is_limited:
            return None
        passes = (MEASURING_PASSES + REFIT_PASSES * (not self.searches)) * max(self.calibrations, 1)
        share = CALIBRATION_SHARE if self.trains else SHARE_WITHOUT_TRAINING
        share = max(share, min(wanted * passes * self.pace / self.limit, SHARE_FOR_WANTED_AUDIO))
        return self._audio_in(
            (SHARE_IN_SEARCH if self.searches else share) * (self.limit - self.least_seconds()), passes
        )

    def refit_seconds(self) -> float:
        """The audio that a refit can still afford. Every process must call it."""
        if not self.is_limited:
            return math.inf
        self.retime()
        left = self.limit - processes.largest(self.used())[0] - self.closing_seconds() - self._solving_seconds() / 2
        return self._audio_in(left, REFIT_PASSES) * processes.sharers()

    def _solving_seconds(self) -> float:
        config = self.teacher.config
        macs = SOLVING * sum(size**3 for size in config.intermediate_sizes)
        return self.pace * macs / config_figures(config)["macs"] + self.slowness * SHAPING_SECONDS

    def export_seconds(self) -> float:
        """For one model; 0 if the run makes no export."""
        tracing = TRACING_SECONDS + TRACING_SECONDS_A_LAYER * self.teacher.config.num_hidden_layers
        return self.slowness * tracing + self.pace * EXPORT_AUDIO if self.exports else 0.0

    def closing_seconds(self, is_judged: bool = False) -> float:
        """From a finished student to its report."""
        audio = 6 * self.judging_seconds("similarity") + 2 * (1 + STUDENT_PASS) * self.judging_seconds("harder") + 60
        seconds = self.slowness * CLOSING_SECONDS + count_parameters(self.teacher) / 2e7 + self.pace * audio
        if is_judged:
            return seconds
        passes = STUDENT_PASS + (not self.searches)  # a search has run the teacher already
        return (
            seconds + self.export_seconds() + self.pace * passes * min(self.test_seconds, self.judging_seconds("test"))
        )

    def least_seconds(self) -> float:
        """What no smaller amount of audio saves."""
        return (
            self.closing_seconds() + self.calibrations * self._solving_seconds() + self.searches * self.export_seconds()
        )

    def training_seconds(self, share: float, step_audio: float, spent: float) -> float:
        """This share of the time for training, of which `spent` is in a saved state. Every process must call it."""
        last_step = self.pace * (STEP_PASSES * step_audio + (1 + STUDENT_PASS) * self.judging_seconds("validation"))
        left = self.limit + spent - processes.largest(self.used())[0] - self.closing_seconds() - last_step
        return max(0.0, share * left)
