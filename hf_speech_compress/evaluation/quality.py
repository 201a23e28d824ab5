"""The one measure of quality that the search, the Trainer, int8 and the report all ask, with its interval."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from ..data.held_out import Clip
from ..distillation.matching import align
from ..modeling.compact_front_end import frame_geometry
from ..numerics.moments import Moments
from ..options import require
from ..report.schema import Quality, Verdict
from .bootstrap import Bootstrap
from .fidelity import partners
from .kmeans import fit_centroids
from .measures import Classes, Clusters, Embeddings, Measure, Scale, Score, Transcripts, Values
from .subjects import Predictor, Subject
from .transcripts import Transcriber

Decisions = list[Any]  # one a clip, of whatever type the measure makes


class Judge:
    """Compares students with one teacher on the same whole clips. The teacher runs once.

    Args:
        other_audio: Gives batches on which the k-means of a teacher without a head is fitted.
        states: The hidden states that matter in such a teacher. Default: all that it can give.
        use_labels: If most clips have fitting labels, errors are counted against those, on those clips.
    """

    def __init__(
        self,
        teacher: Subject,
        clips: Iterable[Clip],
        other_audio: Callable[[], Iterable[Tensor]] = tuple,
        states: Sequence[int] = (),
        use_labels: bool = True,
        unseen_speakers: bool | None = None,
    ) -> None:
        self.teacher, self.other_audio = teacher, other_audio
        self._source, self.use_labels, self.unseen_speakers = clips, use_labels, unseen_speakers
        self.states = list(states or teacher.states or range(teacher.config.num_hidden_layers + 1))

    @cached_property
    @torch.no_grad()
    def measure(self) -> Measure[Any]:
        head = self.teacher.head
        if head is None:
            return Clusters(
                fit_centroids(list(self.teacher.hidden_states(self.states, own)) for own in self.other_audio())
            )
        config = head.config
        if head.task == "ForCTC":
            return Transcripts(Transcriber(self.teacher.processor_files, config.pad_token_id))
        if head.output_kind == "embedding":
            return Embeddings()
        if head.output_kind == "values":
            return Values(config.id2label if len(config.id2label) == head.size else {})
        return Classes(config.id2label, head.output_kind == "several labels", head.is_framewise)

    @cached_property
    def _cases(self) -> tuple[list[Clip], Decisions | None]:
        """The clips that count, and their references if labels are used."""
        clips = list(self._source)
        require(bool(clips), "None of the held-out audio can be read any more.")
        found = [self.measure.reference(clip.labels) if self.use_labels else None for clip in clips]
        references = [reference for reference in found if reference is not None]
        if 2 * len(references) < len(clips) or not self.measure.fits(references):
            return clips, None
        return [clip for clip, reference in zip(clips, found) if reference is not None], references

    @property
    def clips(self) -> list[Clip]:
        return self._cases[0]

    @property
    def references(self) -> Decisions | None:
        return self._cases[1]

    @property
    def scale(self) -> Scale:
        return self.measure.without_labels if self.references is None else self.measure.with_labels

    @cached_property
    def teachers(self) -> Decisions:
        return self.decisions(self.teacher)

    @property
    def items(self) -> float:
        """How many words, labels or the like the measure counts."""
        return self.measure.items(self.references or self.teachers)

    def _predictor(self, student: Subject, same_space: bool) -> Predictor:
        """For one clip. Hidden states of another width or space get the best linear map to the teacher's."""
        if self.teacher.head is not None:
            return lambda audio: student.head_outputs(audio)[0]
        own, its = student.config, self.teacher.config
        stand_for = np.array(partners(own, its))
        states = [state if state < 0 else int(np.abs(stand_for - state).argmin()) for state in self.states]
        ours = partial(student.hidden_states, states)
        if same_space and own.hidden_size == its.hidden_size:
            return lambda audio: ours(audio)[:, 0]
        moments, hops = [Moments() for _ in states], (frame_geometry(its)[1], frame_geometry(own)[1])
        for audio in self.other_audio():
            for sums, inputs, wanted in zip(moments, ours(audio), self.teacher.hidden_states(self.states, audio)):
                sums.add(inputs, align(wanted, hops[0], inputs.shape[1], hops[1]).to(inputs.device))
        maps = [sums.regress(1e-3) for sums in moments]
        return lambda audio: torch.stack([F.linear(state[0], *each) for state, each in zip(ours(audio), maps)])

    @torch.no_grad()
    def decisions(self, student: Subject, same_space: bool = True) -> Decisions:
        predict = self._predictor(student, same_space)
        return [self.measure.decide(predict(clip.audio)) for clip in self.clips]

    def _scores(self, decisions: Decisions) -> tuple[Score, Score]:
        """The teacher's and the student's."""
        if self.references is None:
            return (lambda weights: 0.0), self.measure.disagreement(decisions, self.teachers)
        return self.measure.score(self.teachers, self.references), self.measure.score(decisions, self.references)

    def loss(self, decisions: Decisions) -> float:
        (theirs, ours), once = self._scores(decisions), np.ones(len(decisions))
        return ours(once) - theirs(once)

    def bootstrap(self, decisions: Decisions) -> Bootstrap:
        (theirs, ours), owners = self._scores(decisions), [clip.owner for clip in self.clips]
        return Bootstrap(lambda weights: ours(weights) - theirs(weights), owners, self.items)

    def quality(self, decisions: Decisions, choices: int = 1) -> Quality:
        """Args:
        choices: Among how many students, judged on these clips, this one was chosen. The interval allows for that.
        """
        (theirs, ours), once = self._scores(decisions), np.ones(len(decisions))
        loss, (low, high) = ours(once) - theirs(once), self.bootstrap(decisions).interval(choices)
        return {
            "measure": self.scale.name,
            "teacher": round(theirs(once), 2),
            "student": round(ours(once), 2),
            "loss": round(loss, 2),
            "interval": [round(max(low, -theirs(once)), 2) + 0.0, round(high, 2)],
            "clips": len(decisions),
            "unseen_speakers": self.unseen_speakers,
            "verdict": verdict(loss, high, self.scale),
        }


def verdict(loss: float, upper: float, scale: Scale) -> Verdict:
    """A good student's interval must also rule out that it is poor."""
    if loss <= scale.good and upper <= scale.fair:
        return "good"
    return "fair" if loss <= scale.fair else "poor"
