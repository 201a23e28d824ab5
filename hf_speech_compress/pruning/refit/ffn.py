"""Turn an FFN's kept units toward the work of those it lost, by alternating least squares on that one sublayer."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterable

import torch
from torch import Tensor, nn

from ...modeling.compact_layer import FeedForward
from ...modeling.compact_matmul import call_linear, matmul
from ...numerics.moments import Moments

STEP = 0.4  # of a Gauss-Newton step: all units move at once, and neighbours chase the same error
INPUT_DAMPING = 1e-2
Pairs = Callable[[], Iterable[tuple[Tensor, Tensor]]]  # what the FFN's first map reads, and its wanted outputs


def correct(linear: nn.Linear | nn.Conv1d, errors: Moments, damping: float, share: float = 1.0) -> None:
    """Regress what is still wrong, so that the ridge pulls toward the present weights and not toward zero."""
    weight, bias = errors.regress(damping)
    linear.weight.add_(share * weight.view_as(linear.weight))
    if linear.bias is not None:
        linear.bias.add_(share * bias)


@torch.no_grad()
def gauss_newton_refit(ffn: FeedForward, pairs: Pairs, metric: Tensor, steps: int, damping: float) -> None:
    """Change `ffn` in place. A step that raises the error under `metric` (width, width) is undone."""
    best, before = math.inf, ffn.state_dict()
    for steps_left in range(steps, -1, -1):
        error, shifts = _wanted_shifts(ffn, pairs, metric)
        if not error < best:
            ffn.load_state_dict(before)
            return
        if steps_left:
            best, before, errors = error, copy.deepcopy(ffn.state_dict()), Moments()
            correct(ffn.intermediate_dense, shifts, INPUT_DAMPING, STEP)
            for inputs, wanted in pairs():
                units = ffn.intermediate_act_fn(call_linear(ffn.intermediate_dense, inputs))
                errors.add(units, wanted - call_linear(ffn.output_dense, units))
            correct(ffn.output_dense, errors, damping)


def _wanted_shifts(ffn: FeedForward, pairs: Pairs, metric: Tensor) -> tuple[float, Moments]:
    """The squared error, and moments from the inputs to the shift of each pre-activation that would remove it."""
    shifts, reader = Moments(), ffn.output_dense.weight
    weighted = metric @ reader
    error, steepness = reader.new_zeros(()), reader.new_zeros(reader.shape[1])
    for inputs, wanted in pairs():
        sums = call_linear(ffn.intermediate_dense, inputs).requires_grad_()
        with torch.enable_grad():
            units = ffn.intermediate_act_fn(sums)
            (slopes,) = torch.autograd.grad(units.sum(), sums)
        missing = wanted - call_linear(ffn.output_dense, units)
        shifts.add(inputs, matmul(missing, weighted.t(), None) * slopes)
        error += (missing @ metric * missing).sum()
        steepness += slopes.square().flatten(0, -2).sum(0)
    curvature = (reader * weighted).sum(0) * steepness / shifts.count
    shifts.scale_targets(1 / (curvature + 1e-2 * curvature.mean() + 1e-20))
    return float(error), shifts
