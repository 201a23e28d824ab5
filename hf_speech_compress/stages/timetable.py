"""Splitting --max_minutes over calibration, training and the closing measurements."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass

import torch

from .. import processes
from ..checkpoints.families import count_parameters
from ..data.speech import Speech
from ..devices import device_of, time_in_turn
from ..modeling.compact_backbone import CompactBackbone
from ..modeling.configuration_compact import SAMPLING_RATE

# Of a time limit. Until a refit has the audio that it wants, it gains more from a minute than training does.
CALIBRATION_SHARE, SHARE_FOR_WANTED_AUDIO, SHARE_WITHOUT_TRAINING = 0.25, 0.5, 0.65
SEARCH_SHARE_FOR_WANTED_AUDIO = 0.4  # a search must have time left for several sizes
PASSES_IN_CALIBRATION = 6.0  # what one-shot statistics and refitting cost, in passes of the teacher
# Each kind of measuring: its audio in seconds without a time limit, the most, and the share of a limit for one pass.
MEASURING = {"test": (300.0, 1800.0, 0.025), "validation": (240.0, 600.0, 0.008), "similarity": (40.0, 120.0, 0.002)}
CERTIFYING = (1800.0, 1800.0, 0.06)
MIN_SECONDS = 10.0
STUDENT_PASS = 0.6  # in passes of the teacher
PASSES_IN_SIZE_SEARCH = 10.0  # it builds several students, in about twice the time
EXPORT_SECONDS, EXPORT_AUDIO = 30.0, 700.0  # tracing; and int8 and the checks, as audio for the teacher
FIXED_CLOSING_SECONDS = 7.0  # timing, the card's pictures, and leaving Python
PROBE_SECONDS = 4
PROBING_SHARE = 0.002  # of a limit: every share above rests on this timing, so one hiccup must not decide it


@dataclass(frozen=True)
class Workload:
    """What a time limit must cover.

    Attributes:
        searches: For a size within a budget in quality.
        sets_steps: The time limit does, since no number of steps was given.
    """

    calibrations: int
    trains: bool
    searches: bool
    exports: bool
    sets_steps: bool


class Timetable:
    """Without a limit, nothing here bounds anything, and no result depends on the clock."""

    def __init__(
        self, began: float, minutes: float | None, teacher: CompactBackbone, work: Workload, speech: Speech
    ) -> None:
        validates = speech.validation is not speech.test
        self.available = {"test": speech.test.seconds, "validation": speech.validation.seconds * validates}
        self.available["similarity"] = speech.corpus.seconds
        self.work, self.began, self.limit = work, began, math.inf if minutes is None else 60 * minutes
        self.pass_seconds = 0.0  # the teacher's time for a second of audio
        self.saving_seconds = count_parameters(teacher) / 2e7
        if minutes is not None:
            audio = torch.zeros(1, PROBE_SECONDS * SAMPLING_RATE, device=device_of(teacher))
            with torch.no_grad():
                seconds = time_in_turn({0: lambda: teacher(audio)}, audio.device, 15, PROBING_SHARE * self.limit)[0]
            self.pass_seconds = processes.largest(seconds / PROBE_SECONDS)[0]
        self.measured_seconds = {kind: self._affordable_seconds(kind) for kind in MEASURING}

    def add_earlier(self, seconds: float) -> None:
        """Count time that was spent before an interruption."""
        self.began -= seconds

    def used(self) -> float:
        return time.monotonic() - self.began

    def _affordable_seconds(self, kind: str) -> float:
        usual, most, share = CERTIFYING if kind == "test" and self.work.searches else MEASURING[kind]
        affordable = max(MIN_SECONDS, share * self.limit / max(self.pass_seconds, 1e-9))
        return min(usual if math.isinf(self.limit) else min(most, affordable), self.available[kind])

    def test_seconds(self) -> float:
        return self.measured_seconds["test"]

    def validation_seconds(self) -> float:
        return self.measured_seconds["validation"]

    def similarity_seconds(self) -> float:
        return self.measured_seconds["similarity"]

    def calibration_seconds(self, wanted: float = 0.0) -> float | None:
        """The most audio that each calibration may read; None without a limit. `wanted` goes before training."""
        if math.isinf(self.limit):
            return None
        passes = PASSES_IN_SIZE_SEARCH if self.work.searches else PASSES_IN_CALIBRATION
        cost = passes * max(self.pass_seconds, 1e-9) * max(self.work.calibrations, 1)
        share = CALIBRATION_SHARE if self.work.trains else SHARE_WITHOUT_TRAINING
        most = SEARCH_SHARE_FOR_WANTED_AUDIO if self.work.searches else SHARE_FOR_WANTED_AUDIO
        share = max(share, min(wanted * cost / self.limit, most))
        return max(MIN_SECONDS, share * self.limit / cost)

    def export_seconds(self) -> float:
        """For writing one model's export; none if the run makes none."""
        return (EXPORT_SECONDS + self.pass_seconds * EXPORT_AUDIO) * self.work.exports

    def fallback_seconds(self) -> float:
        """If a search proves no smaller model, the teacher's own export is yet to be written and judged."""
        judging = STUDENT_PASS * self.pass_seconds * self.test_seconds()
        return (self.export_seconds() + judging) * (self.work.searches and self.work.exports)

    def training_seconds(self, share: float, step_audio: float, spent: float) -> float:
        """This share of the time for training, of which `spent` is in a saved state. Its last step may run over."""
        tests = STUDENT_PASS + (not self.work.searches)  # the teacher's own pass, unless the search has made it
        measured = tests * self.test_seconds() + STUDENT_PASS * self.validation_seconds()
        closing = (
            FIXED_CLOSING_SECONDS
            + self.export_seconds()
            + self.fallback_seconds()
            + self.saving_seconds
            + self.pass_seconds * (measured + 6 * self.similarity_seconds() + 60 + 4 * step_audio)
        )
        return max(0.0, share * (self.limit + spent - processes.largest(self.used())[0] - closing))
