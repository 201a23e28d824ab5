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
    """The maps into and out of it, for a signal (n,) of these moments. The values between have unit variance."""
    root, exact = _metric_root(metric), in_fp64(covariance)
    values, vectors = torch.linalg.eigh(root.t() @ exact @ root)
    values, vectors = values.flip(0)[:rank], vectors.flip(1)[:, :rank]
    encoder = (root @ vectors * (values.clamp(min=0) + 1e-7 * values[0].abs() + 1e-30).rsqrt()).t()
    decoder = (exact @ encoder.t()).float().to(mean.device)
    encoder = encoder.float().to(mean.device)
    return Affine(encoder, -encoder @ mean), Affine(decoder, mean)
