"""The one measure of quality that the search, the Trainer, int8 and the report all ask, with its interval."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from ..data.held_out import MIN_OWNERS, Clip
from ..distillation.matching import align
from ..log import progress
from ..modeling.compact_front_end import frame_geometry
from ..modeling.configuration_compact import SAMPLING_RATE
from ..numerics.moments import Moments
from ..options import require
from ..report.schema import Quality, Verdict
from .bootstrap import Bootstrap, least_items
from .fidelity import partners
from .kmeans import fit_centroids
from .measures import Classes, Clusters, Embeddings, Measure, Scale, Score, Values
from .subjects import OUTPUT, Predictor, Subject
from .transcripts import Transcripts

MIN_SECONDS = 60.0  # less cannot stand for a kind of speech, however many frames it has
MATCHED_SHARE = 2 / 3  # of a guess's errors. A teacher with more leaves a student too little to lose
Decisions = list[Any]  # one a clip, of whatever type the measure makes


class Judge:
    """Compares students with one teacher on the same whole clips. The teacher runs once.

    Args:
        other_audio: Gives batches on which the k-means of a teacher without a head is fitted.
        states: The hidden states that matter in such a teacher. Default: all that it can give.
        use_labels: If most clips have fitting labels, errors are counted against those, on those clips.
        is_learnt: The student has learnt from the clips, so they prove nothing.
        codebook: The user's centroids (units, width) for the one state, in place of that k-means.
    """

    def __init__(
        self,
        teacher: Subject,
        clips: Iterable[Clip],
        other_audio: Callable[[], Iterable[Tensor]] = tuple,
        states: Sequence[int] = (),
        use_labels: bool = True,
        unseen_speakers: bool | None = None,
        is_learnt: bool = False,
        codebook: Tensor | None = None,
    ) -> None:
        self.teacher, self.other_audio, self.clips = teacher, other_audio, list(clips)
        require(bool(self.clips), "None of the held-out audio can be read any more.")
        self.use_labels, self.unseen_speakers, self.is_learnt = use_labels, unseen_speakers, is_learnt
        self.states = list(states or teacher.states or range(teacher.config.num_hidden_layers + 1))
        self.measure = _measure_of(teacher, self._centroids) if codebook is None else Clusters.of_codebook(codebook)

    def _centroids(self) -> list[Tensor]:
        return fit_centroids(list(self.teacher.hidden_states(self.states, audio)) for audio in self.other_audio())

    def on(self, clips: Iterable[Clip]) -> Judge:
        """The same measure on other clips."""
        other = Judge(self.teacher, clips, self.other_audio, self.states, self.has_labels, self.unseen_speakers)
        other.measure = self.measure  # with its k-means
        return other

    @cached_property
    def teachers(self) -> Decisions:
        return self.decisions(self.teacher, title="Running the teacher on the held-out audio")

    @cached_property
    def references(self) -> dict[int, Any]:
        """By the clip's position, if most clips have a label that the teacher could give."""
        pairs = zip(self.clips, self.teachers) if self.use_labels else ()
        found = [self.measure.reference(clip.labels, teachers) for clip, teachers in pairs]
        references = {position: each for position, each in enumerate(found) if each is not None}
        is_usable = 2 * len(references) >= len(self.clips) and self.measure.fits(list(references.values()))
        return references if is_usable and self.measure.items(list(references.values())) else {}

    def against_labels(self, decisions: Decisions) -> Score:
        """On the clips that have `references`."""
        return self.measure.score([decisions[n] for n in self.references], list(self.references.values()))

    @cached_property
    def _teachers_errors(self) -> float:
        return self.against_labels(self.teachers)(np.ones(len(self.references)))

    @property
    def has_labels(self) -> bool:
        """Whether the loss is counted against labels."""
        return bool(self.references) and self._teachers_errors <= MATCHED_SHARE * self.measure.chance

    @property
    def scale(self) -> Scale:
        return self.measure.with_labels if self.has_labels else self.measure.without_labels

    @property
    def counted(self) -> list[Clip]:
        return [self.clips[n] for n in self.references] if self.has_labels else self.clips

    @property
    def seconds(self) -> float:
        return sum(clip.audio.numel() for clip in self.counted) / SAMPLING_RATE

    @property
    def items(self) -> float:
        """How many words, labels or the like the measure counts."""
        return self.measure.items(list(self.references.values()) if self.has_labels else self.teachers)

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
    def decisions(self, student: Subject, same_space: bool = True, title: str = "Judging") -> Decisions:
        predict = self._predictor(student, same_space)
        return [self.measure.decide(predict(clip.audio)) for clip in progress(self.clips, title)]

    def _scores(self, decisions: Decisions) -> tuple[Score, Score]:
        """The teacher's and the student's."""
        if self.has_labels:
            return self.against_labels(self.teachers), self.against_labels(decisions)
        return (lambda weights: 0.0), self.measure.disagreement(decisions, self.teachers)

    def bootstrap(self, decisions: Decisions) -> Bootstrap:
        (theirs, ours), owners = self._scores(decisions), [clip.owner for clip in self.counted]
        return Bootstrap(lambda weights: ours(weights) - theirs(weights), owners, self.items)

    def shortfall(self) -> float:
        """How many times as much audio would let a flawless student be proved good; at most 1 if there is enough."""
        owners = len({clip.owner for clip in self.counted})
        return max(least_items(self.scale.good) / max(self.items, 1), MIN_SECONDS / self.seconds, MIN_OWNERS / owners)

    def quality(self, decisions: Decisions, misses: int = 0) -> Quality:
        """Args:
        misses: How many students failed on these clips before this one was tried. The interval allows for that.
        """
        theirs, ours = (score(np.ones(len(self.counted))) for score in self._scores(decisions))
        loss, (low, high) = ours - theirs, self.bootstrap(decisions).interval(misses)
        low, high = max(low, -theirs), min(high, max(100.0, ours) - theirs)
        found: Quality = {
            "measure": self.scale.name,
            "teacher": round(theirs, 2),
            "student": round(ours, 2),
            "loss": round(loss, 2),
            "interval": [round(low, 2) + 0.0, round(high, 2)],
            "clips": len(self.counted),
            "unseen_speakers": self.unseen_speakers,
            "verdict": "unproven" if self.is_learnt else verdict(loss, low, high, self.scale, self.shortfall() <= 1),
        }
        if found["verdict"] == "unproven":
            found["minutes_needed"] = self._minutes_needed(loss, low, high)
        if isinstance(self.measure, Clusters):
            state = self.states[int(self.measure.changed(decisions, self.teachers).sum(0).argmax())]
            found["state"] = "last_hidden_state" if state == OUTPUT else f"hidden_states[{state}]"
        self._explain_labels(found)
        return found

    def _minutes_needed(self, loss: float, low: float, high: float) -> int:
        """A margin shrinks with the root of the audio."""
        times = self.shortfall()
        if times <= 1:
            good, fair = self.scale.good, self.scale.fair
            times = min((high - loss) / max(fair - loss, 1e-9), (loss - low) / max(loss - good, 1e-9)) ** 2
        return math.ceil(max(times, 1.0) * self.seconds / 60)

    def _explain_labels(self, quality: Quality) -> None:
        labelled = [self.use_labels and self.measure.is_labelled(clip.labels) for clip in self.clips]
        if self.has_labels:
            if left_out := sum(has for position, has in enumerate(labelled) if position not in self.references):
                quality["left_out"] = left_out
        elif self.references:
            quality["labels_unused"] = f"the teacher itself scores {self._teachers_errors:.0f}% on them"
        elif any(labelled):
            quality["labels_unused"] = "fewer than half of the clips have one that the teacher could give"


def _measure_of(teacher: Subject, centroids: Callable[[], Sequence[Tensor]]) -> Measure[Any]:
    head = teacher.head
    if head is None:
        return Clusters(centroids)
    config = head.config
    if head.task == "ForCTC":
        return Transcripts(teacher.processor_files, config.pad_token_id)
    if head.output_kind == "embedding":
        return Embeddings()
    if head.output_kind == "values":
        return Values(config.id2label if len(config.id2label) == head.size else {})
    return Classes(config.id2label, head.output_kind == "several labels", head.is_framewise)


def verdict(loss: float, low: float, high: float, scale: Scale, has_enough_audio: bool) -> Verdict:
    """An interval that allows both a good and a poor student proves nothing. Little audio can only prove a poor one."""
    if low > scale.fair:
        return "poor"
    if not has_enough_audio or (low <= scale.good and high > scale.fair):
        return "unproven"
    if loss <= scale.good:
        return "good"
    return "fair" if loss <= scale.fair else "poor"
