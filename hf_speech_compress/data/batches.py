"""Batches measured in seconds. A batch is a pure function of its number, which makes resuming and sharding exact."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor
from transformers import TrainingArguments

from ..errors import UserError
from ..modeling.configuration_compact import SAMPLING_RATE
from .augment import degrade
from .corpus import Corpus
from .decoded_cache import DecodedCache

LENGTH_STEP = 800  # clip lengths are multiples of 50 ms, so kernels see few distinct shapes
COARSE_STEPS = (SAMPLING_RATE, 4000, LENGTH_STEP)
MIN_FILL = 0.98
HELD_OUT_SECONDS = 120.0
HELD_OUT_SHARE = 0.05
REPLAY_SECONDS = 600.0  # a rank's audio between two visits to a repeated batch
MAX_REPLACEMENTS = 100
MAX_UTTERANCE_SECONDS = 20


def normalize(audio: Tensor) -> Tensor:
    """(..., samples) to zero mean and unit variance, as `Wav2Vec2FeatureExtractor` does."""
    return (audio - audio.mean(-1, keepdim=True)) / (audio.var(-1, correction=0, keepdim=True) + 1e-7).sqrt()


def cut_windows(lengths: np.ndarray, seconds: float) -> np.ndarray:
    """(windows, 3) rows of entry, start and length: each entry in equal parts of at most `seconds`."""
    parts = -(-lengths // int(seconds * SAMPLING_RATE))
    entry = np.repeat(np.arange(len(lengths)), parts)
    size = lengths[entry] // parts[entry]
    position = np.arange(len(entry)) - np.repeat(np.cumsum(parts) - parts, parts)
    return np.stack([entry, position * size, size], 1)


def cut_shorter(windows: np.ndarray, seconds: float) -> np.ndarray:
    """The same audio as these windows, in windows of at most `seconds`."""
    owner, start, length = cut_windows(windows[:, 2], seconds).T
    return np.stack([windows[owner, 0], windows[owner, 1] + start, length], 1)


def hold_out(windows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Training windows and a few others, as a run of format 1 split them. Such a run resumes on the same batches."""
    wanted = min(HELD_OUT_SECONDS * SAMPLING_RATE, HELD_OUT_SHARE * windows[:, 2].sum())
    by_entry = np.bincount(windows[:, 0], windows[:, 2])
    short = np.flatnonzero((by_entry > 0) & (by_entry <= max(wanted, windows[:, 2].max())))
    owner = windows[:, 0] if by_entry[short].sum() >= wanted else np.arange(len(windows))
    sizes = np.bincount(owner, windows[:, 2])
    order = np.random.default_rng(0).permutation(short if by_entry[short].sum() >= wanted else len(windows))
    held = np.isin(owner, order[: np.searchsorted(np.cumsum(sizes[order]), wanted) + 1])
    return (windows, windows) if held.all() else (windows[~held], windows[held])


class Batches:
    """Windows of similar length, cropped at random to a common one, so that no batch is padded.

    Args:
        windows: From `cut_windows`.
        seconds: The audio in a batch; less only where too few windows have a similar length.
        fixed: Give every epoch the same batches, in a new order, so that teacher targets can be reused.
        repeats: Visit each batch this many times, close together, before moving on.
        augment: The share of clips that are made harder.
        coarse: Crop to whole seconds, because an accelerator keeps plans and buffers for each shape it sees.
    """

    def __init__(
        self,
        corpus: Corpus,
        windows: np.ndarray,
        seconds: float,
        normalized: bool = False,
        seed: int = 0,
        fixed: bool = False,
        repeats: int = 1,
        augment: float = 0.0,
        coarse: bool = False,
    ) -> None:
        self.corpus = corpus
        self.reader = DecodedCache(corpus)
        self.seconds = seconds
        self.normalized = normalized
        self.seed = seed
        self.fixed = fixed
        self.repeats = repeats
        self.augment = augment
        self.coarse = coarse
        self.windows = windows[np.argsort(windows[:, 2] // LENGTH_STEP, kind="stable")]
        self.usable = self.windows[:, 2] // LENGTH_STEP * LENGTH_STEP
        self.spans = self._group(int(seconds * SAMPLING_RATE))
        self._epoch = lru_cache(maxsize=2)(self._shuffle)

    @classmethod
    def for_training(
        cls, corpus: Corpus, windows: np.ndarray, normalized: bool, args: TrainingArguments, augment: float = 0.0
    ) -> Batches:
        """Batches as `DistillPruneArguments` describe them."""
        seed = args.seed if args.data_seed is None else args.data_seed
        fixed = args.teacher_cache_gb > 0 and args.batch_repeats == 1
        return cls(
            corpus,
            windows,
            args.seconds_per_batch,
            normalized,
            seed,
            fixed,
            args.batch_repeats,
            augment,
            args.device.type != "cpu",
        )

    def __len__(self) -> int:
        return len(self.spans)

    def _group(self, samples: int) -> np.ndarray:
        """(batches, 3) rows of first window, one past the last, and the crop length."""
        spans = []
        visits = []
        first = 0
        while first < len(self.usable):
            shortest = int(self.usable[first])
            wanted = math.ceil(samples / shortest - 1e-9)
            end = min(first + wanted, int(np.searchsorted(self.usable, 2 * shortest, side="right")))
            crop = min(shortest, max(LENGTH_STEP, samples // (end - first) // LENGTH_STEP * LENGTH_STEP))
            if self.coarse:
                end, crop = self._coarse_span(first, samples)
            spans.append((first, end, crop))
            visits.append(self.usable[first:end].mean() / crop)
            first = end
        # Windows that lose much to cropping come up more often, so that all audio counts by its length.
        return np.repeat(spans, np.diff(np.floor(np.cumsum(visits) + 0.5), prepend=0).astype(int), axis=0)

    def _coarse_span(self, first: int, samples: int) -> tuple[int, int]:
        """One past the last window, and the coarse crop at which the clips fill the batch best."""
        longest = min(int(self.usable[first]), max(samples, LENGTH_STEP))
        step = next(step for step in COARSE_STEPS if longest >= 2 * step or step == LENGTH_STEP)
        available = int(np.searchsorted(self.usable, 2 * self.usable[first], side="right")) - first
        crops = range(longest // step * step, math.ceil(longest / 2) - 1, -step)
        counts = {crop: min(max(samples // crop, 1), available) for crop in crops}
        fullest = max(crop * count for crop, count in counts.items())
        crop = next(crop for crop, count in counts.items() if crop * count >= MIN_FILL * fullest)
        return first + counts[crop], crop

    def _shuffle(self, epoch: int) -> tuple[np.ndarray, np.ndarray]:
        members = np.random.default_rng([self.seed, 0, 0 if self.fixed else epoch]).random(len(self.usable))
        order = np.random.default_rng([self.seed, 1, 0 if self.fixed else epoch]).permutation(len(self))
        return np.lexsort((members, self.usable)), order

    def number(self, position: int, rank: int = 0, ranks: int = 1) -> int:
        """The batch that a rank takes at this position. A reused batch comes back to the same rank."""
        if self.repeats > 1:
            block = max(1, int(REPLAY_SECONDS / self.seconds))
            which, visit = divmod(position // block, self.repeats)
            offset = position % block
            position = which * block + int(
                np.random.default_rng([self.seed, 2, which, visit]).permutation(block)[offset]
            )
        if self.fixed:
            slots = -(-len(self) // ranks)
            epoch, offset = divmod(position, slots)
            slot = int(np.random.default_rng([self.seed, 3, epoch]).permutation(slots)[offset])
            return (slot * ranks + rank) % len(self)
        return position * ranks + rank

    def load(self, number: int) -> Tensor:
        """(clips, samples). A window that cannot be read gives way to another."""
        epoch, offset = divmod(number, len(self))
        members, order = self._epoch(epoch)
        first, end, crop = self.spans[order[offset]].tolist()
        random = np.random.default_rng([self.seed, 4, number])
        audio = torch.from_numpy(np.stack([self._clip(window, crop, random) for window in members[first:end]]))
        return normalize(audio) if self.normalized else audio

    def _clip(self, window: int, crop: int, random: np.random.Generator) -> np.ndarray:
        for _ in range(MAX_REPLACEMENTS):
            wave = self.reader.read(*self.windows[window].tolist())
            if wave is not None:
                start = random.integers(max(len(wave) - crop, 0) + 1)
                clip = np.resize(wave[start : start + crop], crop)
                return degrade(clip, random) if self.augment and random.random() < self.augment else clip
            window = int(random.integers(len(self.windows)))
        raise UserError(f"{MAX_REPLACEMENTS} audio files in a row could not be read. Is the disk still mounted?")

    def prefetch(self, numbers: Iterable[int], threads: int = 1, ahead: int = 2) -> Iterator[tuple[int, Tensor]]:
        """Each number with its batch. Decoders release the GIL, so threads load while the model computes."""
        pool = ThreadPoolExecutor(threads)
        pending = deque[tuple[int, Future[Tensor]]]()
        try:
            for number in numbers:
                pending.append((number, pool.submit(self.load, number)))
                if len(pending) > max(ahead, threads):
                    ready, future = pending.popleft()
                    yield ready, future.result()
            yield from ((ready, future.result()) for ready, future in pending)
        finally:
            pool.shutdown(cancel_futures=True)

    def sample(self, seconds: float, device: torch.device | None = None) -> Iterator[Tensor]:
        """About `seconds` of audio, or one epoch if that is less. The same audio on every call."""
        sizes = ((self.spans[:, 1] - self.spans[:, 0]) * self.spans[:, 2])[self._epoch(0)[1]]
        count = min(len(self), int(np.searchsorted(np.cumsum(sizes), seconds * SAMPLING_RATE)) + 1)
        return (audio.to(device) for _, audio in self.prefetch(range(count)))


def utterances(corpus: Corpus, seconds: float) -> list[Tensor]:
    """About this much audio as whole entries (1, samples), drawn at random. A long recording gives its beginning."""
    found: list[Tensor] = []
    for index in np.random.default_rng(0).permutation(np.flatnonzero(corpus.lengths)).tolist():
        wave = corpus.read(index, 0, min(int(corpus.lengths[index]), MAX_UTTERANCE_SECONDS * SAMPLING_RATE))
        if wave is not None:
            found.append(torch.from_numpy(wave)[None])
            if (seconds := seconds - len(wave) / SAMPLING_RATE) <= 0:
                break
    return found
