"""What the stages and the budgets of one command share."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

from torch import Tensor

from ..checkpoints.speech_model import SpeechModel
from ..data.speech import Speech
from ..deploy.runtimes import open_runtime
from ..devices import Timing
from ..evaluation.quality import Judge
from ..pruning.budget.latency import LatencyMeter
from ..pruning.methods.one_shot.search import ShapeSearch
from ..pruning.pruner import Scores
from .clock import Clock
from .config import CompressionConfig
from .run_folder import RunFolder
from .settings import Settings


@dataclass
class Context:
    """Attributes:
    original: The user's teacher, which budgets and speeds refer to.
    teacher: What the student imitates: the original, or with --layers its lower part.
    start: The model that the first stage gets.
    folder, first_folder: Of the checkpoint that is being made, and of the command's first.
    judges: Each runs the teacher once. The key says whether the student has a head.
    scores, search: Measurements of `start`, kept if the command has several budgets.
    """

    config: CompressionConfig
    settings: Settings
    timing: Timing
    original: SpeechModel
    teacher: SpeechModel
    start: SpeechModel
    speech: Speech
    clock: Clock
    folder: RunFolder
    first_folder: RunFolder
    codebook: Tensor | None
    judges: dict[bool, Judge] = field(default_factory=dict)
    scores: Scores | None = None
    search: ShapeSearch | None = None

    @property
    def has_several_budgets(self) -> bool:
        return len(self.config.budget()[1]) > 1

    @cached_property
    def meter(self) -> LatencyMeter:
        """For the runtime that the student will run in."""
        if self.config.runtime is None:
            return LatencyMeter(self.original.encoder, self.timing)
        from ..deploy.latency import RuntimeLatencyMeter  # it needs an extra

        runtime = open_runtime(self.config.runtime)
        return RuntimeLatencyMeter(self.original.encoder, self.timing, runtime, self.config.int8)

    def audio(self, seconds: float) -> Iterator[Tensor]:
        """Calibration audio as (batch, samples): the same on every call and every rank."""
        return self.speech.sample(min(seconds, self.clock.calibration_seconds() or seconds))
