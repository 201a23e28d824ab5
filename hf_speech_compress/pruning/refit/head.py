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
    """`head`, whose first map now reads the best linear guess, from `student`, of what it read from `original`."""
    weights = head.weights()
    fitted = head.fitted_to(student.config).to(student.device)
    pairs = ((fitted.input(student.encode(audio)), head.input(original.encode(audio))) for audio in batches)
    guess, first = regress(pairs, 1e-3), next(name for name in FIRST_MAPS if f"{name}.weight" in weights)
    weight, bias = weights[f"{first}.weight"], weights[f"{first}.bias"]
    composed = {"weight": weight @ guess.weight, "bias": weight @ guess.bias + bias}
    fitted.model.get_submodule(first).load_state_dict(composed)
    return fitted
