"""A learning rate from the model at hand: how far one step can go before it does measurable harm."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .whitened_adam import WhitenedAdam

HARM = 0.002  # of the loss: what a first step, in which every coordinate moves the whole way, may add on other audio
FIRST_GUESS, LOWEST, HIGHEST = 3e-3, 1e-5, 5e-2
ATTEMPTS, CLOSE_ENOUGH = 4, 1.5


def find_rate(optimizer: WhitenedAdam, first_loss: Callable[[], Tensor], second_loss: Callable[[], Tensor]) -> float:
    """Step along the first batch's gradient, both ways, and read the curvature off the second batch.

    The weights end as they began.
    """
    parameters = optimizer.param_groups[0]["params"]
    start = [parameter.detach().clone() for parameter in parameters]
    first_loss().backward()

    @torch.no_grad()
    def loss_after(rate: float) -> float:
        optimizer.move(rate, remember=False)
        loss = float(second_loss())
        for parameter, value in zip(parameters, start):
            parameter.copy_(value)
        return loss

    before, rate = loss_after(0.0), FIRST_GUESS
    for _ in range(ATTEMPTS):
        harm = (loss_after(rate) + loss_after(-rate)) / 2 / max(before, 1e-12) - 1
        factor = min(max((HARM / max(harm, 1e-6)) ** 0.5, 0.1), 10.0) if math.isfinite(harm) else 0.1
        rate = min(max(rate * factor, LOWEST), HIGHEST)
        if 1 / CLOSE_ENOUGH < factor < CLOSE_ENOUGH:
            break
    optimizer.zero_grad()
    return rate
