"""A frozen encoder's hidden states, computed once and kept on disk, so that they may exceed memory."""

from __future__ import annotations

import hashlib
import math
import tempfile
from collections.abc import Callable, Iterable

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from ..data.held_out import Clip
from ..files import cache_root
from ..modeling.configuration_compact import SAMPLING_RATE

WINDOW_SECONDS = 30


def by_frame(states: Tensor) -> Tensor:
    """(layers, frames, width) -> (frames, layers, width), normalised as probes read them."""
    return F.layer_norm(states.transpose(0, 1), states.shape[-1:])


class FeatureStore:
    """The hidden states of some clips. Each frame is normalised, so that the layers compare and fp16 holds it.

    Args:
        states_of: Audio (1, samples) -> hidden states (layers, 1, frames, width).

    Attributes:
        sounds: For each clip that could be read, a digest that is equal for copies of its samples.
    """

    def __init__(self, states_of: Callable[[Tensor], Tensor], clips: Iterable[Clip]) -> None:
        cache_root().mkdir(parents=True, exist_ok=True)  # not the system's temporary folder, which may live in memory
        self._file = tempfile.TemporaryFile(dir=cache_root())  # noqa: SIM115 - lives as long as the store
        self._places: dict[Clip, tuple[int, int]] = {}
        self.sounds: dict[Clip, str] = {}
        for clip in clips:
            if (wave := clip.read()) is not None:
                self.sounds[clip] = hashlib.sha256(wave.tobytes()).hexdigest()
                self._add(states_of, clip, torch.from_numpy(wave))

    @torch.no_grad()
    def _add(self, states_of: Callable[[Tensor], Tensor], clip: Clip, wave: Tensor) -> None:
        start = self._file.tell()
        frames = 0
        total = torch.zeros(())
        for piece in wave.tensor_split(math.ceil(len(wave) / (WINDOW_SECONDS * SAMPLING_RATE))):
            states = by_frame(states_of(piece[None])[:, 0])
            self._file.write(states.half().contiguous().cpu().numpy().data)
            frames += len(states)
            total = total + states.sum(0).cpu()
        self._file.write((total / frames).half().numpy().data)
        self._places[clip] = (start, frames)
        self.layers, self.width = total.shape
        self.device = states.device

    def __contains__(self, clip: Clip) -> bool:
        return clip in self._places

    def _rows(self, clip: Clip, first: int, count: int) -> Tensor:
        rows = np.empty((count, self.layers, self.width), np.float16)
        self._file.seek(self._places[clip][0] + first * rows[0].nbytes)
        self._file.readinto(rows.data)
        return torch.from_numpy(rows).to(self.device).float()

    def frames(self, clip: Clip) -> Tensor:
        """(frames, layers, width)"""
        return self._rows(clip, 0, self._places[clip][1])

    def mean(self, clip: Clip) -> Tensor:
        """(1, layers, width), the mean over the clip's frames."""
        return self._rows(clip, self._places[clip][1], 1)
