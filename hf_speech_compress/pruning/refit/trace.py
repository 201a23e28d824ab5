"""A model's residual stream on calibration audio, sublayer by sublayer. It waits on disk."""

from __future__ import annotations

import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ...modeling.compact_backbone import CompactBackbone
from ...modeling.compact_matmul import call_linear
from ...modeling.compact_read_out import pool_pairs


class Spool:
    """One tensor a batch, kept on disk so that memory does not grow with the calibration audio."""

    def __init__(self, tensors: Iterable[Tensor] = ()) -> None:
        self._folder, self._devices = tempfile.TemporaryDirectory(), list[torch.device]()
        for tensor in tensors:
            self.append(tensor)

    def append(self, tensor: Tensor) -> None:
        np.save(Path(self._folder.name, f"{len(self._devices)}.npy"), tensor.cpu().numpy())
        self._devices.append(tensor.device)

    def __iter__(self) -> Iterator[Tensor]:
        for batch, device in enumerate(self._devices):
            yield torch.from_numpy(np.load(Path(self._folder.name, f"{batch}.npy"))).to(device)


class Sublayer:
    """One attention or FFN sublayer, seen as: input -> units -> output map -> residual sum -> next state."""

    def __init__(self, model: CompactBackbone, position: int, is_attention: bool) -> None:
        self.encoder, self.layer, self.is_attention = model.encoder, model.encoder.layers[position], is_attention
        self.module: nn.Module = self.layer.attention if is_attention else self.layer.feed_forward
        self.norm = self.layer.layer_norm if is_attention else self.layer.final_layer_norm
        self.output: nn.Linear | None = getattr(self.module, "out_proj" if is_attention else "output_dense", None)
        self.bias = (self.output or self.module).get_parameter("bias")
        self.step = 2 if model.config.is_pooled(position + 1) else 1

    def input(self, hidden: Tensor) -> Tensor:
        return self.norm(hidden) if self.layer.pre_norm else hidden

    def trace(self, hidden: Tensor) -> tuple[Tensor, Tensor]:
        """(batch, frames, width) -> the residual sum before any norm, and the activations (batch, frames, units)."""
        if self.output is not None and self.is_attention:
            seen: list[Tensor] = []
            with self.output.register_forward_hook(lambda _, inputs, output: seen.extend([inputs[0], output])):
                self.layer.attend(hidden, None, self.encoder.position_offsets(hidden, self.step))
            return hidden + seen[1], seen[0]
        if self.output is None:
            units = torch.zeros_like(hidden[..., :1])
        else:
            ffn = self.layer.feed_forward
            units = ffn.intermediate_act_fn(call_linear(ffn.intermediate_dense, self.input(hidden)))
        return self.residual_sum(hidden, units), units

    def residual_sum(self, hidden: Tensor, units: Tensor) -> Tensor:
        return hidden + (self.bias if self.output is None else call_linear(self.output, units))

    def next_state(self, total: Tensor) -> Tensor:
        """From the residual sum (batch, frames, width)."""
        if not self.layer.pre_norm:
            return self.norm(total)
        if self.is_attention or self.layer.adapter_layer is None:
            return total
        return total + self.layer.adapter_layer(total)


class Step(NamedTuple):
    """One sublayer's stream before it, residual sum, and stream after it; each (batch, frames, width)."""

    position: int
    is_attention: bool
    before: Spool
    sums: Spool
    after: Spool


def project(model: CompactBackbone, audio: Tensor) -> tuple[Tensor, Tensor]:
    """(batch, samples) -> the projected features (batch, frames, width), and the projection's input."""
    return model.feature_projection(model.feature_extractor(audio).transpose(1, 2), with_input=True)


class Trace:
    """Args:
    keep: Hold every step, so that several students can follow one pass. Otherwise only the latest is on disk.
    """

    @torch.no_grad()
    def __init__(self, model: CompactBackbone, batches: Iterable[Tensor], keep: bool = False) -> None:
        self.model, self.audio = model, Spool(batches)
        self.features = Spool(project(model, audio)[0] for audio in self.audio)
        self.embedded = Spool(model.encoder.embed(features) for features in self.features)
        self._kept = list(self._walk()) if keep else None

    def steps(self) -> Iterable[Step]:
        return self._kept or self._walk()

    def _walk(self) -> Iterator[Step]:
        stream = self.embedded
        for position in range(self.model.config.num_hidden_layers):
            if position == self.model.config.half_rate_after:
                stream = Spool(pool_pairs(hidden)[0] for hidden in stream)
            for is_attention in (True, False):
                sublayer = Sublayer(self.model, position, is_attention)
                step = Step(position, is_attention, stream, Spool(), Spool())
                for hidden in stream:
                    total, _ = sublayer.trace(hidden)
                    step.sums.append(total)
                    step.after.append(sublayer.next_state(total))
                stream = step.after
                yield step
