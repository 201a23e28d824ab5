"""Greedy second-order elimination (Optimal Brain Surgeon) of the inputs of one linear layer."""

from __future__ import annotations

import torch
from torch import Tensor

from ....devices import in_fp64
from ....numerics.moments import with_ridge

POOL_COLUMNS = 128


def eliminate(covariance: Tensor, importance: Tensor, size: int, damping: float) -> tuple[Tensor, Tensor]:
    """Remove units one by one, each time the one whose loss the remaining inputs repair best.

    Args:
        covariance: (columns, columns) of the layer's inputs. A unit owns `size` adjacent columns.
        importance: (columns, columns), W' F W for the weights W and the Fisher matrix F on its output.
        damping: Added to the covariance's diagonal, as a share of its mean.

    Returns:
        The units (units,) in order of removal, and the error (units,) that each removal adds. On the CPU.
    """
    inverse = torch.cholesky_inverse(torch.linalg.cholesky(with_ridge(covariance, damping)))
    importance = in_fp64(importance).clone()
    alive = torch.arange(len(inverse) // size, device=inverse.device)
    order = []
    errors = []
    pool_size = max(POOL_COLUMNS // size, 16)
    while len(alive):
        # Exact greedy steps among the cheapest candidates, then one update of the large matrices.
        pool = _removal_errors(inverse, importance, size).argsort(stable=True)[:pool_size]
        columns = _columns(pool, size)
        # These steps are tiny and each waits for the last, so they run on the host.
        small_inverse, small_importance = (matrix[columns][:, columns].cpu() for matrix in (inverse, importance))
        pool = pool.cpu()
        removed = []
        for _ in range(len(pool) if len(pool) == len(alive) else len(pool) // 2):
            error, best = _removal_errors(small_inverse, small_importance, size).min(0)
            removed.append(pool[best])
            errors.append(error)
            small_inverse, small_importance, rest = _remove_in_place(small_inverse, small_importance, best[None], size)
            pool = pool[rest]
        gone = torch.stack(removed).to(inverse.device)
        order.append(alive[gone])
        inverse, importance, rest = _remove_in_place(inverse, importance, gone, size)
        alive = alive[rest]
    return torch.cat(order).cpu(), torch.stack(errors).clamp(min=0)


def _columns(units: Tensor, size: int) -> Tensor:
    return (units[:, None] * size + torch.arange(size, device=units.device)).flatten()


def _removal_errors(inverse: Tensor, importance: Tensor, size: int) -> Tensor:
    """(units,) the trace of inverse[u, u]^-1 importance[u, u]."""
    if size == 1:
        return importance.diagonal() / inverse.diagonal()
    a, b = (m.reshape(-1, size, len(m) // size, size).diagonal(0, 0, 2).permute(2, 0, 1) for m in (inverse, importance))
    errors: Tensor = torch.linalg.solve(a, b).diagonal(0, 1, 2).sum(-1)
    return errors


def _remove_in_place(inverse: Tensor, importance: Tensor, units: Tensor, size: int) -> tuple[Tensor, Tensor, Tensor]:
    """Let the other columns take over from `units`.

    The last units move into the gaps, so what is left is a corner of each matrix, and nothing large is copied.

    Returns:
        The two corners, and the former position (units left,) of each unit in them.
    """
    count = len(inverse) // size
    left = count - len(units)
    is_gone = torch.zeros(count, dtype=torch.bool, device=inverse.device).index_fill_(0, units, True)
    gaps = is_gone[:left].nonzero()[:, 0]
    movers = left + (~is_gone[left:]).nonzero()[:, 0]
    rest = torch.arange(left, device=inverse.device).index_copy_(0, gaps, movers)
    gone = _columns(units, size)
    kept = _columns(rest, size)
    inverse_rows = inverse[gone]
    importance_rows = importance[gone]
    shift = torch.linalg.solve(inverse_rows[:, gone], inverse_rows[:, kept])
    cross = importance_rows[:, kept] - 0.5 * importance_rows[:, gone] @ shift
    targets = _columns(gaps, size)
    sources = _columns(movers, size)
    for matrix in (inverse, importance):
        matrix[targets] = matrix[sources]
        matrix[:, targets] = matrix[:, sources]
    corner = slice(left * size)
    inverse = inverse[corner, corner].addmm_(inverse_rows[:, kept].t(), shift, alpha=-1)
    importance = importance[corner, corner].addmm_(torch.cat([shift, cross]).t(), torch.cat([cross, shift]), alpha=-1)
    return inverse, importance, rest
