"""STaR, the distillation of temporal relations: Jang et al., 2024, arXiv 2312.09040."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

from torch import Tensor
from torch.nn import functional as F

from ..modeling.compact_backbone import EncoderStates
from ..modeling.configuration_compact import CompactConfig
from .matching import student_layer
from .objective import Objective, Tensors


def gram(left: Tensor, right: Tensor) -> Tensor:
    """Two (batch, frames, width) -> (batch, frames, frames). The mean over channels makes widths comparable."""
    return left @ right.transpose(1, 2) / left.shape[-1]


class StarObjective(Objective):
    """Matches frame-by-frame Gram matrices, so it needs no projection."""

    name = "star"
    has_static_graph = True

    @dataclass
    class Options:
        layer_weight: float = 1.0  # each hidden state with itself
        intra_layer_weight: float = 1.0  # each layer's input with its output

    def build(self, teacher: CompactConfig, student: CompactConfig) -> None:
        self.pairs = {student_layer(layer, teacher, student): layer for layer in range(self.teacher_depth + 1)}

    def targets(self, teacher: EncoderStates) -> Tensors:
        return {str(layer): teacher.hidden_states[layer] for layer in self.pairs.values()}

    def forward(self, student: EncoderStates, targets: Tensors, mask: Tensor | None) -> Tensors:
        states = [(student.hidden_states[position], targets[str(layer)]) for position, layer in self.pairs.items()]
        within = [F.mse_loss(gram(ours, ours), gram(theirs, theirs)) for ours, theirs in states]
        across = [F.mse_loss(gram(a[0], b[0]), gram(a[1], b[1])) for a, b in pairwise(states)]
        return {
            "layer": self.options.layer_weight * sum(within[1:], within[0]),
            "intra_layer": self.options.intra_layer_weight * sum(across[1:], across[0]),
        }
