"""Masking distillation: Jang et al., 2023, arXiv 2305.11685."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ..modeling.compact_backbone import EncoderStates
from ..modeling.configuration_compact import CompactConfig
from ..options import require
from .matching import eased, projection, student_layer
from .objective import Objective, Tensors


class MaskedDistillationObjective(Objective):
    """Masked frames match the teacher on clean input; the others match the teacher on the same masked input."""

    name = "masked-distillation"

    @dataclass
    class Options:
        mask_probability: float = 0.8  # spans for each `mask_span` frames; 0 leaves the hints of FitHuBERT
        mask_span: int = 10  # the mean length
        inner_weight: float = 0.1  # the last layer weighs 1
        project: bool = True  # false for a student whose own read-outs are the heads

        def __post_init__(self) -> None:
            require(self.mask_span >= 1, "mask_span must be at least 1.")

    def build(self, teacher: CompactConfig, student: CompactConfig) -> None:
        self.pairs = {student_layer(layer, teacher, student): layer for layer in range(1, self.teacher_depth + 1)}
        self.keeps_space = not self.options.project
        require(
            self.options.project or student.hidden_size == teacher.hidden_size, "project: false needs equal widths."
        )
        self.projections = nn.ModuleList(
            nn.Identity() if self.keeps_space else projection(student, teacher) for _ in self.pairs
        )

    def targets(self, teacher: EncoderStates) -> Tensors:
        return {f"clean {layer}": teacher.hidden_states[layer] for layer in self.pairs.values()}

    def draw_mask(self, batch: int, frames: int) -> Tensor | None:
        probability = eased(self.options.mask_probability, self.difficulty)
        return separate_spans(batch, frames, probability, self.options.mask_span) if probability else None

    def masked_targets(self, run_teacher: Callable[[], EncoderStates]) -> Tensors:
        states = run_teacher().hidden_states
        return {f"masked {layer}": states[layer] for layer in self.pairs.values()}

    def forward(self, student: EncoderStates, targets: Tensors, mask: Tensor | None) -> Tensors:
        errors = student.last.new_zeros(student.last.shape[:2])
        for project, (position, layer) in zip(self.projections, self.pairs.items()):
            weight = 1.0 if layer == self.teacher_depth else self.options.inner_weight
            wanted = targets[f"clean {layer}"]
            if mask is not None:
                wanted = wanted.where(mask.unsqueeze(-1), targets[f"masked {layer}"])
            errors = errors + weight * (project(student.hidden_states[position]) - wanted).square().mean(-1)
        if mask is None:
            return {"hints": errors.mean()}
        return {"masked": (errors * mask).mean(), "unmasked": (errors * ~mask).mean()}  # one mean over all frames


def separate_spans(batch: int, frames: int, probability: float, span: int) -> Tensor:
    """(batch, frames): spans of 0 to 2 * `span` frames that never touch. Those that find no room are left out."""
    mask = torch.zeros(batch, frames, dtype=torch.bool)
    for row in mask:
        count = max(1, int(probability * frames / span + torch.rand(())))
        lengths = torch.randint(2 * span + 1, (count,)).clamp(max=frames - 1)
        lengths = lengths[(lengths + 1).cumsum(0) <= frames]
        free = frames - int((lengths + 1).sum())
        ends = torch.randint(free + 1, lengths.shape).sort().values + (lengths + 1).cumsum(0) - 1
        for end, length in zip(ends.tolist(), lengths.tolist()):
            row[end - length : end] = True
    return mask
