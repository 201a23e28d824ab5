"""The one way in which whole models are timed: in turn, on the same batches, as their users load them."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from ..devices import Timing
from ..modeling.configuration_compact import SAMPLING_RATE
from .subjects import InPyTorch, Subject

TIMED_SECONDS = 60.0  # of speech
LEAST_SECONDS = 1.5  # a quicker timing is repeated, and each batch counts by its median
MOST_ROUNDS = 25


def time_models(models: Sequence[Subject], timing: Timing, batches: Sequence[Tensor]) -> list[float]:
    """Time the models in turn on batches (batch, samples).

    Returns each one's seconds for `timing.batch_size * timing.seconds` of audio.

    An encoder that comes twice is timed once, so that noise cannot make it faster or slower than itself.
    """
    keys = [id(model.model.encoder if isinstance(model, InPyTorch) else model) for model in models]
    calls = {key: model.timed_calls(batches, timing.device) for key, model in zip(keys, models)}
    rounds: list[list[list[float]]] = []  # (rounds, batches, models)
    with timing.applied():
        for passes in calls.values():
            _seconds_of(passes[-1], timing.device)  # a warm-up
        while not rounds or (len(rounds) < MOST_ROUNDS and np.sum(rounds) < LEAST_SECONDS):
            rounds.append([[_seconds_of(call, timing.device) for call in rivals] for rivals in zip(*calls.values())])
    audio_seconds = sum(audio.numel() for audio in batches) / SAMPLING_RATE
    seconds = np.median(rounds, 0).sum(0) * timing.batch_size * timing.seconds / audio_seconds
    return [float(seconds[list(calls).index(key)]) for key in keys]


def _seconds_of(call: Callable[[], object], device: torch.device) -> float:
    began = time.perf_counter()
    call()
    if device.type != "cpu":
        torch.accelerator.synchronize(device)
    return time.perf_counter() - began
