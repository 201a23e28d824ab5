"""Layer-to-layer matching: Peng et al., "DPHuBERT", 2023, equation 1."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal

import torch
from torch import Tensor, nn

from ..modeling.compact_backbone import CompactBackbone, EncoderStates
from ..modeling.configuration_compact import CompactConfig
from ..numerics.moments import Moments
from ..options import Count, Share, require
from .matching import Distances, LayerZero, align, projection, state, student_layer, teacher_layers
from .objective import Audio, Objective, Tensors

SPREAD_SECONDS = 30.0
FITTING_SECONDS = 200.0


class LayerwiseObjective(Objective):
    """The weighted mean, over matched layers, of the distance from a projected student state to the teacher's."""

    name = "layerwise"
    has_static_graph = True
    scales: Tensor  # (layers,)

    @dataclass
    class Options(Distances):
        layers: list[Count] | Literal["all", "matched"] = field(
            default_factory=lambda: [Share(f"{i}/3") for i in range(4)]
        )
        layer_weights: list[float] | None = None
        layer_zero: LayerZero = "features"
        projections: Literal["shared", "separate", "none", "auto"] = "shared"  # shared: layer 0's, and one for the rest
        scaled: bool = False  # count each layer's distances in units of its spread

    def build(self, teacher: CompactConfig, student: CompactConfig) -> None:
        options = self.options
        matched = [student_layer(position, student, teacher) for position in range(student.num_hidden_layers + 1)]
        self.layers = teacher_layers(matched if options.layers == "matched" else options.layers, teacher)
        self.student_layers = [student_layer(layer, teacher, student) for layer in self.layers]
        self.teacher_depth = max(self.layers)
        weights = options.layer_weights or [1.0] * len(self.layers)
        require(
            len(weights) == len(self.layers) and sum(weights) > 0,
            f"layer_weights: expected one for each of the layers {self.layers}, found {weights}.",
        )
        self.weights = [weight / sum(weights) for weight in weights]
        self.least_loss = options.between_equals()
        same_width = student.hidden_size == teacher.hidden_size
        plain = self.keeps_space = options.projections == "none" or (options.projections == "auto" and same_width)
        require(not plain or same_width, "projections: none needs equal widths.")
        self.keys = [str(min(layer, 1) if options.projections == "shared" else layer) for layer in self.layers]
        self.projections = nn.ModuleDict(
            {key: nn.Identity() if plain else projection(student, teacher) for key in dict.fromkeys(self.keys)}
        )

        if options.scaled:
            self.register_buffer("scales", torch.ones(len(self.layers)))

    @torch.no_grad()
    def prepare(self, teacher: CompactBackbone, student: CompactBackbone, audio: Audio) -> None:
        """Measure the layers' spreads, and start `auto` projections at the best linear guess."""
        fits = self.options.projections == "auto" and not self.keeps_space
        moments = [Moments() for _ in self.layers]
        spreads = []
        for batch in audio(FITTING_SECONDS if fits else SPREAD_SECONDS) if fits or self.options.scaled else ():
            theirs = list(self.targets(teacher.encode(batch, depth=self.teacher_depth)).values())
            spreads.append(torch.stack([values.var((0, 1), correction=0).mean() for values in theirs]))
            if fits:
                ours = student.encode(batch)
                for sums, position, values in zip(moments, self.student_layers, theirs):
                    inputs = state(ours, position, self.options.layer_zero)
                    sums.add(inputs, align(values, teacher.hop, inputs.shape[1], student.hop))
        if self.options.scaled:
            self.scales.copy_(torch.stack(spreads).mean(0).clamp(min=1e-6).rsqrt())
        for key, sums in zip(self.keys, moments) if fits else ():
            self.projections[key].load_state_dict(sums.regress(1e-3)._asdict())

    def targets(self, teacher: EncoderStates) -> Tensors:
        return {str(layer): state(teacher, layer, self.options.layer_zero) for layer in self.layers}

    def pairs(self, student: EncoderStates, targets: Tensors) -> list[tuple[float, Tensor, Tensor]]:
        """For each matched layer: its weight, the student's projected state, and the teacher's."""
        pairs = []
        for weight, key, position, layer in zip(self.weights, self.keys, self.student_layers, self.layers):
            pairs.append(
                (weight, self.projections[key](state(student, position, self.options.layer_zero)), targets[str(layer)])
            )
        return pairs

    def forward(self, student: EncoderStates, targets: Tensors, mask: Tensor | None) -> Tensors:
        return self.options.terms(self.pairs(student, targets), self.scales if self.options.scaled else None)

    def describe(self) -> dict[str, object]:
        return {"teacher_layers": self.layers}
