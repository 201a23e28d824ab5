"""Layer-to-layer matching: Peng et al., "DPHuBERT", 2023, equation 1."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Literal

from torch import Tensor, nn

from ..modeling.compact_backbone import EncoderStates
from ..modeling.configuration_compact import CompactConfig
from ..options import Count, Share, require
from .matching import Distances, LayerZero, projection, state, student_layer, teacher_layers
from .objective import Objective, Tensors


class LayerwiseObjective(Objective):
    """The weighted mean, over matched layers, of the distance from a projected student state to the teacher's."""

    name = "layerwise"

    @dataclass
    class Options(Distances):
        layers: list[Count] | Literal["all"] = field(default_factory=lambda: [Share(f"{i}/3") for i in range(4)])
        layer_weights: list[float] | None = None
        layer_zero: LayerZero = "features"
        projections: Literal["shared", "separate", "none"] = "shared"  # shared: one for layer 0, one for the rest

    def build(self, teacher: CompactConfig, student: CompactConfig) -> None:
        options = self.options
        self.layers = teacher_layers(options.layers, teacher)
        self.student_layers = [student_layer(layer, teacher, student) for layer in self.layers]
        self.teacher_depth = max(self.layers)
        weights = options.layer_weights or [1.0] * len(self.layers)
        require(
            len(weights) == len(self.layers) and sum(weights) > 0,
            f"layer_weights: expected one for each of the layers {self.layers}, found {weights}.",
        )
        self.weights = [weight / sum(weights) for weight in weights]
        plain = options.projections == "none"
        require(not plain or student.hidden_size == teacher.hidden_size, "projections: none needs equal widths.")
        self.keys = [str(min(layer, 1) if options.projections == "shared" else layer) for layer in self.layers]
        self.projections = nn.ModuleDict(
            {key: nn.Identity() if plain else projection(student, teacher) for key in dict.fromkeys(self.keys)}
        )

    def targets(self, teacher: EncoderStates) -> Tensors:
        return {str(layer): state(teacher, layer, self.options.layer_zero) for layer in self.layers}

    def forward(self, student: EncoderStates, targets: Tensors, mask: Tensor | None) -> Tensors:
        return self.options.terms(
            (weight, self.projections[key](state(student, own, self.options.layer_zero)), targets[str(layer)])
            for weight, key, own, layer in zip(self.weights, self.keys, self.student_layers, self.layers)
        )

    def describe(self) -> dict[str, Any]:
        return {"teacher_layers": self.layers}
