"""Find training audio that is also held out: the same stretch of one file, or a copy of an entry's samples."""

from __future__ import annotations

import os
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import accumulate

import numpy as np

from ..log import progress
from ..modeling.configuration_compact import SAMPLING_RATE
from .corpus import PROBE_THREADS, Corpus

SLACK = 16  # samples: segments that only touch may overlap by a rounding


def shared_windows(corpus: Corpus, windows: np.ndarray, held_out: Corpus, held_out_windows: np.ndarray) -> np.ndarray:
    """(windows,) True for those that hold some of the held-out audio. Windows are rows of entry, start and length."""
    shared = _in_the_same_files(corpus, windows, held_out, held_out_windows)
    theirs = np.unique(held_out_windows[:, 0])
    ours = np.unique(windows[~shared, 0])
    if corpus is held_out:  # a recording that is split has windows on both sides
        ours = np.setdiff1d(ours, theirs)
    ours = ours[np.isin(corpus.lengths[ours], held_out.lengths[theirs])]
    theirs = theirs[np.isin(held_out.lengths[theirs], corpus.lengths[ours])]
    sounds = set(_sounds(held_out, theirs)) - {""}
    copies = [index for index, sound in zip(ours.tolist(), _sounds(corpus, ours)) if sound in sounds]
    return shared | np.isin(windows[:, 0], copies)


def _sounds(corpus: Corpus, entries: np.ndarray) -> list[str]:
    with ThreadPoolExecutor(PROBE_THREADS) as pool:
        return list(progress(pool.map(corpus.sound, entries.tolist()), "Looking for copies", len(entries)))


def _stretches(corpus: Corpus, windows: np.ndarray) -> Iterator[tuple[object, int | None, int, int]]:
    """Each window's file, channel, first sample and end. Links to one file are that file."""
    for index, start, length in windows.tolist():
        entry = corpus.entry(index)
        file: object = (corpus.fingerprint, entry.row)
        if entry.row is None:
            file = (os.path.realpath(entry.path), str(entry.span))
        first = round(entry.start * SAMPLING_RATE) + start
        yield str(file), entry.channel, first, first + length


def _in_the_same_files(
    corpus: Corpus, windows: np.ndarray, held_out: Corpus, held_out_windows: np.ndarray
) -> np.ndarray:
    by_file: dict[object, dict[int | None, list[tuple[int, int]]]] = defaultdict(lambda: defaultdict(list))
    for file, channel, first, end in _stretches(held_out, held_out_windows):
        by_file[file][channel].append((first, end))
    # In order of their starts, each with the furthest end so far, so that one bisection finds an overlap.
    for spans in (spans for channels in by_file.values() for spans in channels.values()):
        spans[:] = accumulate(sorted(spans), lambda before, span: (span[0], max(before[1], span[1])))
    shared = np.zeros(len(windows), dtype=bool)
    for position, (file, channel, first, end) in enumerate(_stretches(corpus, windows)):
        for other, spans in by_file.get(file, {}).items():
            before = bisect_left(spans, (end - SLACK, 0))
            is_same_channel = channel == other or None in (channel, other)  # None is the mix of all
            shared[position] |= is_same_channel and before > 0 and spans[before - 1][1] > first + SLACK
    return shared
