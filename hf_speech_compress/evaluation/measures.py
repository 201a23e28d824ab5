"""Each kind of teacher's own measure of quality: against labels where there are some, else against the teacher."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from .kmeans import nearest_clusters
from .labels import CLASS_COLUMNS, class_index, class_set, number_in

Decision = TypeVar("Decision")
Labels = Mapping[str, object]
Score = Callable[[np.ndarray], float]  # how often each clip counts (clips,) -> points of error
ACCEPTED_SHARE = 0.1  # without speakers, the teacher is taken to accept this share of the pairs of clips
MAX_TRIAL_CLIPS = 400


class Scale(NamedTuple):
    """A measure's name, and the largest losses that count as good and as fair."""

    name: str
    good: float
    fair: float


class Measure(Generic[Decision]):
    """Attributes:
    with_labels, without_labels: The two forms that it takes.
    chance: The score against labels of a model that only guesses.
    """

    with_labels: Scale
    without_labels: Scale
    chance = 100.0

    def decide(self, outputs: Tensor) -> Decision:
        """What a user would take from one clip's outputs, which have no batch axis."""
        raise NotImplementedError

    def is_labelled(self, labels: Labels) -> bool:
        """Whether a clip has a label of this kind, be it one that the teacher cannot give."""
        return False

    def reference(self, labels: Labels, teachers: Decision) -> Decision | None:
        """The right decision, if a clip's labels give it."""
        return None

    def fits(self, references: Sequence[Decision]) -> bool:
        """Whether a score against these means anything."""
        return True

    def items(self, references: Sequence[Decision]) -> float:
        """How many separate things can be right or wrong; infinite where errors are not counted but measured."""
        return math.inf

    def score(self, decisions: Sequence[Decision], references: Sequence[Decision]) -> Score:
        raise NotImplementedError

    def disagreement(self, decisions: Sequence[Decision], teachers: Sequence[Decision]) -> Score:
        return self.score(decisions, teachers)


def rate(counts: Sequence[tuple[float, float]]) -> Score:
    """From each clip's errors and its number of items."""
    errors, items = np.array(counts, dtype=float).T
    return lambda weights: 100 * float(weights @ errors) / max(float(weights @ items), 1.0)


class Classes(Measure[np.ndarray]):
    """One label or several, for a clip or for each of its frames."""

    with_labels, without_labels = Scale("errors", 1.0, 3.0), Scale("labels that differ from the teacher's", 2.0, 6.0)

    def __init__(self, names: Mapping[int, str], several: bool, is_framewise: bool) -> None:
        self.names, self.several, self.is_framewise = names, several, is_framewise
        self.chance = 100.0 if several else 100 * (1 - 1 / max(len(names), 2))

    def is_labelled(self, labels: Labels) -> bool:
        return not self.is_framewise and any(column in labels for column in CLASS_COLUMNS)

    def decide(self, outputs: Tensor) -> np.ndarray:
        """(frames or 1, labels or 1)."""
        rows = outputs.reshape(-1, outputs.shape[-1])
        return (rows > 0 if self.several else rows.argmax(-1, keepdim=True)).cpu().numpy()

    def reference(self, labels: Labels, teachers: np.ndarray) -> np.ndarray | None:
        found = None if self.is_framewise else (class_set if self.several else class_index)(labels, self.names)
        return None if found is None else np.array(found).reshape(1, -1)

    def items(self, references: Sequence[np.ndarray]) -> float:
        return sum(map(len, references))

    def score(self, decisions: Sequence[np.ndarray], references: Sequence[np.ndarray]) -> Score:
        pairs = zip(decisions, references)
        return rate([((_resampled(ours, len(theirs)) != theirs).any(1).sum(), len(theirs)) for ours, theirs in pairs])


def _resampled(rows: np.ndarray, frames: int) -> np.ndarray:
    """A student may have another frame rate, or one frame more or less."""
    step = 1 if abs(len(rows) - frames) <= 2 else len(rows) / frames
    return rows[np.minimum((np.arange(frames) * step).astype(int), len(rows) - 1)]


class Values(Measure[np.ndarray]):
    """The root mean square error, as a share of the references' standard deviation."""

    with_labels = Scale("error, in % of the labels' deviation", 2.0, 6.0)
    without_labels = Scale("error, in % of the deviation of the teacher's scores", 15.0, 30.0)

    def __init__(self, names: Mapping[int, str]) -> None:
        self.names = names

    def decide(self, outputs: Tensor) -> np.ndarray:
        """(frames or 1, outputs)."""
        return outputs.reshape(-1, outputs.shape[-1]).cpu().double().numpy()

    def reference(self, labels: Labels, teachers: np.ndarray) -> np.ndarray | None:
        found = [number_in(labels, name, len(self.names) == 1) for name in self.names.values()]
        return None if None in found or not found else np.array([found])

    def fits(self, references: Sequence[np.ndarray]) -> bool:
        return bool(np.concatenate(references).std(0).all())

    def score(self, decisions: Sequence[np.ndarray], references: Sequence[np.ndarray]) -> Score:
        everything = np.concatenate(references)
        deviation = everything.std(0) + 1e-6 * np.abs(everything).mean(0) + 1e-12
        errors = [(_resampled(ours, len(theirs)) - theirs) / deviation for ours, theirs in zip(decisions, references)]
        mean_square = rate([(np.square(error).sum(), error.size) for error in errors])
        return lambda weights: 10 * mean_square(weights) ** 0.5


class Embeddings(Measure[np.ndarray]):
    """Every pair of clips is a trial. A reference is the speaker's name."""

    with_labels, without_labels = Scale("equal error rate", 0.5, 2.0), Scale("trials decided otherwise", 3.0, 10.0)
    chance = 50.0

    def decide(self, outputs: Tensor) -> np.ndarray:
        return F.normalize(outputs.cpu().double(), dim=-1).numpy()

    def reference(self, labels: Labels, teachers: np.ndarray) -> np.ndarray | None:
        return np.array(str(labels["speaker"])) if "speaker" in labels else None

    def fits(self, references: Sequence[np.ndarray]) -> bool:
        return 1 < len(np.unique(references[:MAX_TRIAL_CLIPS])) < len(references[:MAX_TRIAL_CLIPS])

    def items(self, references: Sequence[np.ndarray]) -> float:
        """The rarer kind of trial."""
        return ACCEPTED_SHARE * min(len(references), MAX_TRIAL_CLIPS) ** 2 / 2

    @staticmethod
    def _trials(embeddings: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each trial's two clips, and its cosine."""
        rows = np.stack(embeddings[:MAX_TRIAL_CLIPS])
        first, second = np.triu_indices(len(rows), 1 if len(rows) > 1 else 0)
        return first, second, (rows @ rows.T)[first, second]

    def score(self, decisions: Sequence[np.ndarray], references: Sequence[np.ndarray]) -> Score:
        first, second, cosines = self._trials(decisions)
        order, names = np.argsort(cosines), np.array(references)
        return partial(_equal_error_rate, first[order], second[order], (names[first] == names[second])[order])

    def disagreement(self, decisions: Sequence[np.ndarray], teachers: Sequence[np.ndarray]) -> Score:
        """The mean of the two shares, among the trials that the teacher accepts and among those that it rejects."""
        (first, second, theirs), ours = self._trials(teachers), self._trials(decisions)[2]
        accepted, also = (cosines >= np.quantile(cosines, 1 - ACCEPTED_SHARE) for cosines in (theirs, ours))

        def score(weights: np.ndarray) -> float:
            counts = weights[first] * weights[second]
            shares = [
                counts[side] @ (accepted != also)[side] / max(counts[side].sum(), 1) for side in (accepted, ~accepted)
            ]
            return 50 * float(sum(shares))

        return score


def _equal_error_rate(first: np.ndarray, second: np.ndarray, is_same: np.ndarray, weights: np.ndarray) -> float:
    """Of trials in ascending order of their scores."""
    same, other = weights[first] * weights[second] * is_same, weights[first] * weights[second] * ~is_same
    missed = np.r_[0, np.cumsum(same)] / max(same.sum(), 1)
    accepted = 1 - np.r_[0, np.cumsum(other)] / max(other.sum(), 1)
    return 100 * float(np.interp(0.0, missed - accepted, missed))


class Clusters(Measure[np.ndarray]):
    """The hidden state whose units change most decides, since a user reads one state and not their mean.

    Args:
        centroids: Gives the teacher's k-means (clusters, width) for each hidden state that matters.
    """

    with_labels = without_labels = Scale("frames whose k-means unit differs from the teacher's", 15.0, 30.0)

    def __init__(self, centroids: Callable[[], Sequence[Tensor]]) -> None:
        self.centroids = cache(centroids)

    @classmethod
    def of_codebook(cls, codebook: Tensor) -> Clusters:
        own, name = (
            cls(lambda: [codebook]),
            f"frames whose unit, of the {len(codebook):,} given, differs from the teacher's",
        )
        own.with_labels = own.without_labels = cls.without_labels._replace(name=name)
        return own

    def decide(self, outputs: Tensor) -> np.ndarray:
        """(states, frames, width) -> (frames, states)."""
        return torch.stack(list(map(nearest_clusters, self.centroids(), outputs)), 1).cpu().numpy()

    def items(self, references: Sequence[np.ndarray]) -> float:
        return sum(map(len, references))

    @staticmethod
    def changed(decisions: Sequence[np.ndarray], references: Sequence[np.ndarray]) -> np.ndarray:
        """(clips, states): how many frames have another unit."""
        pairs = zip(decisions, references)
        return np.stack([(_resampled(ours, len(theirs)) != theirs).sum(0) for ours, theirs in pairs])

    def score(self, decisions: Sequence[np.ndarray], references: Sequence[np.ndarray]) -> Score:
        changed, frames = self.changed(decisions, references), np.array(list(map(len, references)))
        return lambda weights: 100 * float((weights @ changed).max()) / max(float(weights @ frames), 1.0)
