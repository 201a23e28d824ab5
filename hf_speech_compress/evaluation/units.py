"""A bare encoder's measures without labels: how often a frame's k-means unit changes, state by state."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..options import require
from ..report.schema import Basis
from .kmeans import nearest_clusters
from .measures import Limits, Measure, Score, resampled

PIECE_FRAMES = 20  # a speaker is told from the mean of so many frames
# The share of units that the yardstick is taken to change: a smaller one is mostly noise, and a larger is not harmless.
LEAST_CHANGE = 0.02
MOST_CHANGE = 0.4
# A student loses one point where its odds of a change are this share of the yardstick's, and the loss grows with this
# power. Both were fitted to the WER of students of wav2vec 2.0 Base's encoder, under the teacher's own head.
ODDS_AT_ONE_POINT = 0.925
POWER = 6.0
# The teacher must use this share of a codebook's units, or of as many as the held-out frames could show.
LEAST_USED_SHARE = 0.1
FRAMES_A_UNIT = 20


class Units(NamedTuple):
    """One clip's units (frames, states), and the means of its pieces (states, pieces, width) in bf16."""

    units: np.ndarray
    pieces: Tensor


class Clusters(Measure[Units]):
    """Holds each hidden state to a yardstick: what hearing the clip a quarter of a frame later does to the teacher.

    The worst state decides, since a user reads one state and not their mean.

    Args:
        centroids: The teacher's k-means (clusters, width) for each hidden state that matters.
    """

    name = "error of a task on the features"
    difference = "frames whose k-means unit differs from the teacher's"
    basis: Basis = "shift"
    reads_states = True
    shift = 0.25

    def __init__(self, centroids: Sequence[Tensor]) -> None:
        self.centroids = centroids

    def decide(self, outputs: Tensor) -> Units:
        units = torch.stack(list(map(nearest_clusters, self.centroids, outputs)), 1)
        pieces = outputs[:, : outputs.shape[1] // PIECE_FRAMES * PIECE_FRAMES].unflatten(1, (-1, PIECE_FRAMES))
        return Units(units.cpu().numpy(), pieces.mean(2).to("cpu", torch.bfloat16))

    def items(self, references: Sequence[Units]) -> float:
        """A loss is measured here, and not counted."""
        return np.inf

    def changed(self, decisions: Sequence[Units], teachers: Sequence[Units], weights: np.ndarray) -> np.ndarray:
        """(states,) the share of frames that have another unit."""
        counts, frames = _changes(decisions, teachers)
        return np.asarray(weights @ counts / max(weights @ frames, 1.0))

    def disagreement(self, decisions: Sequence[Units], teachers: Sequence[Units]) -> Score:
        counts, frames = _changes(decisions, teachers)
        return lambda weights: 100 * float((weights @ counts).max()) / max(float(weights @ frames), 1.0)

    def noise(self, teachers: Sequence[Units], disturbed: Sequence[Units]) -> np.ndarray:
        return self.changed(disturbed, teachers, np.ones(len(teachers))).clip(LEAST_CHANGE, MOST_CHANGE)

    def losses(self, changed: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """(states,) in points, from the shares of units that the student and the yardstick change."""
        ratios = changed / np.maximum(1 - changed, 1e-9) / (noise / (1 - noise))
        return np.asarray(np.minimum((ratios / ODDS_AT_ONE_POINT) ** POWER, 100.0))

    def estimate(self, decisions: Sequence[Units], teachers: Sequence[Units], noise: np.ndarray) -> Score:
        counts, frames = _changes(decisions, teachers)
        return lambda weights: float(self.losses(weights @ counts / max(weights @ frames, 1.0), noise).max())


class Codebook(Clusters):
    """The user's own units, for one hidden state. They are what the user's system reads, so every change counts."""

    basis = "codebook"

    def __init__(self, codebook: Tensor) -> None:
        super().__init__([codebook])
        self.name = f"frames whose unit, of the {len(codebook):,} given, differs from the teacher's"
        self.difference = self.name

    def limits(self, teacher_errors: float) -> Limits:
        return Limits(15.0, 30.0)

    def items(self, references: Sequence[Units]) -> float:
        return sum(len(clip.units) for clip in references)

    def require_in_use(self, teachers: Sequence[Units]) -> None:
        """Refuse centroids among which the teacher's frames hardly differ: no student could then fail."""
        units = np.concatenate([clip.units[:, 0] for clip in teachers])
        shares = np.unique(units, return_counts=True)[1] / len(units)
        perplexity = float(np.exp(-shares @ np.log(shares)))
        size = len(self.centroids[0])
        require(
            perplexity > max(1.2, LEAST_USED_SHARE * min(size, len(units) / FRAMES_A_UNIT)),
            f"--codebook: the teacher's frames fall on about {perplexity:.0f} of its {size:,} units, so it is of "
            "another model or layer. --layers counts as hidden_states does, where 0 is the first layer's input.",
        )


def _changes(decisions: Sequence[Units], teachers: Sequence[Units]) -> tuple[np.ndarray, np.ndarray]:
    """How many frames of each clip have another unit (clips, states), and how many it has (clips,)."""
    pairs = zip(decisions, teachers)
    counts = np.stack([(resampled(ours.units, len(theirs.units)) != theirs.units).sum(0) for ours, theirs in pairs])
    return counts, np.array([len(theirs.units) for theirs in teachers])
