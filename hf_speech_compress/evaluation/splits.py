"""The clips that probes learn from and are tested on, with no recording on both sides."""

from __future__ import annotations

import math
import os
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np

from ..data.corpus import Corpus
from ..data.held_out import Clip, choose_owners, set_aside, whole_clips
from ..data.speakers import Speakers, in_turns
from ..modeling.configuration_compact import SAMPLING_RATE

TEST_SHARE = 0.2
LEAST_TESTED_SPEAKERS = 2.5  # of average size. Verification needs two


def list_clips(corpus: Corpus) -> dict[int, Clip]:
    """List each usable entry by its index, without reading its audio."""
    clips = {}
    for index in np.flatnonzero(corpus.lengths).tolist():
        entry = corpus.entry(index)
        is_file = entry.row is None
        recording = f"{os.path.realpath(entry.path)} {entry.span}" if is_file else f"{corpus.fingerprint} {index}"
        seconds = corpus.lengths[index] / SAMPLING_RATE
        clips[index] = Clip(partial(corpus.read, index), seconds, entry.labels, index, entry.path, recording)
    return clips


def cropped(clip: Clip, corpus: Corpus, seconds: float) -> Clip:
    """The beginning of a clip from `list_clips`. What is said in it is then unknown."""
    if clip.seconds <= seconds:
        return clip
    labels = {name: value for name, value in clip.labels.items() if name not in ("text", "phones")}
    read = partial(corpus.read, clip.owner, 0, round(seconds * SAMPLING_RATE))
    return replace(clip, read=read, seconds=seconds, labels=labels)


def limit_hours(clips: Sequence[Clip], hours: float, seed: int) -> list[Clip]:
    """A random subset, in which the speakers take turns."""
    speakers = np.unique([str(clip.speaker) for clip in clips], return_inverse=True)[1]
    ordered = [clips[position] for position in in_turns(speakers, seed)]
    return ordered[: int(np.searchsorted(np.cumsum([clip.seconds for clip in ordered]), 3600 * hours)) + 1]


def tested_entries(corpus: Corpus, seed: int) -> set[int]:
    """The entries of about a fifth of the speakers, set aside as a run sets aside its own."""
    speakers = Speakers.of(corpus)
    share = max(TEST_SHARE, LEAST_TESTED_SPEAKERS / len(speakers.names)) if len(speakers.names) > 3 else TEST_SHARE
    held_out = set_aside(corpus, speakers, whole_clips(corpus.lengths), math.inf, share, seed)[1]
    return set(held_out.windows[:, 0].tolist())


def split_within_speakers(clips: Sequence[Clip], seed: int) -> tuple[list[Clip], list[Clip]]:
    """Hold out a fifth of each speaker's recordings, for identification, where every tested speaker is learned too."""
    by_speaker = defaultdict(list)
    for clip in clips:
        by_speaker[clip.speaker].append(clip)
    test: list[Clip] = []
    for spoken in by_speaker.values():
        recordings = np.unique([clip.recording for clip in spoken], return_inverse=True)[1]
        if recordings.any():
            share = max(TEST_SHARE, 1 / (recordings.max() + 1)) + 1e-9
            test += compress(
                spoken, choose_owners(recordings, 1 / np.bincount(recordings)[recordings], math.inf, share, seed)
            )
    return without_leaks(clips, test), test


def without_leaks(fit: Sequence[Clip], test: Sequence[Clip]) -> list[Clip]:
    """The clips of `fit` that share no recording with `test`."""
    tested = {clip.recording for clip in test}
    return [clip for clip in fit if clip.recording not in tested]
