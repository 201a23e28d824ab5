"""Unit agreement: how often the teacher's k-means gives a student's frame the teacher's own unit."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from ..distillation.clusters import k_means

CLUSTERS = 100
MAX_VALUES = 200_000_000  # of all layers' frames together


def fit_centroids(batches: Iterable[Sequence[Tensor]]) -> list[Tensor]:
    """Batches of one (batch, frames, width) a layer -> each layer's centroids (clusters, width), on the CPU."""
    kept: list[Tensor] = []
    for states in batches:
        kept.append(torch.stack(list(states)).flatten(1, 2).float().cpu())
        if sum(rows.numel() for rows in kept) >= MAX_VALUES:
            break
    return [k_means(rows, CLUSTERS)[0] for rows in torch.cat(kept, 1)]


def nearest_clusters(centroids: Tensor, states: Tensor) -> Tensor:
    """(..., width) -> (...,): each frame's nearest centroid."""
    centroids = centroids.to(states.device)
    return (states @ centroids.t() - centroids.square().sum(1) / 2).argmax(-1)


def same_clusters(centroids: Tensor, ours: Tensor, theirs: Tensor) -> Tensor:
    """(batch, frames): True where the two (batch, frames, width) are nearest to the same centroid."""
    return nearest_clusters(centroids, ours) == nearest_clusters(centroids, theirs)
