"""Distillation of averages over clusters of similar layers: Zampierin et al., "SKILL", 2024, equation 4."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations
from typing import Literal

import numpy as np
import torch
from scipy.cluster.hierarchy import cut_tree, linkage
from scipy.spatial.distance import squareform
from torch import Tensor, nn

from ..checkpoints.families import family_of
from ..modeling.compact_backbone import CompactBackbone, EncoderStates
from ..modeling.configuration_compact import CompactConfig
from ..options import Count, require, resolve
from .matching import Distances, LayerZero, projection, state
from .objective import Audio, Objective, Tensors
from .similarity import StreamedCKA


class SkillObjective(Objective):
    name = "skill"
    similarity: Tensor  # (layers + 1, layers + 1)
    membership: Tensor  # (clusters, layers + 1), 1 where a layer is in a cluster

    @dataclass
    class Options(Distances):
        clusters: Count | None = None  # default: the paper's 6 (WavLM) or 8 (others) for 12 layers, in proportion
        average: Literal["both", "teacher", "none"] = "both"  # a side that is not averaged uses a cluster's top layer
        layer_weights: list[float] | None = None  # one a hidden state; a cluster weighs the mean of its layers'
        linkage: Literal["average", "complete", "single"] = "average"
        layer_zero: LayerZero = "features"
        calibration_seconds: float = 300.0
        reduction: Literal["mean", "sum"] = "mean"  # over the clusters

    def build(self, teacher: CompactConfig, student: CompactConfig) -> None:
        options = self.options
        depth = teacher.num_hidden_layers
        require(student.num_hidden_layers == depth, "skill needs a student as deep as the teacher.")
        default = "6/12" if family_of(teacher) == "WavLM" else "8/12"
        clusters = resolve(default if options.clusters is None else options.clusters, depth)
        require(1 <= clusters <= depth + 1, f"clusters: expected 1 to {depth + 1}, found {clusters}.")
        weights = options.layer_weights or [1.0] * (depth + 1)
        require(len(weights) == depth + 1 and sum(weights) > 0, f"layer_weights: expected {depth + 1} weights.")
        self.least_loss = options.between_equals() * (1 if options.reduction == "mean" else clusters)
        self.layer_weights: Tensor
        self.register_buffer("layer_weights", torch.tensor(weights))
        self.register_buffer("similarity", torch.eye(depth + 1))
        self.register_buffer("membership", torch.zeros(clusters, depth + 1))
        self.projections = nn.ModuleList(projection(student, teacher) for _ in range(clusters))

    def _states(self, states: EncoderStates) -> list[Tensor]:
        return [state(states, layer, self.options.layer_zero) for layer in range(len(self.similarity))]

    @torch.no_grad()
    def prepare(self, teacher: CompactBackbone, student: CompactBackbone, audio: Audio) -> None:
        cka = StreamedCKA(list(combinations(range(len(self.similarity)), 2)))
        for batch in audio(self.options.calibration_seconds):
            cka.add(self._states(teacher.encode(batch)))
        distances = (1 - np.array(cka.compute())).clip(min=0)
        labels = cut_tree(linkage(distances, self.options.linkage), n_clusters=len(self.membership))[:, 0]
        self.similarity.copy_(torch.from_numpy(1 - squareform(distances)))
        self.membership.copy_(torch.from_numpy(labels == np.arange(len(self.membership))[:, None]))

    def _pool(self, states: EncoderStates, averaged: bool) -> Tensor:
        """(batch, frames, clusters, hidden)"""
        members = self.membership
        if not averaged:
            members = members * (members.cumsum(1) == members.sum(1, keepdim=True))
        stacked = torch.stack(self._states(states))
        return torch.tensordot(members / members.sum(1, keepdim=True), stacked, 1).permute(1, 2, 0, 3)

    def targets(self, teacher: EncoderStates) -> Tensors:
        return {"clusters": self._pool(teacher, self.options.average != "none")}

    def forward(self, student: EncoderStates, targets: Tensors, mask: Tensor | None) -> Tensors:
        ours = self._pool(student, self.options.average == "both").unbind(2)
        weights = self.membership @ self.layer_weights / self.membership.sum(1)
        weights = weights / (weights.sum() if self.options.reduction == "mean" else weights.mean())
        triples = zip(weights, self.projections, ours, targets["clusters"].unbind(2))
        return self.options.terms((weight, project(state), target) for weight, project, state, target in triples)

    def describe(self) -> dict[str, object]:
        return {
            "clusters": [row.nonzero()[:, 0].tolist() for row in self.membership],
            "layer_similarity": self.similarity.cpu().double().round(decimals=4).tolist(),
        }
