"""A task head for a student of another width or depth, started from the teacher's."""

from __future__ import annotations

from collections.abc import Iterable

import torch
from torch import Tensor

from ...checkpoints.task_head import TaskHead
from ...modeling.compact_backbone import CompactBackbone
from ...numerics.moments import regress

FIRST_MAPS = ("projector", "lm_head", "classifier")


@torch.no_grad()
def refitted_head(
    head: TaskHead, original: CompactBackbone, student: CompactBackbone, batches: Iterable[Tensor]
) -> TaskHead:
    """A copy of `head` whose first layer reads, from `student`, a linear guess of the `original`'s states."""
    weights = head.weights()
    fitted = head.fitted_to(student.config).to(student.device)
    pairs = ((fitted.input(student.encode(audio)), head.input(original.encode(audio))) for audio in batches)
    guess = regress(pairs, 1e-3)
    first = next(name for name in FIRST_MAPS if f"{name}.weight" in weights)
    weight = weights[f"{first}.weight"]
    bias = weights[f"{first}.bias"]
    composed = {"weight": weight @ guess.weight, "bias": weight @ guess.bias + bias}
    fitted.model.get_submodule(first).load_state_dict(composed)
    return fitted
