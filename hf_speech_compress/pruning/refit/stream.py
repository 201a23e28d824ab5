"""Repair a sliced or reshaped model bottom-up, by ridge regression from its own activations to the original's."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ...modeling.compact_attention import WavLMAttention
from ...modeling.compact_backbone import CompactBackbone
from ...modeling.compact_read_out import Pairs, pool_pairs, trend
from ...numerics.moments import Affine, Moments, fit_channels, regress
from .ffn import correct, realign
from .positions import refit_positions
from .trace import Spool, Step, Sublayer, Trace, project

READERS = ("q_proj", "k_proj", "v_proj", "intermediate_dense")


class Refit:
    """Changes `student` in place, so that later layers repair earlier errors.

    Args:
        wide: The student before it was reshaped: the same units, at the original's width and depth.
        channels: (width,) the original's channels that the student's stream holds; None for all.
        layers: For each of the student's layers, the original's that it stands for.
        thorough: Also refit the norms, and the maps that read the stream. A new shape needs it.

    Attributes:
        read_outs: For a narrower student, the map from each hidden state to the original's.
    """

    def __init__(
        self,
        student: CompactBackbone,
        wide: CompactBackbone,
        trace: Trace,
        channels: Tensor | None,
        layers: list[int],
        damping: float,
        realign_steps: int,
        thorough: bool,
    ) -> None:
        self.student, self.wide, self.trace, self.channels, self.layers = student, wide, trace, channels, layers
        self.damping, self.realign_steps, self.thorough = damping, realign_steps, thorough
        self.read_outs: list[Affine] = []
        self._stream = Spool()
        self._pair_steps: Spool | None = None  # set once the student has pooled and the original has not

    @torch.no_grad()
    def run(self) -> None:
        self._embed()
        self._read_out(0, self.trace.embedded)
        for step in self.trace.steps():
            if step.position not in self.layers:
                continue
            position = self.layers.index(step.position)
            if step.is_attention and position == self.student.config.half_rate_after:
                self._pool()
            self._sublayer(Sublayer(self.student, position, step.is_attention), step)
            if not step.is_attention:
                self._read_out(position + 1, step.after)

    def _narrowed(self, theirs: Tensor) -> Tensor:
        return theirs if self.channels is None else theirs.index_select(-1, self.channels)

    def _slowed(self, theirs: Tensor) -> Tensor:
        return theirs if self._pair_steps is None else pool_pairs(theirs)[0]

    def _targets(self, theirs: Spool) -> Iterator[Tensor]:
        """The original's values, on the student's frames and channels."""
        return (self._slowed(self._narrowed(values)) for values in theirs)

    def _embed(self) -> None:
        encoder, projection = self.student.encoder, self.student.feature_projection.projection
        inputs, errors = Spool(), Moments(cautious=self.thorough)
        for audio, wanted in zip(self.trace.audio, self._targets(self.trace.features)):
            features, extracted = project(self.student, audio)
            errors.add(extracted, wanted - features)
            inputs.append(extracted)
        correct(projection, errors, self.damping)
        ours = Spool(projection(extracted) for extracted in inputs)
        theirs = self.trace.model.encoder.pos_conv_embed
        refit_positions(encoder.pos_conv_embed, theirs, zip(ours, self.trace.features), self._narrowed, self.damping)
        if self.thorough and isinstance(encoder.layer_norm, nn.LayerNorm) and not encoder.pre_norm:
            sums = (features + encoder.pos_conv_embed(features) for features in ours)
            self._norm(encoder.layer_norm, sums, self.trace.embedded)
        self._stream = Spool(encoder.embed(features) for features in ours)

    def _pool(self) -> None:
        if self.trace.model.config.half_rate_after is None:
            self._pair_steps = Spool(pool_pairs(hidden)[1].steps for hidden in self._stream)
        self._stream = Spool(pool_pairs(hidden)[0] for hidden in self._stream)

    def _sublayer(self, own: Sublayer, step: Step) -> None:
        """Bring the sublayer's residual sums close to the original's, then advance the stream through it."""

        def ffn_pairs() -> Iterable[tuple[Tensor, Tensor]]:
            for hidden, wanted in zip(self._stream, self._targets(step.sums)):
                yield own.input(hidden), wanted - hidden

        if own.output is not None and self.thorough:
            self._readers(own, step)
        realigns = own.output is not None and self.realign_steps > 0 and not own.is_attention
        errors, activations = Moments(cautious=self.thorough), Spool()
        for hidden, wanted in zip(self._stream, self._targets(step.sums)):
            reached, units = own.trace(hidden)
            errors.add(units, wanted - reached)
            if not realigns:  # realigning changes them
                activations.append(units)
        if own.output is None:
            own.bias += errors.regress(self.damping).bias
        else:
            correct(own.output, errors, self.damping)
        if realigns:
            realign(own.layer.feed_forward, ffn_pairs, self.realign_steps, self.damping)
            sums = Spool(own.trace(hidden)[0] for hidden in self._stream)
        else:
            sums = Spool(map(own.residual_sum, self._stream, activations))
        if self.thorough and not own.layer.pre_norm:
            self._norm(own.norm, sums, step.after)
        self._stream = Spool(map(own.next_state, sums))

    def _readers(self, own: Sublayer, step: Step) -> None:
        """Let the maps that read the stream read the best linear guess of the original's input."""
        wide = Sublayer(self.wide, step.position, step.is_attention)
        wanted = (self._slowed(wide.input(hidden)) for hidden in step.before)
        pairs = zip(map(own.input, self._stream), wanted)
        if self.channels is None:  # pulled toward the identity, which is right where the audio shows nothing
            change = regress(((ours, theirs - ours) for ours, theirs in pairs), self.damping, cautious=True)
            guess = Affine(change.weight + torch.diag(torch.ones_like(change.bias)), change.bias)
        else:
            guess = regress(pairs, self.damping, cautious=True)
        for name in READERS:
            if hasattr(own.module, name):
                _compose(getattr(own.module, name), getattr(wide.module, name), guess)
        ours, theirs = own.module, wide.module
        if isinstance(ours, WavLMAttention) and isinstance(theirs, WavLMAttention) and ours.gate_proj is not None:
            _compose(ours.gate_proj, lambda rows: theirs.gate_logits(rows[None])[0].flatten(1), guess)

    def _norm(self, norm: nn.LayerNorm, sums: Iterable[Tensor], wanted: Spool) -> None:
        """Fewer channels have another mean and spread, and a norm blows an uncertain guess up to full size."""
        normed = (F.layer_norm(total, total.shape[-1:], eps=norm.eps) for total in sums)
        gains = fit_channels(([rows, torch.ones_like(rows)], ys) for rows, ys in zip(normed, self._targets(wanted)))
        norm.load_state_dict({"weight": gains[0], "bias": gains[1]})

    def _read_out(self, state: int, wanted: Spool) -> None:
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
        if self.channels is not None:
            self.read_outs.append(regress(zip(streams, wanted), self.damping, cautious=True))
        if self.channels is not None and self.student.config.is_narrow:
            projection = self.student.encoder.read_outs[state].get_submodule("projection")
            projection.load_state_dict(self.read_outs[-1]._asdict())


def _compose(linear: nn.Linear, outer: Callable[[Tensor], Tensor], inner: Affine) -> None:
    """Make `linear` compute outer(inner(x)), for an `outer` that is affine too."""
    at_zero = outer(torch.zeros_like(inner.bias)[None])
    linear.load_state_dict({"weight": (outer(inner.weight.t()) - at_zero).t(), "bias": outer(inner.bias[None])[0]})
