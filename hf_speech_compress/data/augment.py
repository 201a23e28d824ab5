"""Noise and a telephone's band, for a student whose front end has heard nothing but the user's audio."""

from __future__ import annotations

import numpy as np

SNR_DECIBELS = (5.0, 30.0)
CUT_OFF_SHARES = (0.42, 0.55)  # of the band: about 4 kHz


def _energy(spectrum: np.ndarray) -> float:
    """Not by `np.linalg.norm`: that wakes NumPy's BLAS threads, which then spin on the cores that train."""
    return float(np.square(np.abs(spectrum), dtype=np.float64).sum())


def degrade(wave: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """(samples,) with noise between white and brown added, or else with its upper band removed."""
    spectrum = np.fft.rfft(wave)
    band = np.linspace(0, 1, len(spectrum))
    if random.random() < 0.5:
        spectrum = spectrum * np.clip((random.uniform(*CUT_OFF_SHARES) - band) / 0.03, 0, 1)
    else:
        noise = np.fft.rfft(random.standard_normal(len(wave))) * (band + 0.01) ** -random.random()
        level = (_energy(spectrum) / _energy(noise)) ** 0.5
        spectrum = spectrum + noise * level * 10 ** (-random.uniform(*SNR_DECIBELS) / 20)
    return np.fft.irfft(spectrum, len(wave)).astype(np.float32)
