"""A command's judges. Each runs the teacher once, whatever the number of stages and budgets."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

from ..checkpoints.speech_model import SpeechModel
from ..data.held_out import HeldOut
from ..data.speech import Speech
from ..evaluation.measures import Scale
from ..evaluation.quality import Judge
from ..evaluation.subjects import InPyTorch
from ..log import logger
from .timetable import Timetable

REPAIRABLE = ((20, 0.6), (math.inf, 0.85))  # up to these hours of audio, a generous guess at the share


@dataclass
class Judges:
    """A student without a head is judged by its hidden `states`; by all of them if none is named."""

    teacher: SpeechModel
    speech: Speech
    timetable: Timetable
    states: Sequence[int]
    _made: dict[tuple[bool, bool], Judge] = field(default_factory=dict)

    def test(self, student: SpeechModel) -> Judge:
        return self._judge(student, self.speech.test.first(self.timetable.test_seconds()), use_labels=True)

    def validation(self, student: SpeechModel, augment: float) -> Judge:
        clips = self.speech.validation.first(self.timetable.validation_seconds())
        return self._judge(student, replace(clips, augment=augment), use_labels=False)

    def _judge(self, student: SpeechModel, clips: HeldOut, use_labels: bool) -> Judge:
        key = (use_labels, student.head is None)
        if key not in self._made:
            teacher = InPyTorch(replace(self.teacher, head=None) if student.head is None else self.teacher)
            other_audio = partial(self.speech.sample, self.timetable.similarity_seconds() * 2)
            self._made[key] = Judge(teacher, clips, other_audio, self.states, use_labels, clips.unseen_speakers)
        return self._made[key]


def warn_if_hopeless(difference: float, scale: Scale, hours: float) -> None:
    """From the one-shot student's difference to the teacher, and the hours of audio that training will hear."""
    repairable = next(share for most, share in REPAIRABLE if hours <= most)
    if difference * (1 - repairable) > scale.fair:
        logger.warning(
            "Warning: before training, the student is %.0f points off (%s). The time allowed is very unlikely to "
            "repair that. Give a larger budget, or let --max_loss %g choose one.",
            *(difference, scale.name, scale.good),
        )
