"""Speaker verification: every pair of clips is a trial, scored by the cosine of their embeddings."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from torch import Tensor
from torch.nn import functional as F

from . import estimate
from .measures import Labels, Limits, Measure, Score

ACCEPTED_SHARE = 0.1  # without speakers, the teacher is taken to accept this share of the trials
MAX_CLIPS = 400


def equal_error_rate(scores: np.ndarray, is_same: np.ndarray, counts: np.ndarray | None = None) -> float:
    """The percent at which false acceptances equal false rejections. `counts` weighs the (trials,)."""
    order = np.argsort(scores, kind="stable")
    weights = np.ones(len(scores)) if counts is None else counts
    same = (weights * is_same)[order]
    other = (weights * ~is_same)[order]
    missed = np.r_[0, np.cumsum(same)] / max(same.sum(), 1)
    accepted = 1 - np.r_[0, np.cumsum(other)] / max(other.sum(), 1)
    return 100 * float(np.interp(0.0, missed - accepted, missed))


class Embeddings(Measure[np.ndarray]):
    """The equal error rate. A reference is the speaker's name, and a trial's margin its distance from the threshold."""

    name = "equal error rate"
    difference = "trials decided otherwise than by the teacher"
    chance = 50.0
    pools = True

    def limits(self, teacher_errors: float) -> Limits:
        """Halve the usual limits, since a guess scores 50 and not 100."""
        return Limits(super().limits(2 * teacher_errors).good / 2, 2.0)

    def decide(self, outputs: Tensor) -> np.ndarray:
        return F.normalize(outputs.cpu().double(), dim=-1).numpy()

    def reference(self, labels: Labels, teachers: np.ndarray) -> np.ndarray | None:
        return np.array(str(labels["speaker"])) if "speaker" in labels else None

    def fits(self, references: Sequence[np.ndarray]) -> bool:
        return 1 < len(np.unique(references[:MAX_CLIPS])) < len(references[:MAX_CLIPS])

    def items(self, references: Sequence[np.ndarray]) -> float:
        """The number of trials of the rarer kind."""
        return ACCEPTED_SHARE * min(len(references), MAX_CLIPS) ** 2 / 2

    def score(self, decisions: Sequence[np.ndarray], references: Sequence[np.ndarray]) -> Score:
        first, second = _pairs(len(decisions))
        cosines = _cosines(decisions)
        order = np.argsort(cosines)  # once, so that each later sort finds them in order
        first = first[order]
        second = second[order]
        cosines = cosines[order]
        names = np.array(references)
        is_same = names[first] == names[second]
        return lambda weights: equal_error_rate(cosines, is_same, weights[first] * weights[second])

    def disagreement(self, decisions: Sequence[np.ndarray], teachers: Sequence[np.ndarray]) -> Score:
        theirs = _signed_margins(teachers)
        return _balanced(len(teachers), theirs >= 0, (_signed_margins(decisions) >= 0) != (theirs >= 0))

    def noise(self, teachers: Sequence[np.ndarray], disturbed: Sequence[np.ndarray]) -> float:
        before = _signed_margins(teachers)
        return estimate.noise_of(np.abs(before), _signed_margins(disturbed) * np.sign(before))

    def margins(self, teachers: Sequence[np.ndarray]) -> np.ndarray:
        return np.abs(_signed_margins(teachers))

    def estimate(self, decisions: Sequence[np.ndarray], teachers: Sequence[np.ndarray], noise: float) -> Score:
        theirs = _signed_margins(teachers)
        is_changed = (_signed_margins(decisions) >= 0) != (theirs >= 0)
        harms = estimate.harm(np.abs(theirs), np.abs(theirs), noise)
        return _balanced(len(teachers), theirs >= 0, is_changed * harms)


def _pairs(clips: int) -> tuple[np.ndarray, np.ndarray]:
    first, second = np.triu_indices(min(clips, MAX_CLIPS), 1 if clips > 1 else 0)
    return first, second


def _cosines(embeddings: Sequence[np.ndarray]) -> np.ndarray:
    """(trials,)"""
    rows = np.stack(embeddings[:MAX_CLIPS])
    cosines: np.ndarray = (rows @ rows.T)[_pairs(len(rows))]
    return cosines


def _signed_margins(embeddings: Sequence[np.ndarray]) -> np.ndarray:
    """(trials,) each cosine's distance above the model's own threshold."""
    cosines = _cosines(embeddings)
    margins: np.ndarray = cosines - np.quantile(cosines, 1 - ACCEPTED_SHARE)
    return margins


def _balanced(clips: int, is_accepted: np.ndarray, errors: np.ndarray) -> Score:
    """The mean of the errors' rates among the accepted and among the rejected trials, as in an equal error rate."""
    first, second = _pairs(clips)

    def score(weights: np.ndarray) -> float:
        counts = weights[first] * weights[second]
        rates = [counts[side] @ errors[side] / max(counts[side].sum(), 1) for side in (is_accepted, ~is_accepted)]
        return 50 * float(sum(rates))

    return score
