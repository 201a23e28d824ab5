"""Masked regression of the teacher's averaged FFN outputs: Wang et al., "LightHuBERT", 2022, after data2vec."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ..modeling.compact_backbone import CompactBackbone, EncoderStates
from ..modeling.configuration_compact import CompactConfig
from ..numerics.moments import Moments
from ..options import Count, Share, require, resolve
from .matching import align, eased, masked_terms, span_mask
from .objective import Audio, Objective, Tensors

FITTING_SECONDS = 120.0


class FfnAverageObjective(Objective):
    name = "ffn-average"

    @dataclass
    class Options:
        top_layers: Count = Share("8/12")
        mask_probability: float = 0.65  # the share of frames covered if no spans overlapped
        mask_span: int = 10
        unmasked_weight: float = 0.0

        def __post_init__(self) -> None:
            require(0 < self.mask_probability <= 1 and self.mask_span >= 1, "the mask needs a probability and a span.")

    def build(self, teacher: CompactConfig, student: CompactConfig) -> None:
        self.top = resolve(self.options.top_layers, teacher.num_hidden_layers)
        require(1 <= self.top <= teacher.num_hidden_layers, f"top_layers: expected 1 to {teacher.num_hidden_layers}.")
        require(not getattr(teacher, "has_read_outs", False), "ffn-average needs a teacher that is not reshaped.")
        self.head = nn.Linear(student.hidden_size, teacher.hidden_size, bias=False)
        self._outputs: list[Tensor] = []

    @torch.no_grad()
    def prepare(self, teacher: CompactBackbone, student: CompactBackbone, audio: Audio) -> None:
        """Fit the head. A random one would send noise into a student that starts from the teacher's weights."""
        moments = Moments(centred=False)
        for batch in audio(FITTING_SECONDS):
            with self.watching(teacher):
                wanted = self.targets(teacher.encode(batch))["average"]
            last = student.encode(batch).last
            moments.add(last, align(wanted, teacher.hop, last.shape[1], student.hop))
        self.head.weight.copy_(moments.regress(1e-2).weight)

    @contextmanager
    def watching(self, teacher: CompactBackbone) -> Iterator[None]:
        self._outputs = []
        with ExitStack() as hooks:
            for layer in teacher.encoder.layers[-self.top :]:
                hooks.enter_context(
                    layer.feed_forward.register_forward_hook(lambda *call: self._outputs.append(call[2]))
                )
            yield

    def targets(self, teacher: EncoderStates) -> Tensors:
        outputs = torch.stack(self._outputs).float()  # (layers, batch, frames, hidden)
        variance, mean = torch.var_mean(outputs, 2, correction=0, keepdim=True)
        return {"average": ((outputs - mean) * torch.rsqrt(variance + 1e-5)).mean(0)}

    def draw_mask(self, batch: int, frames: int) -> Tensor:
        covered = eased(self.options.mask_probability, self.difficulty)
        span = self.options.mask_span
        return span_mask(batch, frames, covered / span, span)

    def forward(self, student: EncoderStates, targets: Tensors, mask: Tensor | None) -> Tensors:
        assert mask is not None
        predicted = F.linear(student.last, self.head.weight[:, : student.last.shape[-1]])  # a subnet is narrower
        errors = (predicted - targets["average"]).abs().mean(-1)
        return masked_terms(errors, mask, self.options.unmasked_weight, self.difficulty)
