"""A frozen encoder's hidden states, computed once and kept on disk, so that they may exceed memory."""

from __future__ import annotations

import math
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from ..checkpoints.speech_model import SpeechModel
from ..data.batches import normalize
from ..devices import device_of
from ..files import cache_root
from ..modeling.configuration_compact import SAMPLING_RATE
from .splits import Clip

WINDOW_SECONDS = 30
CLIPS_READ_AHEAD = 16


class FeatureStore:
    """Each layer is normalised frame by frame, so that the layers' weights compare and fp16 holds it."""

    def __init__(self, model: SpeechModel, clips: Sequence[Clip]) -> None:
        config, self.device = model.encoder.config, device_of(model.encoder)
        self.layers, self.width = config.num_hidden_layers + 1, config.hidden_size
        cache_root().mkdir(parents=True, exist_ok=True)  # not the system's temporary folder, which may live in memory
        self._file = tempfile.TemporaryFile(dir=cache_root())  # noqa: SIM115 - lives as long as the store
        self._places: dict[Clip, tuple[int, int]] = {}
        with ThreadPoolExecutor(2) as pool:
            for start in range(0, len(clips), CLIPS_READ_AHEAD):
                some = clips[start : start + CLIPS_READ_AHEAD]
                for clip, wave in zip(some, pool.map(Clip.read, some)):
                    if wave is not None:
                        self._add(model, clip, torch.from_numpy(wave))

    @torch.no_grad()
    def _add(self, model: SpeechModel, clip: Clip, wave: Tensor) -> None:
        start, frames, total = self._file.tell(), 0, torch.zeros(self.layers, self.width)
        for piece in wave.tensor_split(math.ceil(len(wave) / (WINDOW_SECONDS * SAMPLING_RATE))):
            audio = (normalize(piece) if model.normalize else piece).to(self.device)[None]
            states = F.layer_norm(torch.cat(model.encoder.encode(audio).hidden_states).transpose(0, 1), (self.width,))
            self._file.write(states.half().contiguous().cpu().numpy().data)
            frames, total = frames + len(states), total + states.sum(0).cpu()
        self._file.write((total / frames).half().numpy().data)
        self._places[clip] = (start, frames)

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
