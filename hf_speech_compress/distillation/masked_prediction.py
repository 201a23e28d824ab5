"""Masked prediction of k-means labels: HuBERT's loss, as DiceHuBERT (Chi et al., 2025) and MelHuBERT use it."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ..modeling.compact_backbone import CompactBackbone, EncoderStates
from ..modeling.compact_front_end import frame_geometry
from ..modeling.configuration_compact import CompactConfig
from ..options import require
from .clusters import ClusterOptions, Codebook, fit_head
from .matching import eased, masked_mean, masked_terms, projection, span_mask, student_layer
from .objective import Audio, Objective, Tensors

ANCHOR_STEP = 2  # layers


class MaskedPredictionObjective(Objective):
    name = "masked-prediction"

    @dataclass
    class Options(ClusterOptions):
        temperature: float = 0.0  # 0: hard labels. Above 0: soft labels, softmax(-distance / temperature)
        mask_probability: float = 0.08  # the share of frames that start a span
        mask_span: int = 10
        feature_weight: float = 0.0  # adds the MSE between projected student layers and the teacher's
        unmasked_weight: float = 0.0  # adds the same prediction loss on the frames that are not masked
        fit_head: bool = False  # start the head fitted to the student, for students that are already trained
        anchor_weight: float = 0.0  # holds the hidden states to the teacher's while the task is eased, less and less
        # Where an eased task starts. None: a tenth of the mask, and the same temperature.
        easy_mask_probability: float | None = None
        easy_temperature: float | None = None

        def __post_init__(self) -> None:
            super().__post_init__()
            require(0 < self.mask_probability <= 1 and self.mask_span >= 1, "the mask needs a probability and a span.")
            easy = self.easy_mask_probability
            require(
                easy is None or 0 < easy <= 1, f"easy_mask_probability: expected above 0 and up to 1, found {easy}."
            )

    def build(self, teacher: CompactConfig, student: CompactConfig) -> None:
        self.codebook = Codebook(teacher, self.options)
        self.head = nn.Linear(student.hidden_size, self.options.clusters)
        require(
            not self.options.fit_head or frame_geometry(teacher) == frame_geometry(student),
            "fit_head needs a student with the teacher's frame rate.",
        )
        layers = range(1, teacher.num_hidden_layers + 1) if self.options.feature_weight else ()
        self.pairs = {student_layer(layer, teacher, student): layer for layer in layers}
        self.projections = nn.ModuleList(projection(student, teacher) for _ in self.pairs)
        self.anchors = list(range(teacher.num_hidden_layers, 0, -ANCHOR_STEP)) if self.options.anchor_weight else []
        shapes = [(config.num_hidden_layers, config.hidden_size) for config in (teacher, student)]
        require(not self.anchors or shapes[0] == shapes[1], "anchor_weight needs the teacher's depth and width.")
        self.teacher_depth = max([self.codebook.layer or 0, *layers, *self.anchors])

    def prepare(self, teacher: CompactBackbone, student: CompactBackbone, audio: Audio) -> None:
        labels, states = self.codebook.fit(teacher, audio, student if self.options.fit_head else None)
        if states is not None:
            fit_head(self.head, states, labels)

    def targets(self, teacher: EncoderStates) -> Tensors:
        distances = self.codebook.distances(self.codebook.frames(teacher))
        layers = {*self.pairs.values(), *self.anchors}
        targets = {str(layer): teacher.hidden_states[layer] for layer in sorted(layers)}
        if self.options.easy_temperature is None:
            return {"labels": _labels(distances, self.options.temperature), **targets}
        return {"distances": distances, **targets}  # targets may be cached, and the temperature moves

    def draw_mask(self, batch: int, frames: int) -> Tensor:
        probability = eased(self.options.mask_probability, self.difficulty, self.options.easy_mask_probability)
        return span_mask(batch, frames, probability, self.options.mask_span)

    def forward(self, student: EncoderStates, targets: Tensors, mask: Tensor | None) -> Tensors:
        assert mask is not None
        options = self.options
        predicted = self.head(student.last).log_softmax(-1)
        if options.easy_temperature is None:
            labels = targets["labels"]
        else:
            temperature = eased(options.temperature, self.difficulty, options.easy_temperature)
            labels = _labels(targets["distances"], temperature)
        if labels.is_floating_point():
            losses = F.kl_div(predicted, labels, reduction="none").sum(-1)
        else:
            losses = -predicted.gather(-1, labels.unsqueeze(-1)).squeeze(-1)
        terms = masked_terms(losses, mask, options.unmasked_weight, self.difficulty)
        if self.pairs:
            errors = [
                F.mse_loss(project(student.hidden_states[position]), targets[str(layer)])
                for project, (position, layer) in zip(self.projections, self.pairs.items())
            ]
            terms["features"] = self.options.feature_weight * sum(errors[1:], errors[0]) / len(errors)
        if self.anchors and self.difficulty < 1:
            errors = [_relative_error(student.hidden_states[n], targets[str(n)], ~mask) for n in self.anchors]
            terms["anchor"] = self.options.anchor_weight * (1 - self.difficulty) * torch.stack(errors).mean()
        return terms

    def describe(self) -> dict[str, object]:
        return {"cluster_layer": self.codebook.layer, "clusters": int(self.codebook.fitted.sum())}


def _labels(distances: Tensor, temperature: float) -> Tensor:
    """(..., clusters) -> the nearest cluster (...), or above a temperature of 0 each one's probability."""
    return (-distances / temperature).softmax(-1) if temperature else distances.argmin(-1)


def _relative_error(ours: Tensor, theirs: Tensor, counted: Tensor) -> Tensor:
    """() in units of the teacher's variance, over the frames where `counted` (batch, frames) is True."""
    return masked_mean((ours - theirs).square().mean(-1), counted) / (theirs.var((0, 1), False).mean() + 1e-12)
