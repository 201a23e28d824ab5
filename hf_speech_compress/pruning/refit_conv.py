"""Repair a sliced conv front end, layer by layer, by ridge regression."""

from __future__ import annotations

from collections.abc import Iterable

import torch
from torch import Tensor

from ..modeling.compact_backbone import CompactBackbone
from .groups import conv_layers
from .moments import Moments
from .plan import PruningPlan, Units
from .realign import correct
from .sensitivity import conv_windows, row_spacing

ROWS_PER_COLUMN = 40  # a conv layer's regression stops reading audio once it has this many rows for each input


@torch.no_grad()
def refit_conv_layers(
    student: CompactBackbone, original: CompactBackbone, plan: PruningPlan, audio: Iterable[Tensor], damping: float
) -> None:
    """Change, in place, each conv layer that has a pruned one below it. `audio` is read once for each."""
    for position in range(1, len(plan.conv)):
        if list(student.config.conv_dim[:position]) != list(original.config.conv_dim[:position]):
            _refit_conv(student, original, position, plan.conv[position], audio, damping)


def _conv_input(model: CompactBackbone, audio: Tensor, position: int) -> Tensor:
    layers = conv_layers(model)
    if model.config.feat_extract_norm == "group":
        hidden = layers[0].apply_folded(audio, layers[0].fold_group_norm(audio))
    else:
        hidden = layers[0](audio[:, None])
    for layer in layers[1:position]:
        hidden = layer(hidden)
    return hidden.transpose(1, 2)


def _refit_conv(
    student: CompactBackbone,
    original: CompactBackbone,
    position: int,
    kept: Units | None,
    batches: Iterable[Tensor],
    damping: float,
) -> None:
    own, target = (conv_layers(model)[position] for model in (student, original))
    errors, every = Moments(centred=own.conv.bias is not None), max(1, row_spacing(student.config, position) // 4)
    for done, audio in enumerate(batches, 1):
        inputs = _conv_input(student, audio, position)
        wanted = target.convolve(_conv_input(original, audio, position))
        wanted = wanted if kept is None else wanted.index_select(2, kept.index)
        errors.add(conv_windows(inputs, own, every), (wanted - own.convolve(inputs))[:, ::every])
        if done >= 2 and errors.count >= ROWS_PER_COLUMN * own.conv.weight[0].numel():
            break
    correct(own.conv, errors, damping)
