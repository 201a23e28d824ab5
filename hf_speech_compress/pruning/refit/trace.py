"""A model's residual stream on calibration audio, sublayer by sublayer. It waits on disk."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ...modeling.compact_backbone import CompactBackbone
from ...modeling.compact_low_rank import Bottlenecked
from ...modeling.compact_matmul import call_linear
from ...modeling.compact_read_out import pool_pairs
from .cache import ActivationCache

READERS = ("q_proj", "k_proj", "v_proj", "intermediate_dense")


class Sublayer:
    """One attention or FFN sublayer: input -> units -> output layer -> residual sum -> next state.

    Attributes:
        group: Its place among the model's groups of units.
    """

    def __init__(self, model: CompactBackbone, position: int, is_attention: bool) -> None:
        self.encoder = model.encoder
        self.layer = model.encoder.layers[position]
        self.is_attention = is_attention
        self.module: Bottlenecked = self.layer.attention if is_attention else self.layer.feed_forward
        self.norm = self.layer.layer_norm if is_attention else self.layer.final_layer_norm
        self.output_name = "out_proj" if is_attention else "output_dense"
        self.step = 2 if model.config.is_pooled(position + 1) else 1
        self.group = len(model.config.conv_dim) + position + (0 if is_attention else model.config.num_hidden_layers)

    @classmethod
    def all_of(cls, model: CompactBackbone) -> list[Sublayer]:
        return [cls(model, position, kind) for position in range(len(model.encoder.layers)) for kind in (True, False)]

    @property
    def output(self) -> nn.Linear | None:
        """The linear layer that reads the units, if there are any."""
        return getattr(self.module, self.output_name, None)

    @property
    def readers(self) -> dict[str, nn.Linear]:
        return {name: getattr(self.module, name) for name in READERS if hasattr(self.module, name)}

    def input(self, hidden: Tensor) -> Tensor:
        return self.norm(hidden) if self.layer.pre_norm else hidden

    def units(self, hidden: Tensor) -> Tensor:
        """(batch, frames, width) -> what the output layer reads, (batch, frames, units)."""
        if self.output is None:
            return torch.zeros_like(hidden[..., :1])
        if not self.is_attention:
            ffn = self.layer.feed_forward
            return ffn.intermediate_act_fn(call_linear(ffn.intermediate_dense, ffn.read(self.input(hidden))))
        return self.layer.attention.context(self.input(hidden), self.encoder.position_offsets(hidden, self.step))

    def residual_sum(self, hidden: Tensor, units: Tensor) -> Tensor:
        if self.output is None:
            return hidden + self.module.get_parameter("bias")
        return hidden + self.module.write(call_linear(self.output, units))

    def next_state(self, total: Tensor) -> Tensor:
        """Turn the residual sum (batch, frames, width) into the next sublayer's input."""
        if not self.layer.pre_norm:
            return self.norm(total)
        if self.is_attention or self.layer.adapter_layer is None:
            return total
        return total + self.layer.adapter_layer(total)


class Step(NamedTuple):
    """One sublayer's stream before it, residual sum, and stream after it; each (batch, frames, width)."""

    position: int
    is_attention: bool
    before: ActivationCache
    sums: ActivationCache
    after: ActivationCache


def project(model: CompactBackbone, audio: Tensor) -> tuple[Tensor, Tensor]:
    """(batch, samples) -> the projected features (batch, frames, width), and the projection's input."""
    return model.feature_projection(model.feature_extractor(audio).transpose(1, 2), with_input=True)


class Trace:
    """Calibration audio and the model's activations on it, cached on disk.

    Attributes:
        audio, features: Each batch (batch, samples), and its projected features (batch, frames, width).
        branches: By group, what each sublayer adds to the residual stream. Whoever runs the model fills them in.
    """

    def __init__(self, model: CompactBackbone, batches: Iterable[Tensor] = ()) -> None:
        self.model = model
        self.audio = ActivationCache()
        self.features = ActivationCache()
        self.branches: dict[int, ActivationCache] = defaultdict(ActivationCache)
        for audio in batches:
            self.add(audio)

    @torch.no_grad()
    def add(self, audio: Tensor) -> Tensor:
        """Add a batch, before anything has read the trace. Returns its features."""
        features = project(self.model, audio)[0]
        self.audio.append(audio)
        self.features.append(features)
        return features

    @cached_property
    def embedded(self) -> ActivationCache:
        """The input of layer 0."""
        with torch.no_grad():
            return ActivationCache(map(self.model.encoder.embed, self.features))

    def batches_in(self, samples: float) -> int:
        """How many of the first batches hold about this much audio."""
        sizes = np.cumsum([audio.numel() for audio in self.audio])
        return min(len(sizes), int(np.searchsorted(sizes, samples)) + 1)

    def steps(self) -> Iterator[Step]:
        stream = self.embedded
        for position in range(self.model.config.num_hidden_layers):
            if position == self.model.config.half_rate_after:
                stream = ActivationCache(pool_pairs(hidden)[0] for hidden in stream)
            for is_attention in (True, False):
                sublayer = Sublayer(self.model, position, is_attention)
                branches: Iterable[Tensor] | None = self.branches.get(sublayer.group)
                if branches is None:
                    sums = ActivationCache(sublayer.residual_sum(hidden, sublayer.units(hidden)) for hidden in stream)
                else:
                    sums = ActivationCache(map(torch.add, stream, branches))
                before = stream
                stream = ActivationCache(map(sublayer.next_state, sums))
                yield Step(position, is_attention, before, sums, stream)
