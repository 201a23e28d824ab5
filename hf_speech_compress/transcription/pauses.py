"""Where to cut a long recording. A model normalises over all that it hears at once, so it does best on one voice at a
time, and on as much of that voice as it can get."""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

FRAME = 320  # samples; the lengths below are in such frames
BAND_STARTS = np.round(np.geomspace(6, 166, 25)[:-1]).astype(int) - 5  # in bins of 50 Hz
# The next five were set on LibriSpeech's training speech, against its word times and its changes of speaker.
PAUSE = 15
QUIET_SHARE = 0.01  # of the energy of the speech on its softer side
VOWELS_AND_CONSONANTS = [1, 13]  # the bands at 100 Hz, above any hum, and at 1.5 kHz
REACH = 150  # on either side of a pause
NEW_VOICE = 4.0  # the least `_change` at which another voice begins
LEAST_PIECE = 75
LEAST_AFTER = 100  # of the next piece, to tell its voice from
ENOUGH_PIECE = 400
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


def next_cut(wave: np.ndarray, must_cut: bool) -> int | None:
    """The sample in the middle of the first pause of (samples,) after which another voice speaks.

    Args:
        must_cut: Where the voice stays the same, take the longest pause that leaves a long piece.
    """
    if len(wave) <= (LEAST_PIECE + LEAST_AFTER) * FRAME:
        return None
    energies = _band_energies(wave)
    middles, lengths = _pauses(energies)
    spectra = np.log(energies)
    changes = np.array([_change(spectra[max(0, n - REACH) : n], spectra[n : n + REACH]) for n in middles])
    for middle, change in zip(middles, changes):
        # The pauses next to a change of voice see some of it too.
        if change > NEW_VOICE and change == changes[np.abs(middles - middle) < REACH].max():
            return int(middle) * FRAME
    if not must_cut or not len(middles):
        return None
    return int(middles[np.argmax(lengths * np.minimum(middles, ENOUGH_PIECE))]) * FRAME


def _band_energies(wave: np.ndarray) -> np.ndarray:
    """(samples,) -> (frames, bands), whatever the recording's level."""
    frames = wave[: len(wave) // FRAME * FRAME].reshape(-1, FRAME)
    power = np.abs(np.fft.rfft(frames * np.hanning(FRAME))) ** 2
    energies: np.ndarray = np.add.reduceat(power, BAND_STARTS, 1) / (wave.var() + 1e-30) + 1e-6
    return energies


def _pauses(energies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The middle frame and the length (pauses,) of each pause that has speech on both sides.

    Low and high frequencies must both be quiet, or a soft vowel or a soft consonant would pass for a pause.
    """
    halves = np.add.reduceat(energies, VOWELS_AND_CONSONANTS, 1)

    def loudest(before: int, after: int) -> np.ndarray:
        """(frames, 2) within so many frames of each."""
        padded = np.pad(halves, ((before, after), (0, 0)))
        peaks: np.ndarray = sliding_window_view(padded, before + after + 1, 0).max(-1)
        return peaks

    speech = np.minimum(loudest(REACH, 0), loudest(0, REACH))
    is_pause = (loudest(PAUSE // 2, PAUSE // 2) < QUIET_SHARE * speech).all(1)
    starts, ends = np.flatnonzero(np.diff(np.r_[0, is_pause, 0])).reshape(-1, 2).T
    middles = (starts + ends) // 2
    is_inside = (middles >= LEAST_PIECE) & (middles < len(energies) - LEAST_AFTER)
    return middles[is_inside], (ends - starts + PAUSE)[is_inside]


def _change(before: np.ndarray, after: np.ndarray) -> float:
    """How much better two Gaussians fit these log spectra (frames, bands) than one does.

    It is the generalised likelihood ratio of speaker segmentation, as twice its logarithm for one frame.
    """

    def spread(spectra: np.ndarray) -> float:
        covariance = np.cov(spectra.T) + 0.01 * np.eye(spectra.shape[1])
        return len(spectra) * float(np.linalg.slogdet(covariance)[1])

    both = np.concatenate([before, after])
    return (spread(both) - spread(before) - spread(after)) / len(both)
