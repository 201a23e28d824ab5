"""Start a gated model as the one-shot student: its units open and refitted, and the others closed."""

from __future__ import annotations

import torch

from ....modeling.compact_backbone import CompactBackbone
from ...finalize import slice_weights
from ...plan import PruningPlan
from .gated import Gated


@torch.no_grad()
def start_from(gated: Gated, student: CompactBackbone, plan: PruningPlan) -> None:
    """Start a gated model as `student`, which has the units that `plan` keeps.

    The closed units keep their weights, so they may open again.
    """
    whole = gated.state_dict()
    fitted = student.state_dict()
    # Slicing tensors of positions shows where each of the student's values belongs.
    places = {name: torch.arange(value.numel(), device=value.device).view_as(value) for name, value in whole.items()}
    slice_weights(places, gated.config, plan)
    for name, value in fitted.items():
        if name in whole:
            whole[name].view(-1)[places[name].flatten()] = value.flatten()
    for layer, theirs in zip(student.encoder.layers, gated.encoder.layers):
        if theirs.attention.heads and not layer.attention.heads:
            theirs.attention.out_proj.bias.copy_(layer.attention.bias)
        if theirs.feed_forward.width and not layer.feed_forward.width:
            theirs.feed_forward.output_dense.bias.copy_(layer.feed_forward.bias)
    gated.gates.open_only(plan)
