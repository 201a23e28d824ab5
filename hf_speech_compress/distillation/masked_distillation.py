"""Masking distillation: Jang et al., 2023, arXiv 2305.11685."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from ..modeling.compact_backbone import EncoderStates
from ..modeling.configuration_compact import CompactConfig
from ..options import require
from .matching import masked_mean, projection, span_mask, student_layer
from .objective import Objective, Tensors


class MaskedDistillationObjective(Objective):
    """Masked frames match the teacher on clean input; the others match the teacher on the same masked input."""

    name = "masked-distillation"

    @dataclass
    class Options:
        mask_probability: float = 0.8  # as in fairseq: the share of frames covered if no spans overlapped
        mask_span: int = 10
        inner_weight: float = 0.1  # the last layer weighs 1

        def __post_init__(self) -> None:
            require(self.mask_span >= 1, "mask_span must be at least 1.")

    def build(self, teacher: CompactConfig, student: CompactConfig) -> None:
        self.pairs = {student_layer(layer, teacher, student): layer for layer in range(1, self.teacher_depth + 1)}
        self.projections = nn.ModuleList(projection(student, teacher) for _ in self.pairs)

    def targets(self, teacher: EncoderStates) -> Tensors:
        return {f"clean {layer}": teacher.hidden_states[layer] for layer in self.pairs.values()}

    def draw_mask(self, batch: int, frames: int) -> Tensor:
        return span_mask(batch, frames, self.options.mask_probability / self.options.mask_span, self.options.mask_span)

    def masked_targets(self, run_teacher: Callable[[], EncoderStates]) -> Tensors:
        states = run_teacher().hidden_states
        return {f"masked {layer}": states[layer] for layer in self.pairs.values()}

    def forward(self, student: EncoderStates, targets: Tensors, mask: Tensor | None) -> Tensors:
        assert mask is not None
        terms: dict[str, Any] = {"masked": 0.0, "unmasked": 0.0}
        for project, (own, layer) in zip(self.projections, self.pairs.items()):
            weight = 1.0 if layer == self.teacher_depth else self.options.inner_weight
            wanted = targets[f"clean {layer}"].where(mask.unsqueeze(-1), targets[f"masked {layer}"])
            errors = (project(student.hidden_states[own]) - wanted).square().mean(-1)
            terms["masked"] = terms["masked"] + weight * masked_mean(errors, mask)
            terms["unmasked"] = terms["unmasked"] + weight * masked_mean(errors, ~mask)
        return terms
