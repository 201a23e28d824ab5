"""Pauses by loudness. A model normalises over all that it hears at once, so it does best on one utterance at a time."""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

FRAME = 320  # samples; the lengths below are in such frames
PAUSE = 23
SPEECH_REACH = 150
LEAST_PIECE = 100
QUIET_SHARE = 0.01  # of the energy of the speech on its softer side
DITHER = 4.5 / 2**15  # from peak to peak
FAINT = 3 / 2**15  # as a standard deviation
STEADY = 2.0  # of the usual energy of a tenth of a second, at most


def is_silent(wave: np.ndarray) -> bool:
    """Whether (samples,) are digital silence or faint steady noise, of which normalising would make words.

    Speech may be as faint, but its loudness rises and falls.
    """
    if not len(wave) or np.ptp(wave) <= DITHER:
        return True
    if wave.std() >= FAINT:
        return False
    energies = [part.var() for part in np.array_split(wave, max(1, len(wave) // (5 * FRAME)))]
    return bool(max(energies) < STEADY * np.median(energies))


def first_pause(wave: np.ndarray) -> int | None:
    """The sample in the middle of the first pause of (samples,) that has speech on both sides."""
    if len(wave) <= 2 * LEAST_PIECE * FRAME:
        return None
    # The difference of two samples leaves hum out, and lets soft consonants count.
    energies = np.diff(wave[: len(wave) // FRAME * FRAME].reshape(-1, FRAME)).var(1)

    def loudest(before: int, after: int) -> np.ndarray:
        """(frames,) within so many frames of each."""
        peaks: np.ndarray = sliding_window_view(np.pad(energies, (before, after)), before + after + 1).max(1)
        return peaks

    speech = np.minimum(loudest(SPEECH_REACH, 0), loudest(0, SPEECH_REACH))
    is_pause = loudest(PAUSE // 2, PAUSE // 2) < QUIET_SHARE * speech
    is_pause[:LEAST_PIECE] = is_pause[-LEAST_PIECE:] = False
    if not is_pause.any():
        return None
    first = int(is_pause.argmax())
    return (first + int(is_pause[first:].argmin()) // 2) * FRAME
