"""The frozen teacher. It is not a submodule, so it is never trained, saved or flipped into train mode."""

from __future__ import annotations

from collections import Counter, OrderedDict
from collections.abc import Callable, Hashable
from functools import cache, partial

import torch
from torch import Tensor

from ..checkpoints.speech_model import SpeechModel
from ..devices import send
from ..distillation.matching import align
from ..distillation.objective import Objective, Tensors
from ..modeling.compact_backbone import EncoderStates

TASK_OUTPUT = "task output"


def in_fp32(states: EncoderStates) -> EncoderStates:
    hidden = tuple(state.float() for state in states.hidden_states)
    return EncoderStates(states.extract_features.float(), states.features.float(), hidden, states.last.float(), ())


def _host_bytes(targets: Tensors, device: torch.device) -> int:
    """A copy from CUDA that does not wait goes to pinned memory, which torch hands out in powers of two."""
    sizes = [value.nbytes for value in targets.values()]
    return sum(1 << (size - 1).bit_length() for size in sizes) if device.type == "cuda" else sum(sizes)


class TargetCache:
    """The most recently used targets, up to a number of bytes of host memory.

    Args:
        uses: How often each batch comes, if that is known. Its entry goes after the last time.
    """

    def __init__(self, limit: float, uses: int | None = None) -> None:
        self.limit = limit
        self.uses = uses
        self.size = 0
        self.hits = 0
        self._items: OrderedDict[Hashable, Tensors] = OrderedDict()
        self._used = Counter[Hashable]()

    def fetch(self, key: Hashable, device: torch.device, compute: Callable[[], Tensors]) -> Tensors:
        """What `compute` gives, from the cache if `key` is there. A key of None bypasses the cache."""
        if key is None or not self.limit:
            return compute()
        if key in self._items:
            self.hits += 1
            self._items.move_to_end(key)
            targets = {name: send(value, device) for name, value in self._items[key].items()}
        else:
            targets = compute()
            # The device orders this copy before any later copy back, so the host need not wait for it.
            waits = device.type == "mps"
            self._items[key] = {name: value.to("cpu", non_blocking=not waits) for name, value in targets.items()}
            self.size += _host_bytes(targets, device)
        self._used[key] += 1
        if self._used[key] == self.uses:
            self._drop(key, device)
        while self.size > self.limit:
            self._drop(next(iter(self._items)), device)
        return targets

    def _drop(self, key: Hashable, device: torch.device) -> None:
        self.size -= _host_bytes(self._items.pop(key), device)
        del self._used[key]


class Teacher:
    def __init__(
        self, model: SpeechModel, objective: Objective, with_task: bool, cache_bytes: float = 0, repeats: int = 1
    ) -> None:
        self.encoder = model.encoder.eval()
        self.head = model.head if with_task else None
        self.objective = objective
        self.cache = TargetCache(cache_bytes, repeats if repeats > 1 else None)

    @torch.no_grad()
    def targets(self, audio: Tensor, frames: int, hop: int, mask: Tensor | None, key: Hashable = None) -> Tensors:
        """The objective's targets for (batch, samples), at the student's `frames` and `hop`.

        Args:
            key: Names this batch in the cache; None bypasses it.
        """
        front_end = cache(partial(self.encoder.feature_extractor, audio))  # the clean and the masked pass share it
        targets = self.cache.fetch(key, audio.device, lambda: self._clean_targets(audio, front_end()))
        if mask is not None:
            mask = align(mask, hop, self.encoder.count_frames(audio.shape[1]), self.encoder.hop)
            masked = self.objective.masked_targets(partial(self._masked_states, audio, mask, front_end, key))
            targets = {**targets, **masked}
        return {
            name: value if name == TASK_OUTPUT else align(value, self.encoder.hop, frames, hop)
            for name, value in targets.items()
        }

    def _masked_states(
        self, audio: Tensor, mask: Tensor, front_end: Callable[[], Tensor], key: Hashable
    ) -> EncoderStates:
        key = None if key is None else ("teacher's front end", key)
        extracted = self.cache.fetch(key, audio.device, lambda: {"frames": front_end()})["frames"]
        return in_fp32(self.encoder.encode(audio, None, mask, depth=self.objective.teacher_depth, extracted=extracted))

    def _clean_targets(self, audio: Tensor, extracted: Tensor) -> Tensors:
        depth = None if self.head else self.objective.teacher_depth
        with self.objective.watching(self.encoder):
            states = in_fp32(self.encoder.encode(audio, depth=depth, extracted=extracted))
        with torch.autocast(audio.device.type, enabled=False):
            targets = self.objective.targets(states)
            return targets if self.head is None else {**targets, TASK_OUTPUT: self.head(states)}
