"""Repair a sliced conv front end, layer by layer, by ridge regression."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from math import prod

import torch
from torch import Tensor

from ...modeling.compact_backbone import CompactBackbone
from ...modeling.compact_front_end import ConvLayer
from ...modeling.configuration_compact import CompactConfig
from ...numerics.moments import Moments
from ..groups import conv_layers
from ..plan import PruningPlan, Units
from .cache import ActivationCache
from .ffn import correct

ROWS_PER_COLUMN = 40  # a conv layer's regression stops reading audio once it has this many rows for each input
MAX_CACHED_VALUES = 1 << 27  # 512 MB of disk; a larger input is computed again for each layer above it
CONV_ROWS_PER_FRAME = 2  # early conv layers have up to 32 rows a frame; a sample of them is enough


def conv_windows(inputs: Tensor, layer: ConvLayer, every: int = 1) -> Tensor:
    """(batch, frames, channels) -> every n-th window that `layer` reads: (batch, windows, channels * kernel)."""
    return inputs.unfold(1, layer.kernel, layer.stride * every).flatten(2)


def row_spacing(config: CompactConfig, position: int) -> int:
    """Every how many output frames of this conv layer one is sampled."""
    return max(1, prod(config.conv_stride[position + 1 :]) // CONV_ROWS_PER_FRAME)


class ConvInputs:
    """The inputs of each of a model's conv layers, which must be asked for from the bottom up."""

    def __init__(self, model: CompactBackbone, audio: Iterable[Tensor]) -> None:
        self.config = model.config
        self.layers = conv_layers(model)
        self.samples = sum(batch.numel() for batch in audio)
        self._known = audio
        self._known_position = 0

    def at(self, position: int) -> Iterator[Tensor]:
        """(batch, frames, channels) for each batch. The layers below `position` must not change after this."""
        values = self.samples / prod(self.config.conv_stride[:position]) * self.config.conv_dim[position - 1]
        if values > MAX_CACHED_VALUES:
            return self._computed(position)
        self._known = ActivationCache(self._computed(position))
        self._known_position = position
        return iter(self._known)

    def _computed(self, position: int) -> Iterator[Tensor]:
        for known in self._known:
            hidden = known.transpose(1, 2) if self._known_position else self._first(known)
            for layer in self.layers[max(1, self._known_position) : position]:
                hidden = layer(hidden)
            yield hidden.transpose(1, 2)

    def _first(self, audio: Tensor) -> Tensor:
        first = self.layers[0]
        if self.config.feat_extract_norm == "group":
            return first.apply_folded(audio, first.fold_group_norm(audio))
        return first(audio[:, None])


@torch.no_grad()
def refit_conv_layers(
    student: CompactBackbone, original: CompactBackbone, plan: PruningPlan, audio: Iterable[Tensor], damping: float
) -> None:
    """Change, in place, each conv layer that has a pruned one below it. `audio` is read several times."""
    ours = ConvInputs(student, audio)
    theirs = ConvInputs(original, audio)
    for position in range(1, len(plan.conv)):
        if list(student.config.conv_dim[:position]) != list(original.config.conv_dim[:position]):
            _refit_conv(ours, theirs, position, plan.conv[position], damping)


def _refit_conv(ours: ConvInputs, theirs: ConvInputs, position: int, kept: Units | None, damping: float) -> None:
    student_layer = ours.layers[position]
    target = theirs.layers[position]
    errors = Moments(centred=student_layer.conv.bias is not None)
    every = max(1, row_spacing(ours.config, position) // 4)
    for done, (inputs, original_inputs) in enumerate(zip(ours.at(position), theirs.at(position)), 1):
        wanted = target.convolve(original_inputs)
        wanted = wanted if kept is None else wanted.index_select(2, kept.index)
        errors.add(conv_windows(inputs, student_layer, every), (wanted - student_layer.convolve(inputs))[:, ::every])
        if done >= 2 and errors.count >= ROWS_PER_COLUMN * student_layer.conv.weight[0].numel():
            break
    correct(student_layer.conv, errors, damping)
