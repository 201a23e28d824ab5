"""The one measure of quality that the search, the Trainer, int8 and the report all ask, with its interval."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from ..checkpoints.speech_model import SpeechModel
from ..checkpoints.task_head import TaskHead
from ..data.batches import normalize
from ..data.held_out import Clip, HeldOut
from ..distillation.matching import align
from ..errors import UserError
from ..numerics.moments import Affine, Moments
from .fidelity import partners
from .measures import Classes, Embeddings, Measure, Scale, Score, Transcripts, Units, Values
from .report import Quality, Verdict
from .transcripts import Transcriber
from .units import fit_units

Predictor = Callable[[Tensor], Tensor]  # a clip (1, samples), not normalised -> its outputs, without the batch axis
Decisions = list[Any]  # one a clip, of whatever type the measure makes
CONFIDENCE, DRAWS = 0.95, 1000


def head_measure(model: SpeechModel, head: TaskHead) -> Measure[Any]:
    names = head.model.config.id2label
    if head.task == "ForCTC":
        return Transcripts(Transcriber(model))
    if head.output_kind == "embedding":
        return Embeddings()
    if head.output_kind == "values":
        return Values(names)
    return Classes(names, head.output_kind == "several labels", head.is_framewise)


def _prepared(model: SpeechModel, audio: Tensor) -> Tensor:
    return (normalize(audio) if model.normalize else audio).to(model.encoder.device)


def head_predictor(model: SpeechModel, head: TaskHead) -> Predictor:
    return lambda audio: head(model.encoder.encode(_prepared(model, audio)))[0]


def state_predictor(model: SpeechModel, states: Sequence[int], maps: Sequence[Affine] = ()) -> Predictor:
    """Gives (states, frames, width), through `maps` if there are any. -1 is the model's output."""

    def predict(audio: Tensor) -> Tensor:
        found = model.encoder.encode(_prepared(model, audio))
        chosen = [found.last if state < 0 else found.hidden_states[state] for state in states]
        return torch.cat([torch.nn.functional.linear(own, *each) for own, each in zip(chosen, maps)] or chosen)

    return predict


class Judge:
    """Compares students with one teacher on the same whole clips. The teacher runs once.

    Args:
        states: For a teacher without a head, the hidden states that matter; -1 is its output. Default: all.
        other_audio: Gives batches on which such a teacher's k-means is fitted.
        use_labels: If most clips have fitting labels, errors are counted against those, on those clips.
    """

    def __init__(
        self,
        teacher: SpeechModel,
        clips: HeldOut,
        other_audio: Callable[[], Iterable[Tensor]],
        states: Sequence[int] = (),
        use_labels: bool = True,
    ) -> None:
        self.teacher, self.held_out, self.other_audio, self.use_labels = teacher, clips, other_audio, use_labels
        self.states = list(states) or list(range(teacher.encoder.config.num_hidden_layers + 1))

    @cached_property
    @torch.no_grad()
    def measure(self) -> Measure[Any]:
        if self.teacher.head is not None:
            return head_measure(self.teacher, self.teacher.head)
        predict = state_predictor(self.teacher, self.states)
        return Units(fit_units(predict(audio).split(len(audio)) for audio in self.other_audio()))

    @cached_property
    def _cases(self) -> tuple[list[Clip], Decisions | None]:
        """The clips that count, and their references if labels are used."""
        clips = list(self.held_out)
        if not clips:
            raise UserError("None of the held-out audio can be read any more.")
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
        return self.decisions(self.predictor(self.teacher))

    @torch.no_grad()
    def predictor(self, student: SpeechModel, same_space: bool = True) -> Predictor:
        """Hidden states of another shape, or not in the `same_space`, get the best linear map to the teacher's."""
        if self.teacher.head is not None:
            assert student.head is not None
            return head_predictor(student, student.head)
        own, its = student.encoder.config, self.teacher.encoder.config
        stand_for = np.array(partners(own, its))
        states = [state if state < 0 else int(np.abs(stand_for - state).argmin()) for state in self.states]
        ours = state_predictor(student, states)
        if same_space and own.hidden_size == its.hidden_size:
            return ours
        theirs, moments = state_predictor(self.teacher, self.states), [Moments() for _ in states]
        for audio in self.other_audio():
            for sums, inputs, wanted in zip(moments, ours(audio).split(len(audio)), theirs(audio).split(len(audio))):
                sums.add(inputs, align(wanted, self.teacher.encoder.hop, inputs.shape[1], student.encoder.hop))
        return state_predictor(student, states, [sums.regress(1e-3) for sums in moments])

    @torch.no_grad()
    def decisions(self, predict: Predictor) -> Decisions:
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
        return Bootstrap(lambda weights: ours(weights) - theirs(weights), owners)

    def quality(self, decisions: Decisions, choices: int = 1) -> Quality:
        """Args:
        choices: Among how many students, judged on these clips, this one was chosen. The interval allows for that.
        """
        (theirs, ours), once = self._scores(decisions), np.ones(len(decisions))
        loss, interval = ours(once) - theirs(once), self.bootstrap(decisions).interval(choices)
        return {
            "measure": self.scale.name,
            "teacher": round(theirs(once), 2),
            "student": round(ours(once), 2),
            "loss": round(loss, 2),
            "interval": [round(bound, 2) for bound in interval],
            "clips": len(decisions),
            "unseen_speakers": self.held_out.unseen_speakers,
            "verdict": verdict(loss, interval[1], self.scale),
        }


def verdict(loss: float, upper: float, scale: Scale) -> Verdict:
    """A good student's interval must also rule out that it is poor."""
    if loss <= scale.good and upper <= scale.fair:
        return "good"
    return "fair" if loss <= scale.fair else "poor"


class Bootstrap:
    """The spread of a paired loss when whole owners (speakers, or recordings) are drawn again.

    Plain percentiles are too narrow with few owners, so the tails are cut where Student's t would cut them.
    """

    def __init__(self, loss: Score, owners: Sequence[int]) -> None:
        names, index = np.unique(owners, return_inverse=True)
        self.owners, self.estimate = len(names), loss(np.ones(len(owners)))
        draws = np.random.default_rng(0).multinomial(self.owners, np.full(self.owners, 1 / self.owners), DRAWS)
        self.losses = np.array([loss(counts[index].astype(float)) for counts in draws])

    def _margin(self, tail: float, upward: bool) -> float:
        if self.owners < 2:
            return 100.0
        widening = stats.t.isf(tail, self.owners - 1) * (self.owners / (self.owners - 1)) ** 0.5 / stats.norm.isf(0.05)
        seen = np.quantile(self.losses, 0.95 if upward else 0.05) - np.median(self.losses)
        return float(widening * max(abs(seen), stats.norm.isf(0.05) * self.losses.std()))

    def interval(self, choices: int = 1) -> tuple[float, float]:
        """Two-sided, and by Bonferroni's rule valid for whichever of `choices` is picked."""
        tail = (1 - CONFIDENCE) / 2 / choices
        return max(self.estimate - self._margin(tail, False), -100.0), self.estimate + self._margin(tail, True)

    def upper_bound(self) -> float:
        """One-sided."""
        return self.estimate + self._margin(1 - CONFIDENCE, True)
