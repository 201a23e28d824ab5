"""A learning rate from the model at hand: how far one step can go before it does measurable harm."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.optim.lr_scheduler import LRScheduler

from .whitened_adam import WhitenedAdam

HARM = 0.002  # of the loss: what a first step, in which every coordinate moves the whole way, may add on other audio
# On a real model, a few frames sway one batch's loss by more than that. So a clear harm is measured, and scaled down.
CLEAR_HARM = 0.05
FIRST_GUESS = 3e-3
LOWEST = 1e-5
HIGHEST = 5e-2
ATTEMPTS = 4
CLOSE_ENOUGH = 1.5
SLOWER = 4.0  # after a rate has ruined the student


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

    before = loss_after(0.0)
    rate = FIRST_GUESS
    harms = {}
    for _ in range(ATTEMPTS):
        harm = (loss_after(rate) + loss_after(-rate)) / 2 / max(before, 1e-12) - 1
        harms[rate] = max(harm, 1e-6) if math.isfinite(harm) else 1e6
        factor = min(max((CLEAR_HARM / harms[rate]) ** 0.5, 0.1), 10.0)
        if 1 / CLOSE_ENOUGH < factor < CLOSE_ENOUGH:
            break
        rate *= factor
    optimizer.zero_grad()
    rate = min(harms, key=lambda tried: abs(math.log(harms[tried] / CLEAR_HARM)))
    return min(max(rate * (HARM / max(harms[rate], HARM)) ** 0.5, LOWEST), HIGHEST)


def slow_down(optimizer: torch.optim.Optimizer, scheduler: LRScheduler) -> None:
    """Lower the schedule's peak, and forget WhitenedAdam's moments. Both changes are part of a saved state."""
    scheduler.base_lrs = [rate / SLOWER for rate in scheduler.base_lrs]
    for group in optimizer.param_groups:
        group.update(lr=group["lr"] / SLOWER, initial_lr=group["initial_lr"] / SLOWER)
    for state in optimizer.state.values():
        state.pop("step", None)
