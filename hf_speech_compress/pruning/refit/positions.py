"""Refit the positional convolution of a narrower residual stream."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import torch
from torch import Tensor
from torch.nn import functional as F

from ...modeling.compact_position import PositionalConv
from ...numerics.moments import Moments

MAX_COLUMNS = 2048  # of one group's regression; a larger convolution keeps its cut weights
FRAMES_PER_COLUMN = 12


def _input(module: PositionalConv, features: Tensor) -> Tensor:
    channels = features.transpose(1, 2)
    return channels if module.batch_norm is None else module.batch_norm(channels)


def _sums(module: PositionalConv, features: Tensor) -> Tensor:
    """(batch, frames, width), before the activation."""
    return module.padding(module.conv(_input(module, features))).transpose(1, 2)


def refit_positions(
    student_conv: PositionalConv,
    original: PositionalConv,
    features: Iterable[tuple[Tensor, Tensor]],
    narrowed: Callable[[Tensor], Tensor],
    damping: float,
) -> None:
    """Change `own` in place, by a regression for each group, if its shape is not the original's.

    Args:
        features: The inputs (batch, frames, width) of the two.
        narrowed: Takes the student's channels from the original's.
    """
    weight = student_conv.conv.weight
    columns = weight[0].numel()
    if weight.shape == original.conv.weight.shape or columns > MAX_COLUMNS:
        return
    groups = [Moments() for _ in range(student_conv.groups)]
    for ours, theirs in features:
        missing = narrowed(_sums(original, theirs)) - _sums(student_conv, ours)
        padded = F.pad(_input(student_conv, ours), (student_conv.kernel // 2, (student_conv.kernel - 1) // 2))
        windows = padded.unfold(2, student_conv.kernel, 1).transpose(1, 2)
        for errors, inputs, wanted in zip(
            groups, windows.chunk(student_conv.groups, 2), missing.chunk(student_conv.groups, 2)
        ):
            errors.add(inputs.flatten(2), wanted)
        if groups[0].count >= FRAMES_PER_COLUMN * columns:
            break
    changes = [errors.regress(10 * damping) for errors in groups]
    student_conv.conv.get_parameter("bias").add_(torch.cat([change.bias for change in changes]))
    fitted = weight + torch.cat([change.weight for change in changes]).view_as(weight)
    student_conv.conv.load_state_dict(conv_weights(fitted, student_conv.batch_norm is None), strict=False)


def conv_weights(weight: Tensor, is_normed: bool) -> dict[str, Tensor]:
    """The entries of the convolution's state dict that stand for `weight`."""
    if not is_normed:
        return {"weight": weight}
    lengths = weight.norm(dim=(0, 1), keepdim=True)
    direction = weight.where(lengths > 0, 1.0)  # weight norm divides by its length
    return {"parametrizations.weight.original0": lengths, "parametrizations.weight.original1": direction}
