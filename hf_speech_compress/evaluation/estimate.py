"""What a changed decision costs where no label says which one is right.

Where the teacher is unsure, any change flips its answer, and one doubtful answer for another costs nothing. So a change
counts by the margin that the teacher had. Margins are measured in units of the teacher's own noise: how far they move
when it hears the same audio a few milliseconds later. That makes them free of the scale of its logits.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

# In units of noise. A change costs nothing up to the first margin, and a whole error from the second on.
FREE_MARGIN, SURE_MARGIN = 1.0, 5.0
LEAST_SURE_SHARE = 0.1
UNSURE_ERRORS = 0.75  # the share of the teacher's doubtful answers that are wrong
OWN_ERROR, OWN_ERROR_SHARE = 0.5, 0.3  # of an estimate: of the limit of a good loss, and of the estimate itself
POOLED_NOISE_DECIBELS = 25.0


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


def harm(margins: np.ndarray, noise: float) -> np.ndarray:
    """From 0 to 1: the errors that changing each of the teacher's answers (items,) is expected to add."""
    return np.interp(margins / max(noise, 1e-12), (FREE_MARGIN, SURE_MARGIN), (0.0, 1.0))


def sure_share(margins: np.ndarray, noise: float) -> float:
    """The share of the teacher's answers that count; 0 if it has none."""
    return float(harm(margins, noise).mean()) if len(margins) else 0.0


def error_share(margins: np.ndarray, noise: float) -> float:
    """Roughly, the share of the teacher's answers that are wrong."""
    return UNSURE_ERRORS * (1 - sure_share(margins, noise))


def own_error(loss: float, good: float) -> float:
    """How far an estimated loss may be from the true one, however much audio there is."""
    return max(OWN_ERROR * good, OWN_ERROR_SHARE * loss)
