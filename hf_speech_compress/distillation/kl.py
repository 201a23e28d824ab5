"""KL distillation of cluster posteriors: Lin et al., "Is Smaller Always Faster?", equation 6."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor, nn
from torch.nn import functional as F

from ..modeling.compact_backbone import CompactBackbone, EncoderStates
from ..modeling.configuration_compact import CompactConfig
from ..options import require
from .clusters import ClusterOptions, Codebook, fit_head
from .matching import span_mask
from .objective import Audio, Objective, Tensors


class KLObjective(Objective):
    name = "kl"
    has_static_graph = True

    @dataclass
    class Options(ClusterOptions):
        clusters: int = 512
        temperature: float = 1.0
        mask_probability: float = 0.0
        mask_span: int = 5

        def __post_init__(self) -> None:
            super().__post_init__()
            require(self.temperature > 0 and self.mask_span >= 1, "temperature and mask_span must be above 0.")

    def build(self, teacher: CompactConfig, student: CompactConfig) -> None:
        self.codebook = Codebook(teacher, self.options)
        self.teacher_head = nn.Linear(teacher.hidden_size, self.options.clusters).requires_grad_(False)
        self.head = nn.Linear(student.hidden_size, self.options.clusters)

    def prepare(self, teacher: CompactBackbone, student: CompactBackbone, audio: Audio) -> None:
        labels, states = self.codebook.fit(teacher, audio, teacher)
        assert states is not None
        fit_head(self.teacher_head, states, labels)

    def targets(self, teacher: EncoderStates) -> Tensors:
        return {"log_posterior": (self.teacher_head(teacher.last) / self.options.temperature).log_softmax(-1)}

    def draw_mask(self, batch: int, frames: int) -> Tensor | None:
        probability = self.options.mask_probability
        return span_mask(batch, frames, probability, self.options.mask_span) if probability else None

    def forward(self, student: EncoderStates, targets: Tensors, mask: Tensor | None) -> Tensors:
        predicted = (self.head(student.last) / self.options.temperature).log_softmax(-1)
        return {"kl": F.kl_div(predicted, targets["log_posterior"], reduction="none", log_target=True).sum(-1).mean()}
