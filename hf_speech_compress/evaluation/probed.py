"""A bare encoder's measures where the user's data has labels: probes that are fitted on the teacher's hidden states."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data.held_out import Clip
from ..transcription.spelling import word_edits
from . import probes
from .features import FeatureStore, by_frame
from .labels import CLASS_COLUMNS, plain_text, read_phones
from .measures import Labels, Measure, Score, rate

MIN_CLIPS = 8
WHERE = "The held-out audio"


class ProbedLabels(Measure[np.ndarray]):
    """A probe's label for each frame, or one for the clip.

    Args:
        truth: The right labels (rows,) for a clip's labels and so many rows, or None. Negative ones do not count.
    """

    reads_states = True
    difference = "probe's labels that differ from the teacher's"

    def __init__(
        self,
        name: str,
        probe: probes.Probe,
        pools: bool,
        truth: Callable[[Labels, int], np.ndarray | None],
        classes: int,
    ) -> None:
        self.name = name
        self.probe = probe
        self.pools = pools
        self.truth = truth
        self.chance = 100 * (1 - 1 / max(classes, 2))

    def decide(self, outputs: Tensor) -> np.ndarray:
        frames = by_frame(outputs).to(self.probe.layer_logits.device)
        labels: np.ndarray = self.probe(frames.mean(0, True) if self.pools else frames).argmax(-1).cpu().numpy()
        return labels

    def reference(self, labels: Labels, teachers: np.ndarray) -> np.ndarray | None:
        return self.truth(labels, len(teachers))

    def items(self, references: Sequence[np.ndarray]) -> float:
        return sum(int((labels >= 0).sum()) for labels in references)

    def score(self, decisions: Sequence[np.ndarray], references: Sequence[np.ndarray]) -> Score:
        counts = []
        for ours, right in zip(decisions, references):
            aligned = ours[np.arange(len(right)) * len(ours) // len(right)]
            counts.append((((aligned != right) & (right >= 0)).sum(), (right >= 0).sum()))
        return rate(counts)


class ProbedTokens(Measure[list[str]]):
    """A CTC probe's characters or phones.

    Args:
        truth: The right tokens for a clip's labels, or None.
    """

    reads_states = True
    difference = "probe's tokens that differ from the teacher's"

    def __init__(
        self, name: str, probe: probes.Probe, names: Sequence[str], truth: Callable[[Labels], list[str] | None]
    ) -> None:
        self.name = name
        self.probe = probe
        self.names = names
        self.truth = truth

    def decide(self, outputs: Tensor) -> list[str]:
        return probes.ctc_tokens(self.probe(by_frame(outputs).to(self.probe.layer_logits.device)), self.names)

    def reference(self, labels: Labels, teachers: list[str]) -> list[str] | None:
        return self.truth(labels)

    def items(self, references: Sequence[list[str]]) -> float:
        return sum(map(len, references))

    def score(self, decisions: Sequence[list[str]], references: Sequence[list[str]]) -> Score:
        return rate([(word_edits(right, ours), len(right)) for ours, right in zip(decisions, references)])


def fit_probes(
    states_of: Callable[[Tensor], Tensor], clips: Iterable[Clip], frame_seconds: float
) -> list[Measure[Any]]:
    """A measure for each kind of label that the clips have: phones, text, and classes.

    Speakers' names do not count. Nearly all data has them, and a student that keeps only the speaker is no good.
    """
    rest = iter(clips)
    first = next(rest, None)
    if first is None or not {"phones", "text", *CLASS_COLUMNS} & set(first.labels):
        return []
    store = FeatureStore(states_of, chain([first], rest))
    with torch.random.fork_rng(devices=[]), torch.enable_grad():
        torch.default_generator.manual_seed(0)
        return [*_for_phones(store, frame_seconds), *_for_text(store), *_for_classes(store)]


def _for_phones(store: FeatureStore, frame_seconds: float) -> Iterator[Measure[Any]]:
    def is_timed(labels: Labels) -> bool:
        return bool(read_phones(labels.get("phones", []), WHERE)[1])

    def spoken(labels: Labels) -> list[str] | None:
        return probes.spoken_phones(labels.get("phones", []), WHERE) or None

    def by_time(labels: Labels, frames: int) -> np.ndarray | None:
        if not is_timed(labels):
            return None
        return probes.phone_labels(labels["phones"], ids, frames, frames * frame_seconds, WHERE).numpy()

    if len(timed := [clip for clip in store.sounds if is_timed(clip.labels)]) >= MIN_CLIPS:
        probe, ids = probes.fit_frame_phones(store, timed)
        yield ProbedLabels("frame errors of a phone probe", probe, False, by_time, len(ids))
    elif len(tokens := {clip: phones for clip in store.sounds if (phones := spoken(clip.labels))}) >= MIN_CLIPS:
        yield ProbedTokens("phone errors of a CTC probe", *probes.fit_ctc(store, tokens, spelling=False), spoken)


def _for_text(store: FeatureStore) -> Iterator[Measure[Any]]:
    def letters(labels: Labels) -> list[str] | None:
        return list(plain_text(labels.get("text", "")).replace(" ", "|")) or None

    if len(tokens := {clip: text for clip in store.sounds if (text := letters(clip.labels))}) >= MIN_CLIPS:
        yield ProbedTokens("character errors of a CTC probe", *probes.fit_ctc(store, tokens, spelling=True), letters)


def _for_classes(store: FeatureStore) -> Iterator[Measure[Any]]:
    for column in CLASS_COLUMNS:
        clips = [clip for clip in store.sounds if column in clip.labels]
        if len(clips) >= MIN_CLIPS and 1 < len({str(clip.labels[column]) for clip in clips}) <= len(clips) / 2:
            yield _class_probe(store, clips, column)


def _class_probe(store: FeatureStore, clips: Sequence[Clip], column: str) -> ProbedLabels:
    probe, ids = probes.fit_classifier(store, clips, column)

    def truth(labels: Labels, rows: int) -> np.ndarray | None:
        return np.array([ids[name]]) if (name := str(labels.get(column))) in ids else None

    return ProbedLabels(f"errors of a probe for the {column}", probe, True, truth, len(ids))
