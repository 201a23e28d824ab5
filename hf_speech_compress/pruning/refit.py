"""Repair a sliced model bottom-up, by ridge regression from its own activations to the original's."""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..devices import device_of
from ..modeling.compact_backbone import CompactBackbone
from .moments import Moments
from .plan import PruningPlan, Units
from .realign import correct, realign
from .sensitivity import conv_windows, row_spacing

ROWS_PER_COLUMN = 40  # a conv layer's regression stops reading audio once it has this many rows for each input


class Spool:
    """One tensor a batch, kept on disk so that memory does not grow with the calibration audio."""

    def __init__(self, folder: Path, device: torch.device) -> None:
        folder.mkdir()
        self.folder, self.device = folder, device

    def __setitem__(self, batch: int, tensor: Tensor) -> None:
        np.save(self.folder / f"{batch}.npy", tensor.cpu().numpy())

    def __getitem__(self, batch: int) -> Tensor:
        return torch.from_numpy(np.load(self.folder / f"{batch}.npy")).to(self.device)


@torch.no_grad()
def refit(
    student: CompactBackbone,
    original: CompactBackbone,
    plan: PruningPlan,
    batches: Callable[[], Iterable[Tensor]],
    damping: float,
    realign_steps: int,
) -> None:
    """Change, in place, every map of `student` that reads pruned units, so later layers repair earlier errors."""
    for position in range(1, len(plan.conv)):
        if list(student.config.conv_dim[:position]) != list(original.config.conv_dim[:position]):
            _refit_conv(student, original, position, plan.conv[position], batches(), damping)
    with tempfile.TemporaryDirectory() as folder:
        ours, theirs, sums = (Spool(Path(folder, name), device_of(student)) for name in ("ours", "theirs", "sums"))
        count = _refit_projection(student, original, batches(), ours, theirs, damping)
        for position in range(student.config.num_hidden_layers):
            for is_attention in (True, False):
                own, target = (_Sublayer(model, position, is_attention) for model in (student, original))
                for batch in range(count):
                    theirs[batch], sums[batch], _ = target.trace(theirs[batch])
                _refit_sublayer(own, ours, sums, count, damping, realign_steps)


def _conv_input(model: CompactBackbone, audio: Tensor, position: int) -> Tensor:
    layers = model.feature_extractor.conv_layers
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
    own, target = (model.feature_extractor.conv_layers[position] for model in (student, original))
    errors, every = Moments(centred=own.conv.bias is not None), max(1, row_spacing(student.config, position) // 4)
    for done, audio in enumerate(batches, 1):
        inputs = _conv_input(student, audio, position)
        wanted = target.convolve(_conv_input(original, audio, position))
        wanted = wanted if kept is None else wanted.index_select(2, kept.index)
        errors.add(conv_windows(inputs, own, every), (wanted - own.convolve(inputs))[:, ::every])
        if done >= 2 and errors.count >= ROWS_PER_COLUMN * own.conv.weight[0].numel():
            break
    correct(own.conv, errors, damping)


def _refit_projection(
    student: CompactBackbone,
    original: CompactBackbone,
    batches: Iterable[Tensor],
    ours: Spool,
    theirs: Spool,
    damping: float,
) -> int:
    errors, count = Moments(), 0
    for audio in batches:
        features, inputs = student.feature_projection(student.feature_extractor(audio).mT, with_input=True)
        wanted = original.feature_projection(original.feature_extractor(audio).mT, with_input=True)[0]
        errors.add(inputs, wanted - features)
        ours[count], theirs[count] = inputs, original.encoder.embed(wanted)
        count += 1
    correct(student.feature_projection.projection, errors, damping)
    for batch in range(count):
        ours[batch] = student.encoder.embed(student.feature_projection.projection(ours[batch]))
    return count


class _Sublayer:
    """One attention or FFN sublayer, seen as: units -> output map -> residual sum -> next state."""

    def __init__(self, model: CompactBackbone, position: int, is_attention: bool) -> None:
        self.encoder, self.layer, self.is_attention = model.encoder, model.encoder.layers[position], is_attention
        self.module = self.layer.attention if is_attention else self.layer.feed_forward
        self.output = getattr(self.module, "out_proj" if is_attention else "output_dense", None)

    def advance(self, hidden: Tensor) -> Tensor:
        if self.is_attention:
            return self.layer.attend(hidden, None, self.encoder.position_offsets(hidden))[0]
        return self.layer.transform(hidden)

    def trace(self, hidden: Tensor) -> list[Tensor]:
        """The next state, the residual sum before any norm, and the units' activations."""
        seen = [hidden + (self.output or self.module).bias, torch.zeros_like(hidden[..., :1])]
        hook = self.output and self.output.register_forward_hook(partial(self._record, seen, hidden))
        state = self.advance(hidden)
        if hook:
            hook.remove()
        return [state, *seen]

    @staticmethod
    def _record(seen: list[Tensor], hidden: Tensor, module: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        seen[:] = hidden + output, inputs[0]


def _refit_sublayer(own: _Sublayer, ours: Spool, sums: Spool, count: int, damping: float, realign_steps: int) -> None:
    """Bring the sublayer's residual sums close to `sums`, then advance `ours` through it."""

    def ffn_pairs() -> Iterable[tuple[Tensor, Tensor]]:
        for batch in range(count):
            hidden = ours[batch]
            yield own.layer.final_layer_norm(hidden) if own.layer.pre_norm else hidden, sums[batch] - hidden

    errors = Moments()
    for batch in range(count):
        _, reached, units = own.trace(ours[batch])
        errors.add(units, sums[batch] - reached)
    if own.output is None:
        own.module.bias += errors.regress(damping)[1]
    else:
        correct(own.output, errors, damping)
        if realign_steps and not own.is_attention:
            realign(own.module, ffn_pairs, realign_steps, damping)
    for batch in range(count):
        ours[batch] = own.advance(ours[batch])
