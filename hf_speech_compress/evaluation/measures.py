"""The base class of all measures of quality, and the measures of classifiers and of regression heads."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from scipy.special import expit, softmax
from torch import Tensor

from ..report.schema import Basis
from . import estimate
from .labels import CLASS_COLUMNS, class_index, class_set, number_in

Decision = TypeVar("Decision")
Labels = Mapping[str, object]
Score = Callable[[np.ndarray], float]  # how often each clip counts (clips,) -> points of error
ERRORS_A_POINT = 15.0  # of the teacher's, for each point that a good student may lose: at least one, at most two


class Limits(NamedTuple):
    """The largest losses that count as good and as fair."""

    good: float
    fair: float


class Measure(Generic[Decision]):
    """A task's error: counted against labels, or estimated from the teacher's own behaviour.

    Attributes:
        name, difference: Of the task's error, and of the raw disagreement with the teacher.
        basis: What its loss rests on where there are no labels.
        chance: The score against labels of a model that only guesses.
        reads_states: It decides from hidden states (states, frames, width), and not from a head's outputs.
        pools: It decides once for a whole clip.
        shift: The harmless delay that it is calibrated by, in frames.
    """

    name: str
    difference: str
    basis: Basis = "confidence"
    chance = 100.0
    reads_states = False
    pools = False
    shift = 0.5

    def limits(self, teacher_errors: float) -> Limits:
        """A point matters less to a teacher with many errors of its own."""
        return Limits(round(min(max(teacher_errors / ERRORS_A_POINT, 1.0), 2.0), 1), 3.0)

    def decide(self, outputs: Tensor) -> Decision:
        """Turn one clip's outputs, which have no batch axis, into the answer that a user would take."""
        raise NotImplementedError

    def is_labelled(self, labels: Labels) -> bool:
        """Whether a clip has a label of this kind, be it one that the teacher cannot give."""
        return False

    def reference(self, labels: Labels, teachers: Decision) -> Any:
        """The right answer, if a clip's labels give it; else None."""
        return None

    def fits(self, references: Sequence[Any]) -> bool:
        """Whether a score against these means anything."""
        return True

    def items(self, references: Sequence[Any]) -> float:
        """How many things can be right or wrong in these references or decisions; infinite if errors are measured."""
        return math.inf

    def score(self, decisions: Sequence[Decision], references: Sequence[Any]) -> Score:
        """The task's error."""
        raise NotImplementedError

    def disagreement(self, decisions: Sequence[Decision], teachers: Sequence[Decision]) -> Score:
        """How much differs from the teacher, harmless or not."""
        return self.score(decisions, teachers)

    def noise(self, teachers: Sequence[Decision], disturbed: Sequence[Decision]) -> Any:
        """How far a harmless change of the audio moves the teacher, from its decisions before and after."""
        raise NotImplementedError

    def margins(self, teachers: Sequence[Decision]) -> np.ndarray | None:
        """(items,) the margin of each of the teacher's decisions; None if they have none."""
        return None

    def teacher_errors(self, teachers: Sequence[Decision], noise: Any) -> float:
        """Estimate the teacher's own error, roughly; 0 where its decisions have no margins."""
        margins = self.margins(teachers)
        return 0.0 if margins is None else self.chance * (1 - estimate.sure_share(margins, noise))

    def estimate(self, decisions: Sequence[Decision], teachers: Sequence[Decision], noise: Any) -> Score:
        """The loss that labels would show."""
        raise NotImplementedError


def rate(counts: Sequence[tuple[float, float]]) -> Score:
    """The score in percent, from each clip's errors and its number of items."""
    errors, items = np.array(counts, dtype=float).T
    return lambda weights: 100 * float(weights @ errors) / max(float(weights @ items), 1.0)


def resampled(rows: np.ndarray, frames: int) -> np.ndarray:
    """The rows at so many frames. A student may have another frame rate, or one frame more or less."""
    step = 1 if abs(len(rows) - frames) <= 2 else len(rows) / frames
    return rows[np.minimum((np.arange(frames) * step).astype(int), len(rows) - 1)]


class Classes(Measure[np.ndarray]):
    """One label or several, for a clip or for each of its frames. A decision is the logits (frames or 1, classes)."""

    name = "errors"
    difference = "labels that differ from the teacher's"

    def __init__(self, names: Mapping[int, str], several: bool, is_framewise: bool) -> None:
        self.names = names
        self.several = several
        self.pools = not is_framewise
        self.chance = 100.0 if several else 100 * (1 - 1 / max(len(names), 2))

    def is_labelled(self, labels: Labels) -> bool:
        return self.pools and any(column in labels for column in CLASS_COLUMNS)

    def decide(self, outputs: Tensor) -> np.ndarray:
        return outputs.reshape(-1, outputs.shape[-1]).float().cpu().numpy()

    def chosen(self, logits: np.ndarray) -> np.ndarray:
        """(rows, classes) -> whether each class is present, or else (rows, 1) the likeliest."""
        return logits > 0 if self.several else logits.argmax(-1)[:, None]

    def reference(self, labels: Labels, teachers: np.ndarray) -> np.ndarray | None:
        found = (class_set if self.several else class_index)(labels, self.names) if self.pools else None
        return None if found is None else np.array(found).reshape(1, -1)

    def items(self, references: Sequence[np.ndarray]) -> float:
        return sum(map(len, references))

    def _is_wrong(self, logits: np.ndarray, labels: np.ndarray) -> np.ndarray:
        return np.asarray((self.chosen(resampled(logits, len(labels))) != labels).any(1))

    def score(self, decisions: Sequence[np.ndarray], references: Sequence[np.ndarray]) -> Score:
        return rate([(self._is_wrong(ours, right).sum(), len(right)) for ours, right in zip(decisions, references)])

    def disagreement(self, decisions: Sequence[np.ndarray], teachers: Sequence[np.ndarray]) -> Score:
        return self.score(decisions, [self.chosen(logits) for logits in teachers])

    def _lead(self, logits: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """(rows,) by how much the logits favour these labels over any others; negative where they choose others."""
        if self.several:
            return np.asarray(np.where(labels, logits, -logits).min(1))
        rivals = logits.copy()
        np.put_along_axis(rivals, labels, -np.inf, 1)
        return np.asarray(np.take_along_axis(logits, labels, 1)[:, 0] - rivals.max(1))

    def margins(self, teachers: Sequence[np.ndarray]) -> np.ndarray:
        logits = np.concatenate(teachers)
        return self._lead(logits, self.chosen(logits))

    def noise(self, teachers: Sequence[np.ndarray], disturbed: Sequence[np.ndarray]) -> float:
        """The softmax's temperature, which is the unit of a classifier's margins."""
        margins = self.margins(teachers)
        after = np.concatenate([resampled(moved, len(logits)) for logits, moved in zip(teachers, disturbed)])
        before = np.concatenate(teachers)
        return estimate.temperature(margins, estimate.noise_of(margins, self._lead(after, self.chosen(before))))

    def _chance_of(self, logits: np.ndarray, labels: np.ndarray, temperature: float) -> np.ndarray:
        """(rows,) the chance that these labels are right, by the teacher's logits."""
        scaled = logits.astype(np.float64) / temperature
        if self.several:
            return np.asarray(expit(np.where(labels, scaled, -scaled)).prod(1))
        return np.asarray(np.take_along_axis(softmax(scaled, 1), labels, 1)[:, 0])

    def teacher_errors(self, teachers: Sequence[np.ndarray], noise: float) -> float:
        logits = np.concatenate(teachers)
        return 100 * float(1 - self._chance_of(logits, self.chosen(logits), noise).mean())

    def estimate(self, decisions: Sequence[np.ndarray], teachers: Sequence[np.ndarray], noise: float) -> Score:
        """A changed label costs the chance that the teacher's was right, less the chance that the student's is."""
        counts = []
        for ours, theirs in zip(decisions, teachers):
            before = self._chance_of(theirs, self.chosen(theirs), noise)
            after = self._chance_of(theirs, self.chosen(resampled(ours, len(theirs))), noise)
            counts.append(((before - after).sum(), len(theirs)))
        return rate(counts)


class Values(Measure[np.ndarray]):
    """The root mean square error, in percent of the references' standard deviation."""

    name = "error, in % of the scores' deviation"
    difference = "distance from the teacher's scores, in % of their deviation"

    def __init__(self, names: Mapping[int, str], is_framewise: bool = False) -> None:
        self.names = names
        self.pools = not is_framewise

    def limits(self, teacher_errors: float) -> Limits:
        return Limits(2.0, 6.0)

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
        errors = [(resampled(ours, len(theirs)) - theirs) / deviation for ours, theirs in zip(decisions, references)]
        mean_square = rate([(np.square(error).sum(), error.size) for error in errors])
        return lambda weights: 10 * mean_square(weights) ** 0.5

    def noise(self, teachers: Sequence[np.ndarray], disturbed: Sequence[np.ndarray]) -> float:
        return self.score(disturbed, teachers)(np.ones(len(teachers)))

    def estimate(self, decisions: Sequence[np.ndarray], teachers: Sequence[np.ndarray], noise: float) -> Score:
        """Independent errors add in squares. The teacher's own is at least what a harmless change does to it."""
        distance = self.score(decisions, teachers)
        teachers_error = min(noise, self.chance / 2)
        return lambda weights: math.hypot(distance(weights), teachers_error) - teachers_error
