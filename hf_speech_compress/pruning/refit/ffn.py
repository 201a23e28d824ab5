"""Refit both linear layers of a pruned FFN, so that its neurons take over the work of those that it lost."""

from __future__ import annotations

import copy
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ...devices import in_fp64
from ...modeling.compact_layer import FeedForward
from ...modeling.compact_matmul import call_linear, matmul
from ...numerics.moments import Moments, sandwich, with_ridge
from .cache import ActivationCache

STEP = 0.4  # of a Gauss-Newton step: all units move at once, and neighbours chase the same error
INPUT_DAMPING = 1e-2


class Neurons(NamedTuple):
    """The inputs of a sublayer's output layer: each batch (batch, frames, neurons), and their moments."""

    activations: ActivationCache
    moments: Moments


def correct(linear: nn.Linear | nn.Conv1d, errors: Moments, damping: float, share: float = 1.0) -> None:
    """Regress what is still wrong, so that the ridge pulls toward the present weights and not toward zero."""
    weight, bias = errors.regress(damping)
    linear.weight.add_(share * weight.view_as(linear.weight))
    if linear.bias is not None:
        linear.bias.add_(share * bias)


@torch.no_grad()
def gauss_newton_refit(
    ffn: FeedForward, inputs: ActivationCache, wanted: ActivationCache, fisher: Tensor, steps: int, damping: float
) -> Neurons | None:
    """Change `ffn` in place: a Gauss-Newton step on its first layer, then least squares on its second, in turn.

    Args:
        inputs, wanted: What its first layer reads, and its wanted outputs (batch, frames, width).
        fisher: (width, width). A step that raises the error under it is undone, and is the last.

    Returns:
        Its new activations; None if no step helped.
    """
    refitted = None
    for _ in range(steps):
        weights_before = copy.deepcopy(ffn.state_dict())
        error_before, shifts = _wanted_shifts(ffn, inputs, wanted, fisher)
        correct(ffn.intermediate_dense, shifts, INPUT_DAMPING, STEP)
        neurons = Neurons(ActivationCache(), Moments())
        for batch, targets in zip(inputs, wanted):
            activations = ffn.intermediate_act_fn(call_linear(ffn.intermediate_dense, batch))
            neurons.activations.append(activations)
            neurons.moments.add(activations, targets)
        if not _refit_output(ffn.output_dense, neurons.moments, fisher, damping) < error_before:
            ffn.load_state_dict(weights_before)
            break
        refitted = neurons
    return refitted


def _refit_output(linear: nn.Linear, moments: Moments, fisher: Tensor, damping: float) -> float:
    """Ridge regression toward the present weights. Returns the mean error, less that of an output of zero."""
    covariance = moments.covariance()
    target_mean, cross = moments.target_moments()
    missing = cross - matmul(covariance, linear.weight, None)
    linear.weight.add_(torch.linalg.solve(with_ridge(covariance, damping), in_fp64(missing)).t().to(linear.weight))
    linear.bias.copy_(target_mean - linear.weight @ moments.mean())
    change = sandwich(linear.weight, covariance) - 2 * linear.weight @ cross - torch.outer(target_mean, target_mean)
    return float(in_fp64(fisher * change).sum())


def _wanted_shifts(
    ffn: FeedForward, inputs: ActivationCache, wanted: ActivationCache, fisher: Tensor
) -> tuple[float, Moments]:
    """Compute the mean error, less that of an output of zero, and the pre-activation shifts that remove it.

    The shifts come as the moments of a regression on the inputs.
    """
    output_weight = ffn.output_dense.weight
    weighted = fisher @ output_weight
    shifts = Moments()
    error = output_weight.new_zeros(())
    steepness = output_weight.new_zeros(output_weight.shape[1])
    for batch, targets in zip(inputs, wanted):
        sums = call_linear(ffn.intermediate_dense, batch).requires_grad_()
        with torch.enable_grad():
            activations = ffn.intermediate_act_fn(sums)
            (slopes,) = torch.autograd.grad(activations.sum(), sums)
        outputs = call_linear(ffn.output_dense, activations)
        shifts.add(batch, matmul(targets - outputs, weighted.t(), None) * slopes)
        error += (outputs @ fisher * (outputs - 2 * targets)).sum()
        steepness += slopes.square().flatten(0, -2).sum(0)
    curvature = (output_weight * weighted).sum(0) * steepness / shifts.count
    shifts.scale_targets(1 / (curvature + 1e-2 * curvature.mean() + 1e-20))
    return float(error) / shifts.count, shifts
