"""The best bottleneck for a signal, where an error e costs e' G e."""

from __future__ import annotations

import torch
from torch import Tensor

from ..devices import in_fp64
from .moments import Affine


def _metric_root(metric: Tensor) -> Tensor:
    """R with R R' = G, in fp64. G is often singular, and rounding makes it a little indefinite."""
    values, vectors = torch.linalg.eigh(in_fp64(metric))
    root: Tensor = vectors * (values.clamp(min=0) + 1e-6 * values.mean().abs() + 1e-30).sqrt()
    return root


def rank_errors(covariance: Tensor, metric: Tensor) -> Tensor:
    """(n + 1,) the error of the best bottleneck of each rank from 0 to n. On the CPU, in fp64."""
    root = _metric_root(metric)
    values = torch.linalg.eigvalsh(root.t() @ in_fp64(covariance) @ root).clamp(min=0).cpu()
    return torch.cat([values.cumsum(0).flip(0), values.new_zeros(1)])


def bottleneck(mean: Tensor, covariance: Tensor, metric: Tensor, rank: int) -> tuple[Affine, Affine]:
    """The maps into and out of it, for a signal (n,) of these moments."""
    root, exact = _metric_root(metric), in_fp64(covariance)
    values, vectors = torch.linalg.eigh(root.t() @ exact @ root)
    values, vectors = values.flip(0)[:rank], vectors.flip(1)[:, :rank]
    values = values.clamp(min=0) + 1e-7 * values[0].abs() + 1e-30
    whitening = root @ vectors * values.rsqrt()
    mixing, unmixing = _mixing(values)
    encoder, decoder = (each.float().to(mean.device) for each in (mixing @ whitening.t(), exact @ whitening @ unmixing))
    return Affine(encoder, -encoder @ mean), Affine(decoder.contiguous(), mean)


def _mixing(importances: Tensor) -> tuple[Tensor, Tensor]:
    """A basis (rank, rank) for white values of these importances (rank,), and its inverse.

    Any basis gives the same function, but int8 rounds all channels by one step. That costs least with variances in
    proportion to the importances' roots, spread evenly over the channels; a cosine transform spreads them.
    """
    rank, scales = len(importances), importances**0.25
    scales = scales / scales.square().mean().sqrt()
    places = torch.arange(rank).to(importances) + 0.5
    rotation = torch.cos(torch.pi / rank * places * places[:, None]) * (2 / rank) ** 0.5
    return rotation * scales, rotation / scales[:, None]
