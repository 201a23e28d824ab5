"""The interface through which evaluation runs a model, in PyTorch or in another runtime."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import torch
from torch import Tensor

from ..checkpoints.families import to_stock
from ..checkpoints.speech_model import SpeechModel
from ..checkpoints.task_head import Head
from ..data.batches import normalize
from ..modeling.configuration_compact import CompactConfig

Outputs = Callable[[Tensor], Tensor]  # audio (batch, samples), not normalised -> outputs
OUTPUT = -1  # among hidden states: the encoder's output, after any final norm


class Subject(Protocol):
    @property
    def config(self) -> CompactConfig: ...

    @property
    def head(self) -> Head | None:
        """The task head, of which only the kind and the config are read."""

    @property
    def processor_files(self) -> Mapping[str, bytes]: ...

    @property
    def states(self) -> list[int] | None:
        """The hidden states that it can give; None for all."""

    def head_outputs(self, audio: Tensor) -> Tensor:
        """Run the model and its head on one clip, as `Head.forward` does."""

    def hidden_states(self, states: Sequence[int], audio: Tensor) -> Tensor:
        """(states, batch, frames, width)."""

    def timed_calls(self, batches: Sequence[Tensor], device: torch.device) -> list[Callable[[], object]]:
        """Prepare one call for each batch (batch, samples), which runs it as a user would."""


@dataclass(frozen=True)
class InPyTorch:
    model: SpeechModel
    states = None

    @property
    def config(self) -> CompactConfig:
        return self.model.encoder.config

    @property
    def head(self) -> Head | None:
        return self.model.head

    @property
    def processor_files(self) -> Mapping[str, bytes]:
        return self.model.processor_files

    def timed_calls(self, batches: Sequence[Tensor], device: torch.device) -> list[Callable[[], object]]:
        loaded = to_stock(self.model.on(device).encoder)
        return [partial(loaded, self._prepared(audio).to(device)) for audio in batches]

    def _prepared(self, audio: Tensor) -> Tensor:
        return (normalize(audio) if self.model.normalize else audio).to(self.model.encoder.device)

    def head_outputs(self, audio: Tensor) -> Tensor:
        assert self.model.head is not None
        return self.model.head(self.model.encoder.encode(self._prepared(audio)))

    def hidden_states(self, states: Sequence[int], audio: Tensor) -> Tensor:
        found = self.model.encoder.encode(self._prepared(audio))
        return torch.stack([found.last if state == OUTPUT else found.hidden_states[state] for state in states])
