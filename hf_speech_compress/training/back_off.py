"""Going on with smaller passes when memory runs out."""

from __future__ import annotations

import copy

import torch

from .. import processes
from ..devices import OutOfMemory, explain_out_of_memory
from ..log import logger
from .arguments import DistillPruneArguments
from .trainer import DistillationTrainer

MIN_BACK_OFF_SECONDS = 1.0


def trains_to_the_end(trainer: DistillationTrainer) -> bool:
    """False if memory ran out, and a smaller pass can still be tried from the last saved state."""
    can_shrink = trainer.args.seconds_per_batch / 2 >= MIN_BACK_OFF_SECONDS
    if trainer.args.world_size > 1:  # the other ranks would wait for one that fails in a step, so all try a pass first
        if can_shrink and processes.largest(float(not _a_pass_fits(trainer)))[0]:
            return False
        can_shrink = False
    try:
        trainer.train(resume_from_checkpoint=True)
    except OutOfMemory:
        if not can_shrink:
            raise
        return False
    return True


def _a_pass_fits(trainer: DistillationTrainer) -> bool:
    assert trainer.batches is not None
    try:
        with explain_out_of_memory(trainer.args.seconds_per_batch), trainer.accelerator.autocast():
            moments = [torch.empty(2, *weight.shape, device=weight.device) for weight in trainer.learner.parameters()]
            terms = trainer.learner(trainer.batches.load(0).to(trainer.args.device))
            torch.stack(list(terms.values())).sum().backward()
            del moments  # they stood in for the optimiser's
    except OutOfMemory:
        return False
    finally:
        trainer.learner.zero_grad()
    return True


def with_halved_passes(args: DistillPruneArguments) -> DistillPruneArguments:
    args = copy.copy(args)
    args.seconds_per_batch /= 2
    args.gradient_accumulation_steps *= 2
    logger.warning(
        "Out of memory. Going on with %.4g s of audio x %d passes, which keeps the step's size.",
        *(args.seconds_per_batch, args.gradient_accumulation_steps),
    )
    return args
