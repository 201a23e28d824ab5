"""Distillation of a task head's outputs, which needs no labels."""

from __future__ import annotations

from torch import Tensor
from torch.nn import functional as F

from ..checkpoints.task_head import TaskHead


def output_loss(head: TaskHead, ours: Tensor, theirs: Tensor) -> Tensor:
    """() between two outputs of `TaskHead.forward`: KL for one label among many, else a distance."""
    if head.task == "ForXVector":
        return 1 - F.cosine_similarity(ours, theirs, dim=-1).mean()
    problem = getattr(head.model.config, "problem_type", None)
    if ours.shape[-1] == 1 or problem == "regression":
        return F.mse_loss(ours, theirs)
    divergence = F.kl_div(ours.log_softmax(-1), theirs.log_softmax(-1), reduction="none", log_target=True).sum(-1)
    if head.task == "ForAudioFrameClassification" or problem == "multi_label_classification":
        # These logits are often read through a sigmoid (diarisation), and KL alone leaves their offset free.
        chance = theirs.sigmoid()
        binary = F.binary_cross_entropy_with_logits
        return divergence.mean() + binary(ours, chance) - binary(theirs, chance)
    return divergence.mean()
