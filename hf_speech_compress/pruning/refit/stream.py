"""Repair a sliced or reshaped model bottom-up, by ridge regression from its own activations to the original's."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ...log import progress
from ...modeling.compact_attention import WavLMAttention
from ...modeling.compact_backbone import CompactBackbone
from ...modeling.compact_position import PositionalConv
from ...modeling.compact_read_out import Pairs, pool_pairs, trend
from ...numerics.moments import Affine, Moments, fit_channels, regress
from ...numerics.ridge import ValidatedRidge
from .bottlenecks import add_reading_bottleneck, add_writing_bottleneck
from .cache import ActivationCache
from .ffn import Neurons, correct, gauss_newton_refit
from .positions import refit_positions
from .trace import Step, Sublayer, Trace, project

GAUSS_NEWTON_BELOW = 0.5  # an FFN that kept more of its units than this gains too little from it for its time


class Fishers(NamedTuple):
    """The Fisher matrices (width, width) at a sublayer's input and at its output."""

    read: Tensor
    write: Tensor


class Origin(NamedTuple):
    """The model and the choices that a student is cut from.

    Attributes:
        wide: The student before it was reshaped: the same units, at the original's width and depth.
        channels: (width,) the original's channels that the student's stream holds; None for all.
        layers: For each of the student's layers, the original's that it stands for.
        fishers: For the original's sublayers that have units, by their group.
    """

    wide: CompactBackbone
    channels: Tensor | None
    layers: list[int]
    fishers: Mapping[int, Fishers]


class Refit:
    """Changes `student` in place, so that later layers repair earlier errors.

    Args:
        ranks: (groups, 2) the bottlenecks that its sublayers get. Its config does not follow; the caller sees to that.
    """

    def __init__(
        self,
        student: CompactBackbone,
        origin: Origin,
        trace: Trace,
        ranks: np.ndarray,
        damping: float,
        gauss_newton_steps: int,
    ) -> None:
        self.student = student
        self.trace = trace
        self.ranks = ranks
        self.wide, self.channels, self.layers, self.fishers = origin
        self.damping = damping
        self.gauss_newton_steps = gauss_newton_steps
        self._stream = ActivationCache()
        self._pair_steps: ActivationCache | None = None  # set once the student has pooled and the original has not

    @torch.no_grad()
    def run(self) -> None:
        self._embed()
        self._read_out(0, self.trace.embedded)
        for step in progress(self.trace.steps(), "Refitting", 2 * self.trace.model.config.num_hidden_layers):
            if step.position not in self.layers:
                continue
            position = self.layers.index(step.position)
            if step.is_attention and position == self.student.config.half_rate_after:
                self._pool()
            self._sublayer(Sublayer(self.student, position, step.is_attention), step)
            if not step.is_attention:
                self._read_out(position + 1, step.after)

    @property
    def _is_reshaped(self) -> bool:
        """The student's stream is here narrower or slower than the original's."""
        return self.channels is not None or self._pair_steps is not None

    def _narrowed(self, theirs: Tensor) -> Tensor:
        return theirs if self.channels is None else theirs.index_select(-1, self.channels)

    def _slowed(self, theirs: Tensor) -> Tensor:
        return theirs if self._pair_steps is None else pool_pairs(theirs)[0]

    def _targets(self, theirs: ActivationCache) -> Iterator[Tensor]:
        """The original's values, on the student's frames and channels."""
        return (self._slowed(self._narrowed(values)) for values in theirs)

    def _embed(self) -> None:
        encoder = self.student.encoder
        projection = self.student.feature_projection.projection
        inputs = ActivationCache()
        errors = Moments(cautious=True)
        for audio, wanted in zip(self.trace.audio, self._targets(self.trace.features)):
            features, extracted = project(self.student, audio)
            errors.add(extracted, wanted - features)
            inputs.append(extracted)
        correct(projection, errors, self.damping)
        ours = ActivationCache(projection(extracted) for extracted in inputs)
        theirs = self.trace.model.encoder.pos_conv_embed
        if isinstance(encoder.pos_conv_embed, PositionalConv) and isinstance(theirs, PositionalConv):
            pairs = zip(ours, self.trace.features)
            refit_positions(encoder.pos_conv_embed, theirs, pairs, self._narrowed, self.damping)
        if self.channels is not None and isinstance(encoder.layer_norm, nn.LayerNorm) and not encoder.pre_norm:
            sums = (features + encoder.pos_conv_embed(features) for features in ours)
            self._norm(encoder.layer_norm, sums, self.trace.embedded)
        self._stream = ActivationCache(encoder.embed(features) for features in ours)

    def _pool(self) -> None:
        if self.trace.model.config.half_rate_after is None:
            self._pair_steps = ActivationCache(pool_pairs(hidden)[1].steps for hidden in self._stream)
        self._stream = ActivationCache(pool_pairs(hidden)[0] for hidden in self._stream)

    def _sublayer(self, sublayer: Sublayer, step: Step) -> None:
        """Bring the sublayer's residual sums close to the original's, then advance the residual stream through it."""
        if sublayer.output is None:
            moments = Moments()
            activations = ActivationCache(map(sublayer.units, self._stream))
            for hidden, wanted in zip(self._stream, self._targets(step.sums)):
                moments.add(wanted - hidden)
            sublayer.module.get_parameter("bias").copy_(moments.mean())
        else:
            self._readers(sublayer, step)
            fit = ValidatedRidge(len(self._stream))
            activations = ActivationCache()
            for hidden, wanted in zip(self._stream, self._targets(step.sums)):
                activations.append(units := sublayer.units(hidden))
                fit.add(units, wanted - hidden)
            fitted = fit.toward(sublayer.output.weight, self._write_fisher(sublayer, step), self.damping)
            moments = fit.fitted
            sublayer.output.load_state_dict(fitted._asdict())
            activations, moments = self._refit_both_layers(sublayer, step) or (activations, moments)
            if rank := int(self.ranks[sublayer.group, 1]):
                whole = Affine.of(sublayer.output)
                fisher = self._write_fisher(sublayer, step)
                narrowed = add_writing_bottleneck(sublayer.module, whole, moments, fisher, rank)
                setattr(sublayer.module, sublayer.output_name, narrowed.as_linear())
        sums: Iterable[Tensor] = map(sublayer.residual_sum, self._stream, activations)
        if self.channels is not None and not sublayer.layer.pre_norm:
            sums = ActivationCache(sums)
            self._norm(sublayer.norm, sums, step.after)
        self._stream = ActivationCache(map(sublayer.next_state, sums))

    def _write_fisher(self, sublayer: Sublayer, step: Step) -> Tensor:
        fisher = self.fishers[Sublayer(self.wide, step.position, step.is_attention).group].write
        return self._narrowed(self._narrowed(fisher).t())

    def _refit_both_layers(self, sublayer: Sublayer, step: Step) -> Neurons | None:
        """Refit an FFN that has lost most of its neurons. Returns its new activations, if it has any."""
        ffn = sublayer.layer.feed_forward
        whole = self.trace.model.config.intermediate_sizes[step.position]
        if sublayer.is_attention or not self.gauss_newton_steps or ffn.width > GAUSS_NEWTON_BELOW * whole:
            return None
        inputs = ActivationCache(ffn.read(sublayer.input(hidden)) for hidden in self._stream)
        wanted = ActivationCache(map(torch.sub, self._targets(step.sums), self._stream))
        fisher = self._write_fisher(sublayer, step)
        return gauss_newton_refit(ffn, inputs, wanted, fisher, self.gauss_newton_steps, self.damping)

    def _readers(self, sublayer: Sublayer, step: Step) -> None:
        """Let the sublayer's input layers read a guess of the original's input, through their bottleneck."""
        wide = Sublayer(self.wide, step.position, step.is_attention)
        guess, inputs = self._guess_of_input(sublayer, wide, step)
        ours = sublayer.module
        theirs = wide.module
        if isinstance(ours, WavLMAttention) and isinstance(theirs, WavLMAttention) and ours.gate_proj is not None:
            _compose(ours.gate_proj, lambda rows: theirs.gate_logits(rows[None])[0].flatten(1), guess)
        if rank := int(self.ranks[sublayer.group, 0]):
            guess = add_reading_bottleneck(ours, guess, inputs, self.fishers[wide.group].read, rank)
        for name, linear in wide.readers.items():
            setattr(ours, name, Affine.of(linear).after(guess).as_linear())

    def _guess_of_input(self, sublayer: Sublayer, wide: Sublayer, step: Step) -> tuple[Affine, Moments]:
        """Fit the projection from the student's input to the original's. Also returns the former's moments."""
        pairs = zip(map(sublayer.input, self._stream), map(self._slowed, map(wide.input, step.before)))
        same = torch.diag(torch.ones_like(wide.norm.bias))  # which is right where the audio shows nothing
        if self._is_reshaped:
            fit = ValidatedRidge(len(self._stream))
            for ours, theirs in pairs:
                fit.add(ours, theirs)
            return fit.toward(self._narrowed(same), self.fishers[wide.group].read, self.damping), fit.fitted
        # Here a regression would lower the held-out error under the Fisher matrix, and still cost a real recogniser
        # words.
        inputs = Moments()
        missing = torch.zeros_like(wide.norm.bias)
        for ours, theirs in pairs:
            inputs.add(ours)
            missing += (theirs - ours).sum((0, 1))
        return Affine(same, missing / inputs.count), inputs

    def _norm(self, norm: nn.LayerNorm, sums: Iterable[Tensor], wanted: ActivationCache) -> None:
        """Fewer channels have another mean and spread, and a norm blows an uncertain guess up to full size."""
        normed = (F.layer_norm(total, total.shape[-1:], eps=norm.eps) for total in sums)
        gains = fit_channels(([rows, torch.ones_like(rows)], ys) for rows, ys in zip(normed, self._targets(wanted)))
        norm.load_state_dict({"weight": gains[0], "bias": gains[1]})

    def _read_out(self, state: int, wanted: ActivationCache) -> None:
        streams: Iterable[Tensor] = self._stream
        if self._pair_steps is not None:
            read_out = self.student.encoder.read_outs[state]
            gains = fit_channels(
                ([steps, trend(pooled, None)], pool_pairs(self._narrowed(theirs))[1].steps)
                for pooled, steps, theirs in zip(self._stream, self._pair_steps, wanted)
            )
            read_out.step_gain.copy_(gains[0])
            read_out.trend_gain.copy_(gains[1])
            streams = (
                read_out.unpool(pooled, Pairs(steps, None, theirs.shape[1]))
                for pooled, steps, theirs in zip(self._stream, self._pair_steps, wanted)
            )
        if self.channels is not None and self.student.config.is_narrow:
            projection = self.student.encoder.read_outs[state].get_submodule("projection")
            projection.load_state_dict(regress(zip(streams, wanted), self.damping, cautious=True)._asdict())


def _compose(linear: nn.Linear, outer: Callable[[Tensor], Tensor], inner: Affine) -> None:
    """Make `linear` compute outer(inner(x)), for an `outer` that is affine too."""
    at_zero = outer(torch.zeros_like(inner.bias)[None])
    linear.load_state_dict({"weight": (outer(inner.weight.t()) - at_zero).t(), "bias": outer(inner.bias[None])[0]})
