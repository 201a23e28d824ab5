"""Estimate the errors that a student adds, where no label says which answer is right.

Where the teacher is unsure, any change flips its answer, and one doubtful answer for another costs nothing. So a change
counts by the margin that the teacher had. Margins are measured in units of the teacher's own noise: how far they move
when it hears the same audio a few milliseconds later. That makes them free of the scale of its logits.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

# The next eight were chosen on students of wav2vec 2.0 Base; `benchmarks/estimate.py` checks them against transcripts.
SURE_MARGIN = 4.0  # in units of noise: the teacher is wholly sure of an answer with this margin
DOUBT = 4.5  # units of noise that margins are discounted by, for a teacher that is sure of nothing
LUCKY_SHARE = 0.3  # of the teacher's doubtful answers: the most that a student's changes put right
# What each word costs that a student adds or drops on balance, beyond its margin. A dropped one was often wrong anyway.
ADDED_WORD = 0.8
DROPPED_WORD = 0.2
LEAST_SURE_SHARE = 0.35  # below this, no loss is estimated
ERROR_OF_LIMIT = 0.5  # the estimator's error, as a share of the good limit
ERROR_OF_LOSS = 0.3  # or of the estimate, if that is more
POOLED_NOISE_DECIBELS = 40.0  # below the speech; chosen on speaker classifiers of the demo's teacher


def disturbed(audio: Tensor, delay: int, adds_noise: bool, seed: int) -> Tensor:
    """A copy of (1, samples) that deserves the same labels: so many samples late.

    Args:
        adds_noise: Also add faint noise. A head that averages over a clip would hardly feel the delay.
    """
    late = F.pad(audio, (delay, 0))[:, : audio.shape[1]]
    if not adds_noise:
        return late
    noise = torch.randn(late.shape, generator=torch.Generator().manual_seed(seed))
    return late + noise * late.std() * 10 ** (-POOLED_NOISE_DECIBELS / 20)


def noise_of(before: np.ndarray, after: np.ndarray) -> float:
    """How far a harmless change moves the margins (items,) of the teacher's answers, on average."""
    moved = np.abs(after - before)
    moved = moved[np.isfinite(moved)]
    return float(moved.mean()) if len(moved) else 0.0


def sure_share(margins: np.ndarray, noise: float) -> float:
    """The share of its answers (items,) that the teacher is sure of, with partial credit; 0 if it has none."""
    return float((margins / (SURE_MARGIN * max(noise, 1e-12))).clip(0, 1).mean()) if len(margins) else 0.0


def harm(margins: np.ndarray, teacher_margins: np.ndarray, noise: float) -> np.ndarray:
    """The errors, from 0 to 1, that changing each of these answers (items,) is expected to add.

    The less of all its answers the teacher is sure of, the likelier that one with a given margin was wrong anyway.
    """
    discount = DOUBT * (1 - sure_share(teacher_margins, noise))
    return np.asarray((margins / max(noise, 1e-12) - discount).clip(0, 1))


def net_loss(harmed: float, sure: float) -> float:
    """The points that a student loses, from the percent of answers that it harms and the teacher's `sure_share`.

    A student that is close to its teacher puts about as many answers right as it spoils. A distant one does not, and
    the doubtful answers bound what it can put right.
    """
    return harmed**2 / (harmed + 100 * LUCKY_SHARE * (1 - sure) + 1e-12)


def temperature(margins: np.ndarray, noise: float) -> float:
    """The temperature at which a classifier's softmax gives the chances of its classes, from its margins (items,).

    It is the noise. A model that a disturbance shakes badly would be flattered by that, so a second guess pulls it
    down: the scale at which the margins' variance is twice their mean, as that of a Gaussian log-likelihood ratio is.
    """
    margins = margins[np.isfinite(margins)]
    by_moments = margins.var() / (2 * margins.mean()) if margins.any() else 0.0
    return max(float(np.sqrt(noise * min(noise, by_moments))), 1e-12)


def estimator_error(loss: float, good: float) -> float:
    """How far an estimated loss may be from the true one, however much audio there is."""
    return max(ERROR_OF_LIMIT * good, ERROR_OF_LOSS * loss)
