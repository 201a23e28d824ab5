"""The clips that probes learn from and are tested on, with no recording on both sides."""

from __future__ import annotations

import hashlib
import math
import os
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np

from ..data.corpus import Corpus
from ..data.held_out import MIN_OWNERS, choose_owners
from ..data.speakers import in_turns
from ..modeling.configuration_compact import SAMPLING_RATE

TEST_SHARE = 0.2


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


def limit_hours(clips: Sequence[Clip], hours: float, seed: int) -> list[Clip]:
    """A random subset, in which the speakers take turns."""
    speakers = np.unique([str(clip.speaker) for clip in clips], return_inverse=True)[1]
    ordered = [clips[position] for position in in_turns(speakers, seed)]
    return ordered[: int(np.searchsorted(np.cumsum([clip.seconds for clip in ordered]), 3600 * hours)) + 1]


def split(clips: Sequence[Clip], seed: int, by_speaker: bool = True) -> tuple[list[Clip], list[Clip]]:
    """Hold out a fifth of the speakers; where there are too few, or without `by_speaker`, of the recordings."""
    by_speaker = by_speaker and len({clip.speaker for clip in clips} - {None}) >= MIN_OWNERS
    owners = np.unique([(by_speaker and clip.speaker) or clip.recording for clip in clips], return_inverse=True)[1]
    share = max(TEST_SHARE, (2 if by_speaker else 1) / (owners.max() + 1))  # verification needs two speakers
    held = choose_owners(owners, 1 / np.bincount(owners)[owners], math.inf, share + 1e-9, seed)
    test = list(compress(clips, held))
    return without_leaks(list(compress(clips, ~held)), test), test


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
