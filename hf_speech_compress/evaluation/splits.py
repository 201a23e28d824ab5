"""The clips that probes learn from and are tested on, with no recording on both sides."""

from __future__ import annotations

import hashlib
import os
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any, TypeVar

import numpy as np

from ..data.corpus import Corpus
from ..modeling.configuration_compact import SAMPLING_RATE

Item = TypeVar("Item")
TEST_SHARE = 0.2
MIN_SPEAKERS_TO_SPLIT = 4


@dataclass(eq=False)
class Clip:
    """Attributes:
    recording: Equal for segments of one file.
    sound: Equal for copies of the same samples; known once the clip has been read.
    """

    corpus: Corpus
    index: int
    name: str
    labels: dict[str, Any]
    seconds: float
    recording: str
    sound: str = ""

    @property
    def speaker(self) -> str | None:
        return str(self.labels["speaker"]) if "speaker" in self.labels else None

    def crop(self, seconds: float) -> None:
        """Keep the beginning. What is said in it is then unknown."""
        self.seconds = seconds
        self.labels = {name: value for name, value in self.labels.items() if name not in ("text", "phones")}

    def read(self) -> np.ndarray | None:
        wave = self.corpus.read(self.index, 0, round(self.seconds * SAMPLING_RATE))
        self.sound = "" if wave is None else hashlib.sha256(wave.tobytes()).hexdigest()
        return wave


def list_clips(corpus: Corpus) -> list[Clip]:
    clips = []
    for index in np.flatnonzero(corpus.lengths).tolist():
        entry = corpus.entry(index)
        recording = (
            f"{os.path.realpath(entry.path)} {entry.span}" if entry.row is None else f"{corpus.fingerprint} {index}"
        )
        clips.append(Clip(corpus, index, entry.path, entry.labels, corpus.lengths[index] / SAMPLING_RATE, recording))
    return clips


def _shuffled(items: Sequence[Item], seed: int) -> list[Item]:
    return [items[position] for position in np.random.default_rng(seed).permutation(len(items))]


def limit_hours(clips: Sequence[Clip], hours: float, seed: int) -> list[Clip]:
    """A random subset, in which the speakers take turns."""
    by_speaker = defaultdict(list)
    for clip in _shuffled(clips, seed):
        by_speaker[clip.speaker].append(clip)
    ordered = [clip for turn in zip_longest(*by_speaker.values()) for clip in turn if clip is not None]
    return ordered[: int(np.searchsorted(np.cumsum([clip.seconds for clip in ordered]), 3600 * hours)) + 1]


def split(clips: Sequence[Clip], seed: int, by_speaker: bool = True) -> tuple[list[Clip], list[Clip]]:
    """Hold out a fifth of the speakers; where there are too few, or without `by_speaker`, of the recordings."""
    by_speaker = by_speaker and len({clip.speaker for clip in clips} - {None}) >= MIN_SPEAKERS_TO_SPLIT
    owners = [(by_speaker and clip.speaker) or clip.recording for clip in clips]
    names = _shuffled(list(dict.fromkeys(owners)), seed)
    held = set(names[: max(2 if by_speaker else 1, round(TEST_SHARE * len(names)))])
    test = [clip for clip, owner in zip(clips, owners) if owner in held]
    return without_leaks([clip for clip, owner in zip(clips, owners) if owner not in held], test), test


def split_within_speakers(clips: Sequence[Clip], seed: int) -> tuple[list[Clip], list[Clip]]:
    """For identification, where each tested speaker must also be learned."""
    by_speaker = defaultdict(list)
    for clip in clips:
        by_speaker[clip.speaker].append(clip)
    halves = [split(own, seed, by_speaker=False) for own in by_speaker.values()]
    test = [clip for fit, held in halves if fit for clip in held]
    return without_leaks([clip for fit, _ in halves for clip in fit], test), test


def without_leaks(fit: Sequence[Clip], test: Sequence[Clip]) -> list[Clip]:
    tested = {key for clip in test for key in (clip.recording, clip.sound)} - {""}
    return [clip for clip in fit if clip.recording not in tested and clip.sound not in tested]
