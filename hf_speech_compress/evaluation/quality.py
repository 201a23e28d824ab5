"""The one evaluation of a student against its teacher, which the search, int8, `evaluate` and the report all ask."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from ..data.held_out import Clip, first_seconds
from ..distillation.matching import align
from ..log import progress
from ..modeling.compact_front_end import frame_geometry
from ..modeling.configuration_compact import SAMPLING_RATE
from ..numerics.moments import Moments
from ..options import require
from ..report.schema import Quality, StateRecord
from ..report.verdicts import BASIS_WORDS, measure_words
from . import estimate
from .criterion import Comparison, Criterion, Decisions
from .fidelity import partners
from .kmeans import fit_centroids
from .measures import Classes, Limits, Measure, Values
from .subjects import OUTPUT, Outputs, Subject
from .transcripts import Transcripts
from .trials import Embeddings
from .units import Clusters, Codebook

# The teacher hears a share of the audio again with a harmless change, within these seconds; a head that decides once
# for a clip hears so many clips.
DISTURBED_SHARE = 0.15
LEAST_DISTURBED_SECONDS = 30.0
MOST_DISTURBED_SECONDS = 150.0
DISTURBED_CLIPS = 100
LEARNT = "the student has learnt from the held-out audio, since there was no other"


class Evaluator:
    """Evaluates students against one teacher on the same whole clips. The teacher runs once, when this is made.

    A teacher with a head is evaluated at the head, and at any `states` too. Any other, at its hidden states.

    Args:
        other_audio: Gives batches on which the teacher's k-means is fitted.
        states: The hidden states that matter. Default for a teacher without a head: all that it can give.
        use_labels: If most clips have fitting labels, errors are counted against those.
        is_learnt: The student has learnt from the clips, so they show nothing.
        codebook: The user's centroids (units, width) for the one state, in place of that k-means.
        probe_clips: Other clips. If they have labels, probes are fitted on them for a teacher without a head.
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
        probe_clips: Iterable[Clip] = (),
    ) -> None:
        self.teacher = teacher
        self.other_audio = other_audio
        self.use_labels = use_labels
        self.unseen_speakers = unseen_speakers
        self.is_learnt = is_learnt
        self.states = list(states) or ([] if teacher.head is not None else _all_states(teacher))
        self.measures = self._measures(codebook, probe_clips)
        self._hear(clips)
        if isinstance(self.measures[0], Codebook):
            self.measures[0].require_in_use(self.criteria[0].teachers)

    @torch.no_grad()
    def _measures(self, codebook: Tensor | None, probe_clips: Iterable[Clip]) -> list[Measure[Any]]:
        if codebook is not None:
            return [Codebook(codebook)]
        measures = [] if self.teacher.head is None else [_measure_of_head(self.teacher)]
        if not self.states:
            return measures
        states_of = partial(self.teacher.hidden_states, self.states)
        if self.teacher.head is None and self.use_labels:
            from .probed import fit_probes  # its metrics take seconds to import

            measures += fit_probes(states_of, probe_clips, frame_geometry(self.teacher.config)[1] / SAMPLING_RATE)
        centroids = fit_centroids(list(states_of(audio)) for audio in self.other_audio())
        return [*measures, Clusters(centroids)]

    def _hear(self, clips: Iterable[Clip]) -> None:
        """Run the teacher on the clips, one by one as they come."""
        self.clips: list[Clip] = []

        def audio() -> Iterable[Tensor]:
            for clip in clips:
                self.clips.append(clip)
                yield clip.audio

        title = "Running the teacher on the held-out audio"
        teachers = self._decide(self.teacher, True, self.measures, progress(audio(), title))
        require(bool(self.clips), "None of the held-out audio can be read any more.")
        criteria = [
            Criterion(measure, self.clips, decisions, partial(self._disturbed, measure), self.use_labels)
            for measure, decisions in zip(self.measures, teachers)
        ]
        self.criteria = [each for each in criteria if not _is_probe(each) or each.is_labelled]

    def on(self, clips: Iterable[Clip]) -> Evaluator:
        """An evaluator with the same measures, on other clips."""
        other = copy.copy(self)
        other.use_labels = self.criteria[0].basis == "labels"
        other.measures = [criterion.measure for criterion in self.criteria]
        other._hear(clips)
        return other

    def _disturbed(self, measure: Measure[Any]) -> Decisions:
        """The teacher's decisions on the first clips, after a change that no label would notice."""
        seconds = DISTURBED_SHARE * sum(clip.seconds for clip in self.clips)
        clips = first_seconds(self.clips, min(max(seconds, LEAST_DISTURBED_SECONDS), MOST_DISTURBED_SECONDS))
        if measure.pools:
            clips = self.clips[: max(len(clips), DISTURBED_CLIPS)]
        delay = round(measure.shift * frame_geometry(self.teacher.config)[1])
        audio = (estimate.disturbed(clip.audio, delay, measure.pools, seed) for seed, clip in enumerate(clips))
        return self._decide(self.teacher, True, [measure], audio)[0]

    @torch.no_grad()
    def _decide(
        self, subject: Subject, same_space: bool, measures: Sequence[Measure[Any]], clips: Iterable[Tensor]
    ) -> list[Decisions]:
        """Run the subject on the clips (1, samples), and give each measure's decision on each."""
        readers: dict[bool, Outputs] = {}
        if any(measure.reads_states for measure in measures):
            readers[True] = self._states_reader(subject, same_space)
        if not all(measure.reads_states for measure in measures):
            readers[False] = lambda audio: subject.head_outputs(audio)[0]
        decisions: list[Decisions] = [[] for _ in measures]
        for audio in clips:
            outputs = {reads_states: read(audio) for reads_states, read in readers.items()}
            for measure, made in zip(measures, decisions):
                made.append(measure.decide(outputs[measure.reads_states]))
        return decisions

    def _states_reader(self, student: Subject, same_space: bool) -> Outputs:
        """One clip -> (states, frames, width).

        States of another width or space get the best linear projection to ours.
        """
        ours = student.config
        theirs = self.teacher.config
        stand_for = np.array(partners(ours, theirs))
        states = [state if state < 0 else int(np.abs(stand_for - state).argmin()) for state in self.states]
        states_of = partial(student.hidden_states, states)
        if same_space and ours.hidden_size == theirs.hidden_size:
            return lambda audio: states_of(audio)[:, 0]
        moments = [Moments() for _ in states]
        for audio in self.other_audio():
            for sums, inputs, wanted in zip(moments, states_of(audio), self.teacher.hidden_states(self.states, audio)):
                aligned = align(wanted, frame_geometry(theirs)[1], inputs.shape[1], frame_geometry(ours)[1])
                sums.add(inputs, aligned.to(inputs.device))
        maps = [sums.regress(1e-3) for sums in moments]
        return lambda audio: torch.stack([F.linear(state[0], *each) for state, each in zip(states_of(audio), maps)])

    def assess(self, student: Subject, same_space: bool = True) -> Assessment:
        """Run a student on the clips.

        Args:
            same_space: Its hidden states were held to the teacher's, so they are compared as they are.
        """
        measures = [criterion.measure for criterion in self.criteria]
        audio = (clip.audio for clip in progress(self.clips, "Evaluating the student"))
        decisions = self._decide(student, same_space, measures, audio)
        return Assessment(self, [Comparison(*pair) for pair in zip(self.criteria, decisions)], same_space)

    @property
    def limits(self) -> Limits:
        """The strictest of the criteria that decide."""
        return min(criterion.limits for criterion in self.deciding)

    @property
    def deciding(self) -> list[Criterion]:
        """The probes, if there are any; else all criteria."""
        return [criterion for criterion in self.criteria if _is_probe(criterion)] or self.criteria

    @property
    def seconds(self) -> float:
        return self.criteria[0].seconds

    @property
    def items(self) -> float:
        return min(criterion.items for criterion in self.deciding)

    @property
    def doubt(self) -> str | None:
        """Why no student can be shown to be good on these clips, however many there are."""
        return LEARNT if self.is_learnt else self.criteria[0].doubt

    @property
    def description(self) -> str:
        """What a point of loss is, in a few words."""
        criterion = self.deciding[0]
        return f"{measure_words(criterion.measure.name)}, {BASIS_WORDS[criterion.basis]}"

    def shortfall(self) -> float:
        """How many times as much audio it would take to show a flawless student to be good; at most 1 with enough."""
        return max(criterion.shortfall() for criterion in self.deciding)


@dataclass
class Assessment:
    """One student under all of an evaluator's criteria. The worst decides."""

    evaluator: Evaluator
    comparisons: list[Comparison]
    same_space: bool

    @cached_property
    def worst(self) -> Comparison:
        """Probes may miss what they do not read, so beside them the yardstick still counts where it says poor."""
        deciding = self.evaluator.deciding
        counted = [
            each for each in self.comparisons if each.criterion in deciding or each.loss > each.criterion.limits.fair
        ]
        return max(counted, key=lambda each: each.loss / each.criterion.limits.good)

    @property
    def loss(self) -> float:
        return self.worst.loss

    @property
    def counted(self) -> Sequence[Clip]:
        return self.comparisons[0].criterion.counted

    def interval(self, misses: int = 0) -> tuple[float, float]:
        return self.worst.interval(misses)

    def quality(self, misses: int = 0) -> Quality:
        """The report's record, after so many students failed on the same clips."""
        evaluator = self.evaluator
        quality = self.worst.quality(misses)
        quality["unseen_speakers"] = evaluator.unseen_speakers
        quality["evaluated"] = ["head"] * (evaluator.teacher.head is not None) + list(map(state_name, evaluator.states))
        if evaluator.is_learnt:
            quality["verdict"] = "unproven"
            quality["reason"] = LEARNT
        if isinstance(self.worst.criterion.measure, Clusters):
            quality["state"] = state_name(evaluator.states[int(self._by_state(self.worst).argmax())])
        return quality

    def _by_state(self, comparison: Comparison) -> np.ndarray:
        """(states,) the loss in each hidden state."""
        criterion = comparison.criterion
        assert isinstance(criterion.measure, Clusters)
        changed = criterion.measure.changed(comparison.decisions, criterion.teachers, np.ones(len(criterion.clips)))
        return criterion.measure.losses(changed, criterion.noise) if criterion.basis == "shift" else changed

    def states(self) -> list[StateRecord]:
        """What each evaluated hidden state has kept: its units, against the yardstick, and its speakers."""
        from .identity import identified  # scikit-learn takes a second to import

        comparison = self.comparisons[-1]
        criterion = comparison.criterion
        if not isinstance(criterion.measure, Clusters) or criterion.basis != "shift":
            return []
        changed = criterion.measure.changed(comparison.decisions, criterion.teachers, np.ones(len(criterion.clips)))
        speakers = identified([clip.owner for clip in criterion.clips], criterion.teachers, comparison.decisions)
        return [
            {
                "state": state_name(state),
                "units_changed": round(100 * float(changed[position]), 1),
                "units_changed_by_shift": round(100 * float(criterion.noise[position]), 1),
                "speakers": None if speakers is None else speakers[:, position].round(1).tolist(),
            }
            for position, state in enumerate(self.evaluator.states)
        ]


def state_name(state: int) -> str:
    return "last_hidden_state" if state == OUTPUT else f"hidden_states[{state}]"


def _is_probe(criterion: Criterion) -> bool:
    return criterion.measure.reads_states and not isinstance(criterion.measure, Clusters)


def _all_states(teacher: Subject) -> list[int]:
    """Every hidden state that it can give, and the output too where a final norm makes that another."""
    if teacher.states is not None:
        return teacher.states
    config = teacher.config
    return [*range(config.num_hidden_layers + 1), *[OUTPUT] * config.do_stable_layer_norm]


def _measure_of_head(teacher: Subject) -> Measure[Any]:
    head = teacher.head
    assert head is not None
    config = head.config
    if head.task == "ForCTC":
        return Transcripts(teacher.processor_files, config.pad_token_id)
    if head.output_kind == "embedding":
        return Embeddings()
    if head.output_kind == "values":
        return Values(config.id2label if len(config.id2label) == head.size else {}, head.is_framewise)
    return Classes(config.id2label, head.output_kind == "several labels", head.is_framewise)
