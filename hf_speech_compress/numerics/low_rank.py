"""Low-rank factorisation of a signal under a Fisher matrix F, where an error e costs e' F e."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..devices import in_fp64

# A shortcut's singular values are raised to this, in units of the least important direction that is kept. Each then
# adds a hundredth of that direction's error, and no weights grow so large that they cancel in half precision.
SHORTCUT_FLOOR = 0.1


class Bottleneck(NamedTuple):
    """A rank-reducing encoder and decoder for a centred signal (n,), in fp64. The code is whitened.

    Attributes:
        encoder, decoder: (rank, n) and (n, rank).
        importances: (rank,) the error of losing each of its values, the largest first.
    """

    encoder: Tensor
    decoder: Tensor
    importances: Tensor

    @property
    def least_importance(self) -> Tensor:
        return self.importances[-1] + 1e-3 * self.importances.mean()


def _fisher_root(fisher: Tensor) -> Tensor:
    """R with R R' = F, in fp64. F is often singular, and rounding makes it a little indefinite."""
    values, vectors = torch.linalg.eigh(in_fp64(fisher))
    root: Tensor = vectors * (values.clamp(min=0) + 1e-6 * values.mean().abs() + 1e-30).sqrt()
    return root


def rank_errors(covariance: Tensor, fisher: Tensor) -> Tensor:
    """(n + 1,) the error of the best bottleneck of each rank from 0 to n. On the CPU, in fp64."""
    root = _fisher_root(fisher)
    values = torch.linalg.eigvalsh(root.t() @ in_fp64(covariance) @ root).clamp(min=0).cpu()
    return torch.cat([values.cumsum(0).flip(0), values.new_zeros(1)])


def bottleneck(covariance: Tensor, fisher: Tensor, rank: int) -> Bottleneck:
    root = _fisher_root(fisher)
    exact = in_fp64(covariance)
    values, vectors = torch.linalg.eigh(root.t() @ exact @ root)
    values = values.flip(0)[:rank]
    vectors = vectors.flip(1)[:, :rank]
    values = values.clamp(min=0) + 1e-7 * values[0].abs() + 1e-30
    whitening = root @ vectors * values.rsqrt()
    return Bottleneck(whitening.t(), exact @ whitening, values)


def factor_shortcut(matrix: Tensor, sizes: Tensor, shortcut: int) -> tuple[Tensor, Tensor]:
    """A basis (rank, rank) and a rest (rank, n - shortcut), so that `matrix` (rank, n) is basis @ [I | rest].

    Args:
        sizes: (n,) with its columns times these, an error of 1 in `matrix` is as bad as one rank less.
    """
    left, values, right = torch.linalg.svd(matrix[:, :shortcut] * sizes[:shortcut])
    first = left[:, :shortcut] * values.clamp(min=SHORTCUT_FLOOR) @ right / sizes[:shortcut]
    basis = torch.cat([first, left[:, shortcut:] / sizes.median()], 1)
    return basis, torch.linalg.solve(basis, matrix[:, shortcut:])


def rounding_basis(covariance: Tensor, fisher: Tensor) -> Tensor:
    """The change of basis (n, n), in fp64, after which a signal of full rank best bears int8.

    int8 rounds all channels by one step. That costs least with variances in proportion to the importances' roots,
    spread evenly over the channels; a cosine transform spreads them.
    """
    white = bottleneck(covariance, fisher, len(covariance))
    size = len(covariance)
    scales = white.importances**0.25
    places = torch.arange(size).to(scales) + 0.5
    rotation = torch.cos(torch.pi / size * places * places[:, None]) * (2 / size) ** 0.5
    return rotation * (scales / scales.square().mean().sqrt()) @ white.encoder
