"""How well each hidden state still tells speakers apart. Where the data names none, recordings stand for them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

from .units import Units

# The pieces of one speaker that a probe needs, and that it takes.
MIN_PIECES = 8
MAX_PIECES = 60
MAX_SPEAKERS = 50
MIN_SPEAKERS = 4
SHRINKAGE = 0.1


def identified(owners: Sequence[int], teachers: Sequence[Units], students: Sequence[Units]) -> np.ndarray | None:
    """(2, states): the percent of pieces whose speaker a linear probe names, from the teacher and from the student.

    The probe learns from the teacher, on the first two thirds of each speaker's audio, and is tested on the rest.
    None with too few speakers, or if the two models' frames do not match.
    """
    if any(ours.pieces.shape != theirs.pieces.shape for ours, theirs in zip(students, teachers)):
        return None
    speakers = np.repeat(owners, [clip.pieces.shape[1] for clip in teachers])
    rows = [np.flatnonzero(speakers == owner)[:MAX_PIECES] for owner in dict.fromkeys(owners)]
    rows = [pieces for pieces in rows if len(pieces) >= MIN_PIECES][:MAX_SPEAKERS]
    if len(rows) < MIN_SPEAKERS:
        return None
    fit = np.concatenate([pieces[: 2 * len(pieces) // 3] for pieces in rows])
    test = np.concatenate([pieces[2 * len(pieces) // 3 :] for pieces in rows])
    theirs, ours = (torch.cat([clip.pieces for clip in clips], 1) for clips in (teachers, students))
    scores = []
    for teacher, student in zip(theirs, ours):
        probe = LinearDiscriminantAnalysis("lsqr", SHRINKAGE).fit(teacher[fit].double().numpy(), speakers[fit])
        scores.append(
            [probe.score(state[test].double().nan_to_num().numpy(), speakers[test]) for state in (teacher, student)]
        )
    return 100 * np.array(scores).T
