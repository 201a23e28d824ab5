"""Audio that two corpora share: the same stretch of one file, or a copy of its samples."""

from __future__ import annotations

import os
from collections import defaultdict

import numpy as np

from ..modeling.configuration_compact import SAMPLING_RATE
from .corpus import Corpus

MAX_CHECKED = 200  # evaluation entries, evenly spread; the share is theirs
MAX_READS = 4000  # training entries that are read because they have the length of one of those


def shared_share(training: Corpus, evaluation: Corpus) -> float:
    """The share of the evaluation audio that is also training audio."""
    usable = np.flatnonzero(evaluation.lengths)
    spans: dict[tuple[str, int | None], list[tuple[float, float, int]]] = defaultdict(list)
    for index in usable.tolist():
        entry = evaluation.entry(index)
        if entry.row is None:
            end = entry.start + evaluation.lengths[index] / SAMPLING_RATE
            spans[os.path.basename(entry.path), entry.channel].append((entry.start, end, index))
    shared = np.zeros(len(evaluation))
    for index in np.flatnonzero(training.lengths).tolist() if spans else []:
        entry = training.entry(index)
        for start, end, other in spans.get((os.path.basename(entry.path), entry.channel), ()):
            seconds = min(end, entry.start + training.lengths[index] / SAMPLING_RATE) - max(start, entry.start)
            if seconds > 1e-3 and os.path.realpath(entry.path) == os.path.realpath(evaluation.entry(other).path):
                shared[other] += seconds * SAMPLING_RATE
    by_path = float(np.minimum(shared, evaluation.lengths).sum() / evaluation.lengths.sum())
    rest = usable[shared[usable] == 0]
    if not len(rest):
        return by_path
    checked = rest[:: -(-len(rest) // MAX_CHECKED)]
    candidates = np.flatnonzero(np.isin(training.lengths, evaluation.lengths[checked]))[:MAX_READS]
    sounds = {training.sound(index) for index in candidates.tolist()} - {""}
    copies = [index for index in checked.tolist() if sounds and evaluation.sound(index) in sounds]
    copied = evaluation.lengths[copies].sum() / evaluation.lengths[checked].sum()
    return by_path + float(copied * evaluation.lengths[rest].sum() / evaluation.lengths.sum())
