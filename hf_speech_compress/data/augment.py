"""Harder speech from the user's own: another pace, a room, another microphone, noise, babble, a telephone."""

from __future__ import annotations

import numpy as np
import soxr
from scipy import fft

from ..modeling.configuration_compact import SAMPLING_RATE

PACES = (0.87, 1.15)
REVERBERATION_SECONDS = (0.15, 0.6)
DIRECT_DECIBELS = (3.0, 15.0)
COLOUR_DECIBELS = 6.0
COLOUR_BANDS = 8
SNR_DECIBELS = (8.0, 35.0)
CUT_OFF_SHARES = (0.42, 0.9)  # of the band; a telephone keeps a little under half
JUDGED_SNR_DECIBELS = 10.0
BABBLE_VOICES = (3, 7)
BABBLE_PACES = (0.75, 1.3)
BABBLE_DECIBELS = (8.0, 22.0)
TELEPHONE_HERTZ = (200, 300, 3400, 3800)  # its band rises between the first two, and falls between the last two
CHANCES = {"pace": 0.5, "room": 0.4, "colour": 0.6, "noise": 0.5, "band": 0.25, "babble": 0.25, "telephone": 0.15}


def _energy(values: np.ndarray) -> float:
    """Not by `np.linalg.norm`: that wakes NumPy's BLAS threads, which then spin on the cores that train."""
    return float(np.square(np.abs(values), dtype=np.float64).sum()) + 1e-30


def _room(random: np.random.Generator) -> np.ndarray:
    """An impulse response: the direct sound, then noise that decays by 60 dB."""
    taps = int(random.uniform(*REVERBERATION_SECONDS) * SAMPLING_RATE)
    response = random.standard_normal(taps) * 10 ** (-3 * np.arange(taps) / taps)
    response *= 10 ** (-random.uniform(*DIRECT_DECIBELS) / 20) / _energy(response) ** 0.5
    response[0] = 1
    return response


def _at_pace(wave: np.ndarray, pace: float) -> np.ndarray:
    return np.resize(soxr.resample(wave, round(100 * pace), 100), len(wave))


def _babble(wave: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Other voices, made from this one: each has another pitch and pace, and starts elsewhere."""
    paces = random.uniform(*BABBLE_PACES, random.integers(*BABBLE_VOICES))
    voices: np.ndarray = np.sum([np.roll(_at_pace(wave, pace), random.integers(len(wave))) for pace in paces], 0)
    return voices


def _below(wave: np.ndarray, noise: np.ndarray, decibels: float) -> np.ndarray:
    """`noise` at that level under `wave`."""
    scaled: np.ndarray = noise * (_energy(wave) / _energy(noise)) ** 0.5 * 10 ** (-decibels / 20)
    return scaled


def degrade(wave: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """(samples,) of the same length and level, with some of the changes."""
    chosen = {name for name, chance in CHANCES.items() if random.random() < chance}
    length = len(wave)
    energy = _energy(wave)
    if "pace" in chosen:
        wave = _at_pace(wave, random.uniform(*PACES))
    if "babble" in chosen:
        wave = wave + _below(wave, _babble(wave, random), random.uniform(*BABBLE_DECIBELS))
    size = fft.next_fast_len(length + int(REVERBERATION_SECONDS[1] * SAMPLING_RATE), real=True)
    spectrum = fft.rfft(wave, size)
    band = np.linspace(0, 1, len(spectrum))
    if "room" in chosen:
        spectrum = spectrum * fft.rfft(_room(random), size)
    if "colour" in chosen:
        gains = np.interp(band**0.5, np.linspace(0, 1, COLOUR_BANDS), random.normal(0, COLOUR_DECIBELS, COLOUR_BANDS))
        spectrum = spectrum * 10 ** (gains / 20)
    if "noise" in chosen:  # between white and brown
        noise = fft.rfft(random.standard_normal(size)) * (band + 0.01) ** -random.random()
        spectrum = spectrum + _below(spectrum, noise, random.uniform(*SNR_DECIBELS))
    if "band" in chosen:
        spectrum = spectrum * np.clip((random.uniform(*CUT_OFF_SHARES) - band) / 0.03, 0, 1)
    if "telephone" in chosen:
        spectrum = spectrum * np.interp(band * SAMPLING_RATE / 2, TELEPHONE_HERTZ, (0, 1, 1, 0))
    changed: np.ndarray = fft.irfft(spectrum, size)[:length]
    return (changed * (energy / _energy(changed)) ** 0.5).astype(np.float32)


def with_noise(wave: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """(samples,) in pink noise."""
    spectrum = fft.rfft(random.standard_normal(len(wave)))
    noise = fft.irfft(spectrum * (np.linspace(0, 1, len(spectrum)) + 0.01) ** -0.5, len(wave))
    noisy: np.ndarray = wave + _below(wave, noise, JUDGED_SNR_DECIBELS)
    return noisy.astype(np.float32)


def at_8_khz(wave: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """(samples,) as if it had been recorded at that rate."""
    narrow = soxr.resample(wave, SAMPLING_RATE, 8000)
    return np.resize(soxr.resample(narrow, 8000, SAMPLING_RATE), len(wave))
