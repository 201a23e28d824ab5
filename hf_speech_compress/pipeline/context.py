"""The state that the stages and the budgets of one command share."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

from torch import Tensor

from .. import processes
from ..checkpoints.speech_model import SpeechModel
from ..clock import Clock
from ..data.speech import Speech
from ..deploy.runtimes import open_runtime
from ..devices import Timing
from ..evaluation.quality import Evaluator
from ..pruning.budget.latency import LatencyMeter
from ..pruning.methods.one_shot.search import ShapeSearch
from ..pruning.pruner import Scores
from ..training.forecast import time_training_pass
from .config import CompressionConfig
from .run_folder import RunFolder
from .settings import Settings

MIN_AUDIO_SECONDS = 10.0
CALIBRATION_SHARE = 0.04  # of a time limit, for one pass of the teacher over an objective's or a pruner's audio
# What a time limit keeps free, besides passes of the teacher: seconds, and a share of the limit.
CLOSING_SECONDS = 8.0
CLOSING_SHARE = 0.06
EXPORT_SECONDS = 45.0
EXPORT_SHARE = 0.1


@dataclass
class Context:
    """The models, the audio and the clock of one command.

    Attributes:
        original: The user's teacher, which budgets and speeds refer to.
        teacher: What the student imitates: the original, or with --layers its lower part.
        start: The model that the first stage gets.
        searches: The budget is one in quality.
        clock, folder: Of the checkpoint that is being made.
        first_folder: Of the command's first checkpoint.
        evaluators: Each runs the teacher once. The key says whether the student has a head.
        pass_seconds, pace: The time that the teacher took over the held-out audio, and for each second of it.
        scores, measured: Measurements of `start`, kept if the command has several budgets.
    """

    config: CompressionConfig
    settings: Settings
    timing: Timing
    original: SpeechModel
    teacher: SpeechModel
    start: SpeechModel
    speech: Speech
    searches: bool
    clock: Clock
    folder: RunFolder
    first_folder: RunFolder
    codebook: Tensor | None
    evaluators: dict[bool, Evaluator] = field(default_factory=dict)
    pass_seconds: float = 0.0
    pace: float = 0.0
    scores: Scores | None = None
    measured: ShapeSearch | None = None

    @property
    def has_several_budgets(self) -> bool:
        return len(self.config.budget()[1]) > 1

    @cached_property
    def meter(self) -> LatencyMeter:
        """Times a model's parts, for the runtime that the student will run in."""
        if self.config.runtime is None:
            return LatencyMeter(self.original.encoder, self.timing)
        from ..deploy.latency import RuntimeLatencyMeter  # it needs an extra

        runtime = open_runtime(self.config.runtime)
        return RuntimeLatencyMeter(self.original.encoder, self.timing, runtime, self.config.int8)

    @cached_property
    def step_seconds(self) -> float:
        """The time of one training step on this device, from real passes. Every process must ask."""
        args = self.settings.base
        seconds = time_training_pass(self.teacher.encoder, args, self.settings.precision)
        return processes.largest(seconds * args.gradient_accumulation_steps)[0]

    def affordable(self, seconds: float, share: float) -> float:
        """Cap seconds of audio at what the teacher can run in this share of the time limit."""
        if not self.pace:
            return seconds
        return min(seconds, max(MIN_AUDIO_SECONDS, share * self.clock.limit / self.pace))

    def audio(self, seconds: float) -> Iterator[Tensor]:
        """Calibration audio as (batch, samples): the same on every call and every rank."""
        return self.speech.sample(self.affordable(seconds, CALIBRATION_SHARE))

    def export_seconds(self) -> float:
        """The seconds that a time limit keeps free for one export."""
        if self.config.runtime is None or not self.clock.is_limited:
            return 0.0
        return EXPORT_SECONDS + EXPORT_SHARE * self.clock.limit

    def closing_seconds(self, is_evaluated: bool) -> float:
        """The seconds that a time limit keeps free for the way from a finished student to its report."""
        if not self.clock.is_limited:
            return 0.0
        closing = CLOSING_SECONDS + CLOSING_SHARE * self.clock.limit
        return closing if is_evaluated else closing + self.pass_seconds + self.export_seconds()
