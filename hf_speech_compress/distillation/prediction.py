"""Prediction-layer matching: Chang et al., "DistilHuBERT", 2022, equation 1."""

from __future__ import annotations

from dataclasses import dataclass, field

from torch import Tensor, nn

from ..checkpoints.families import assemble, compact_config
from ..modeling.compact_backbone import CompactBackbone, EncoderStates, prediction_head
from ..modeling.configuration_compact import CompactConfig
from ..options import Count, Share, require
from .matching import Distances, teacher_layers
from .objective import Objective, Tensors


class PredictionObjective(Objective):
    """One head for each teacher layer, all reading the student's last state. The layers' losses are added."""

    name = "prediction"
    has_static_graph = True

    @dataclass
    class Options(Distances):
        layers: list[Count] = field(default_factory=lambda: [Share(f"{i}/3") for i in (1, 2, 3)])
        keep_heads: bool = False  # the checkpoint then also returns `predictions`

    def build(self, teacher: CompactConfig, student: CompactConfig) -> None:
        self.layers = teacher_layers(self.options.layers, teacher)
        self.teacher_depth = max(self.layers)
        self.least_loss = len(self.layers) * self.options.between_equals()
        same_width = student.hidden_size == teacher.hidden_size
        require(same_width or not self.options.keep_heads, "keep_heads needs a student as wide as the teacher.")
        self.heads = nn.ModuleList(prediction_head(student.hidden_size, teacher.hidden_size) for _ in self.layers)

    def targets(self, teacher: EncoderStates) -> Tensors:
        return {str(layer): teacher.hidden_states[layer] for layer in self.layers}

    def forward(self, student: EncoderStates, targets: Tensors, mask: Tensor | None) -> Tensors:
        pairs = ((1.0, head(student.last), targets[str(layer)]) for head, layer in zip(self.heads, self.layers))
        return self.options.terms(pairs)

    def finish(self, student: CompactBackbone) -> CompactBackbone:
        if not self.options.keep_heads:
            return student
        weights = {name: value for name, value in student.state_dict().items() if "prediction_heads." not in name}
        config = compact_config(student.config, num_prediction_heads=len(self.heads))
        return assemble(type(student), config, {**weights, **self.heads.state_dict(prefix="prediction_heads.")})

    def describe(self) -> dict[str, object]:
        return {"teacher_layers": self.layers}
