"""The loss of `fast`: the same error that chose and refitted the student."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..checkpoints.task_head import Head
from ..modeling.compact_backbone import CompactBackbone, EncoderStates
from ..modeling.configuration_compact import CompactConfig
from ..numerics.output_error import Fisher, OutputError, head_error, quadratic, state_shares
from .layerwise import LayerwiseObjective
from .matching import student_layer, teacher_layers
from .objective import Audio, Objective, Tensors

CURVATURE_SECONDS = 120.0
GUIDED_STATES = 6
SQUARED_ERROR = {"l1": 0, "l2": 1, "cosine": 0, "layer_zero": "hidden", "projections": "auto", "scaled": True}


class OutputObjective(Objective):
    """With a task head, the Trainer's loss on its outputs leads. A label tells little about a frame, so some hidden
    states are held to the teacher's too, but only in the directions that move those outputs. Without a head, or for
    chosen `layers`, each state's squared error counts in units of its variance.
    """

    name = "outputs"
    has_static_graph = True

    @dataclass
    class Options:
        layers: list[int] | None = None
        depth_power: float = 2.0
        hidden_weight: float = 2.0

    def build(self, teacher: CompactConfig, student: CompactConfig) -> None:
        self._configs = (teacher, student)
        chosen = self.options.layers
        matched = [student_layer(position, student, teacher) for position in range(student.num_hidden_layers + 1)]
        layers = teacher_layers(chosen or matched, teacher)
        shares = state_shares(teacher.num_hidden_layers + 1, chosen, self.options.depth_power)
        weights = [shares[layer] for layer in layers]
        self.states = LayerwiseObjective(teacher, student, layers=layers, layer_weights=weights, **SQUARED_ERROR)
        self.teacher_depth = self.states.teacher_depth
        self.keeps_space = self.states.keeps_space
        self.follows_head = not chosen
        self._heads: list[Head] = []  # in a list, so that it is no submodule
        self.register_buffer("metrics", None)  # Fisher matrices, under the name that run folders have

    def use_task_head(self, head: Head) -> None:
        if not self.follows_head or self._heads:
            return
        upper = self.states.layers[:0:-1]
        width = self._configs[0].hidden_size
        layers = upper[:: -(-len(upper) // GUIDED_STATES)][::-1]
        teacher, student = self._configs
        self.states = LayerwiseObjective(teacher, student, layers=layers, **SQUARED_ERROR).to(self.prepared.device)
        self.metrics: Tensor = torch.zeros(len(layers), width, width, device=self.prepared.device)
        self._heads = [head]
        self.keeps_space = False

    def prepare(self, teacher: CompactBackbone, student: CompactBackbone, audio: Audio) -> None:
        if not (self._heads and self.states.keeps_space):
            self.states.prepare(teacher, student, audio)
        if not self._heads:
            return
        error = OutputError(self._heads[0], ())
        generator = torch.Generator().manual_seed(0)
        fishers = [Fisher() for _ in self.states.layers]
        for batch in audio(CURVATURE_SECONDS):
            with torch.no_grad():
                extracted = teacher.feature_extractor(batch)
            with torch.enable_grad():
                states = teacher.encode(batch, extracted=extracted.requires_grad_())
                gradients = error.backward(states, generator, [states.hidden_states[n] for n in self.states.layers])[1]
            for fisher, gradient in zip(fishers, gradients):
                fisher.add(gradient)
        self.metrics.copy_(torch.stack([fisher.matrix() for fisher in fishers]))

    def targets(self, teacher: EncoderStates) -> Tensors:
        return self.states.targets(teacher)

    def forward(self, student: EncoderStates, targets: Tensors, mask: Tensor | None) -> Tensors:
        if not self._heads:
            return self.states.forward(student, targets, mask)
        pairs = zip(self.states.pairs(student, targets), self.metrics)
        errors = [quadratic(ours - theirs, fisher) for (_, ours, theirs), fisher in pairs]
        return {"hidden": self.options.hidden_weight * torch.stack(errors).mean()}

    def task_loss(self, head: Head, ours: Tensor, theirs: Tensor) -> Tensor:
        return head_error(head, ours, theirs)

    def describe(self) -> dict[str, object]:
        return self.states.describe()
