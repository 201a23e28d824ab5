"""Whose audio each entry is, so that a sample can be spread over speakers and a split can keep them apart."""

from __future__ import annotations

import os
from typing import NamedTuple

import numpy as np

from .corpus import Corpus

MAX_REPEATS = 4


class Speakers(NamedTuple):
    """The speaker of each entry of a corpus.

    Attributes:
        ids: (entries,) equal for one speaker's entries; where the data names none, for the segments of one recording.
        recordings: (entries,) equal for the segments of one recording.
        names: Of the speakers, if the data names one for most of its audio; else empty.
    """

    ids: np.ndarray
    recordings: np.ndarray
    names: frozenset[str]

    @classmethod
    def of(cls, corpus: Corpus) -> Speakers:
        owners: dict[object, int] = {}
        files: dict[object, int] = {}
        ids, recordings, is_named = (np.zeros(len(corpus), dtype=kind) for kind in (np.int64, np.int64, bool))
        for index in np.flatnonzero(corpus.lengths).tolist():
            entry = corpus.entry(index)
            recording = (os.path.normpath(entry.path), str(entry.span)) if entry.row is None else index
            name = str(entry.labels.get("speaker", "")).strip()
            ids[index] = owners.setdefault(name or recording, len(owners))
            is_named[index] = bool(name)
            recordings[index] = files.setdefault(recording, len(files))
        if 2 * corpus.lengths[is_named].sum() <= corpus.lengths.sum():
            return cls(recordings, recordings, frozenset())
        return cls(ids, recordings, frozenset(owner for owner in owners if isinstance(owner, str)))


def in_turns(owners: np.ndarray, seed: int) -> np.ndarray:
    """A random order of the items (n,) in which their owners take turns."""
    shuffled = np.random.default_rng([seed, 5]).permutation(len(owners))
    by_owner = np.argsort(owners[shuffled], kind="stable")
    grouped = owners[shuffled][by_owner]
    turns = np.empty(len(owners), dtype=np.int64)
    turns[by_owner] = np.arange(len(owners)) - np.searchsorted(grouped, grouped)
    order: np.ndarray = shuffled[np.argsort(turns, kind="stable")]
    return order


def spread(windows: np.ndarray, speakers: Speakers, samples: float, seed: int) -> np.ndarray:
    """About this much of the windows (n, 3), from as many speakers as there are."""
    ordered: np.ndarray = windows[in_turns(speakers.ids[windows[:, 0]], seed)]
    return ordered[: np.searchsorted(np.cumsum(ordered[:, 2]), samples) + 1]


def balanced(windows: np.ndarray, speakers: Speakers) -> np.ndarray:
    """The windows, with those of speakers who have little audio repeated, so that a few do not drown them out."""
    owners = speakers.ids[windows[:, 0]]
    own_audio = np.bincount(owners, windows[:, 2])[owners]
    usual = np.average(own_audio, weights=windows[:, 2])
    return np.repeat(windows, np.clip(np.sqrt(usual / own_audio), 1, MAX_REPEATS).astype(int), axis=0)
