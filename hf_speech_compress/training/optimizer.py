"""The Trainer's optimiser, and what is measured for it before the first step."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from .. import processes
from ..data.batches import Batches
from ..log import logger
from .arguments import DistillPruneArguments
from .learner import Learner
from .rate import find_rate
from .whitened_adam import WhitenedAdam

WHITENING_SECONDS = 80.0


def make_optimizer(
    learner: Learner,
    args: DistillPruneArguments,
    stock: Callable[..., torch.optim.Optimizer],
    options: Mapping[str, object],
) -> torch.optim.Optimizer:
    weights = learner.weights()
    if args.whiten:
        return WhitenedAdam(learner, weights, args.learning_rate, (args.adam_beta1, args.adam_beta2))
    groups = [
        {"params": [p for p in weights if p.dim() > 1], "weight_decay": args.weight_decay},
        {"params": [p for p in weights if p.dim() <= 1], "weight_decay": 0.0},
        {"params": learner.pruning_parameters(), "weight_decay": 0.0, "lr": args.gate_learning_rate},
    ]
    return stock([group for group in groups if group["params"]], **options)


def calibrate(
    optimizer: torch.optim.Optimizer, learner: Learner, batches: Batches, args: DistillPruneArguments
) -> None:
    """Every process measures the same audio, and all take the same rate. A resumed state holds the results."""
    if not isinstance(optimizer, WhitenedAdam):
        return

    def run_student() -> None:
        for audio in batches.sample(WHITENING_SECONDS, args.device):
            states = learner.student.encode(audio)
            if learner.head is not None:
                learner.head(states)

    def loss_on(number: int) -> Callable[[], Tensor]:
        audio = batches.load(number).to(args.device)
        least = learner.objective.least_loss
        return lambda: torch.stack(list(learner(audio, ("rate", number)).values())).sum() - least

    learner.eval()
    optimizer.calibrate(run_student)
    processes.broadcast(value for state in optimizer.state.values() for value in state.values())
    if args.find_rate:
        optimizer.param_groups[0]["lr"] = processes.smallest(find_rate(optimizer, loss_on(0), loss_on(1)))
        logger.info("Measured a learning rate of %.2g.", optimizer.param_groups[0]["lr"])
