"""The frozen teacher. It is not a submodule, so it is never trained, saved or flipped into train mode."""

from __future__ import annotations

from collections import OrderedDict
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


class TargetCache:
    """The most recently used targets, up to a number of bytes of host memory."""

    def __init__(self, limit: float) -> None:
        self.limit, self.size, self.hits = limit, 0, 0
        self._items: OrderedDict[Hashable, Tensors] = OrderedDict()

    def fetch(self, key: Hashable, device: torch.device, compute: Callable[[], Tensors]) -> Tensors:
        """What `compute` gives, from the cache if `key` is there. A key of None bypasses the cache."""
        if key in self._items:
            self.hits += 1
            self._items.move_to_end(key)
            return {name: send(value, device) for name, value in self._items[key].items()}
        targets = compute()
        if key is not None and self.limit:
            self._put(key, targets)
        return targets

    def _put(self, key: Hashable, targets: Tensors) -> None:
        # The device orders this copy before any later copy back, so the host need not wait for it.
        self._items[key] = {
            name: value.to("cpu", non_blocking=value.device.type != "mps") for name, value in targets.items()
        }
        self.size += sum(value.nbytes for value in targets.values())
        while self.size > self.limit:
            self.size -= sum(value.nbytes for value in self._items.popitem(last=False)[1].values())


class Teacher:
    def __init__(self, model: SpeechModel, objective: Objective, with_task: bool, cache_bytes: float = 0) -> None:
        self.encoder, self.head = model.encoder.eval(), model.head if with_task else None
        self.objective, self.cache = objective, TargetCache(cache_bytes)

    @torch.no_grad()
    def targets(self, audio: Tensor, frames: int, hop: int, mask: Tensor | None, key: Hashable = None) -> Tensors:
        """The objective's targets for (batch, samples), at the student's `frames` and `hop`.

        Args:
            key: Names this batch in the cache; None bypasses it.
        """
        front_end = cache(partial(self.encoder.feature_extractor, audio))  # the clean and the masked pass share it
        targets = self.cache.fetch(key, audio.device, lambda: self._clean_targets(audio, front_end()))
        if mask is not None:
            own_mask = align(mask, hop, self.encoder.count_frames(audio.shape[1]), self.encoder.hop)
            masked = self.objective.masked_targets(partial(self._masked_states, audio, own_mask, front_end, key))
            targets = {**targets, **masked}
        pooled = self.head is not None and not self.head.is_framewise
        return {
            name: value if name == TASK_OUTPUT and pooled else align(value, self.encoder.hop, frames, hop)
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
