"""Decoded windows of small corpora on disk, because Opus and MP3 take longer to decode than a small model's step."""

from __future__ import annotations

import shutil
from contextlib import suppress

import numpy as np

from ..files import cache_root, gigabytes_setting
from ..modeling.configuration_compact import SAMPLING_RATE
from .corpus import Corpus
from .decoding import AUDIO_SUFFIXES

DEFAULT_GB = 4.0
SLOW_SUFFIXES = tuple(set(AUDIO_SUFFIXES) - {".wav", ".wave", ".flac", ".sph", ".nist", ".aif", ".aiff", ".au"})


class DecodedCache:
    """Reads windows through a bounded folder. A corpus that would fill over half of it is not cached."""

    def __init__(self, corpus: Corpus) -> None:
        self.corpus = corpus
        self.folder = cache_root() / "decoded" / corpus.cache_key
        limit = gigabytes_setting("HF_SPEECH_COMPRESS_AUDIO_CACHE_GB", DEFAULT_GB)
        needed = corpus.seconds * SAMPLING_RATE * 4
        self.enabled = needed <= limit / 2 and corpus.entry(0).path.lower().endswith(SLOW_SUFFIXES)
        if self.enabled:
            with suppress(OSError):
                self._make_room(limit - needed)

    def _make_room(self, room: float) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        self.folder.touch()
        for folder in sorted(self.folder.parent.iterdir(), key=lambda folder: -folder.stat().st_mtime):
            room -= sum(file.stat().st_size for file in folder.iterdir())
            if room < 0:
                shutil.rmtree(folder)
        self.folder.mkdir(exist_ok=True)

    def read(self, index: int, start: int, length: int) -> np.ndarray | None:
        if not self.enabled:
            return self.corpus.read(index, start, length)
        file = self.folder / f"{index}-{start}-{length}"
        with suppress(OSError):
            if len(stored := np.fromfile(file, np.float32)) == length:
                return stored
        wave = self.corpus.read(index, start, length)
        if wave is not None:
            with suppress(OSError):  # a short file, after a crash or on a full disk, fails the length check above
                wave.tofile(file)
        return wave
