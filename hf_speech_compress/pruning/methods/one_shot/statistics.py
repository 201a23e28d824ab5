"""Calibration statistics: each linear layer's input covariance, and the Fisher matrix at its output."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection, Iterable
from contextlib import ExitStack
from dataclasses import dataclass, field

import torch
from torch import Tensor, nn

from ....modeling.compact_backbone import CompactBackbone, EncoderStates
from ....numerics.moments import Moments
from ....numerics.output_error import Fisher, OutputError
from ....numerics.strided_conv import fast_conv_backward
from ...groups import conv_layers
from ...refit.conv import conv_windows, row_spacing
from ...refit.trace import Sublayer, Trace
from ...reshape.frame_rate import pooling_error

# A Fisher matrix has a quarter of the rows of an FFN's covariance, and needs fewer frames. So after these batches,
# only every second one is propagated back.
ALWAYS_BACKWARD = 8


@dataclass
class UnitStatistics:
    """The statistics of the linear layer that reads one group's units.

    Attributes:
        weight: (out, units * size), each unit's columns adjacent.
        rows_per_frame: How many rows the layer makes for each frame of the model's output.
    """

    weight: Tensor
    size: int
    rows_per_frame: float = 1.0
    inputs: Moments = field(default_factory=Moments)
    curvature: Fisher = field(default_factory=Fisher)

    def fisher(self) -> Tensor:
        """The Fisher matrix at the layer's output."""
        return self.curvature.matrix() * self.rows_per_frame


@dataclass
class StreamStatistics:
    """The moments of one tensor's values, and the Fisher matrix there."""

    values: Moments = field(default_factory=Moments)
    curvature: Fisher = field(default_factory=Fisher)


def encode_features(model: CompactBackbone, features: Tensor) -> EncoderStates:
    """Run `model.encode` from the projected features (batch, frames, width) on."""
    outputs = model.encoder(features, output_hidden_states=True, drop_layers=False)
    return EncoderStates(features, features, outputs.hidden_states, outputs.last_hidden_state, ())


class Statistics:
    """Streams the calibration statistics of a model, by forward and backward passes.

    Args:
        poolings: The numbers of layers after which the frame rate might be halved.

    Attributes:
        units, reads: By group: of its units, and of a sublayer's input.
        states: Of the hidden states that the error depends on directly, with that direct part of the Fisher matrix.
        features: The Fisher matrix at the projected features.
    """

    def __init__(self, model: CompactBackbone, error: OutputError, poolings: Collection[int] = ()) -> None:
        self.model = model
        self.error = error
        self.generator = torch.Generator().manual_seed(0)
        self.units: dict[int, UnitStatistics] = {}
        self.reads: dict[int, StreamStatistics] = {}
        self.states: dict[int, StreamStatistics] = defaultdict(StreamStatistics)
        self.features = Fisher(evened=True)
        self._poolings: dict[int, list[Tensor]] = {after: [] for after in poolings}
        self._taps: list[tuple[Fisher, Tensor, tuple[int, int]]] = []  # with the axis of time, and a step along it

    def pooling_errors(self) -> dict[int, float]:
        return {after: float(torch.stack(errors).mean()) for after, errors in self._poolings.items()}

    @torch.enable_grad()
    def add_transformer(self, trace: Trace, batches: Iterable[Tensor]) -> None:
        """Measure on batches of audio (batch, samples). They go into `trace`, so that no refit repeats this pass."""
        with ExitStack() as hooks:
            for sublayer in Sublayer.all_of(self.model):
                self._watch_sublayer(hooks, sublayer, trace)
            for number, audio in enumerate(batches):
                if number >= ALWAYS_BACKWARD and number % 2:
                    with torch.no_grad():
                        encode_features(self.model, trace.add(audio))
                    self._taps.clear()
                    continue
                features = trace.add(audio).detach().requires_grad_()
                self._taps.append((self.features, features, (1, 1)))
                states = encode_features(self.model, features)
                sampled = self._backward(states)
                for position, gradient in sampled.items():
                    self.states[position].values.add(states.hidden_states[position])
                    self.states[position].curvature.add(gradient)
                for after, errors in self._poolings.items():
                    errors.append(pooling_error(states.hidden_states, sampled, after))

    @torch.enable_grad()
    def add_convolutions(self, batches: Iterable[Tensor]) -> None:
        """Measure the conv layers on batches (batch, samples). They make so many rows that little is needed."""
        with ExitStack() as hooks:
            hooks.enter_context(fast_conv_backward(self.model))
            last = len(self.model.config.conv_dim) - 1
            projection = self.model.feature_projection.projection
            for group in range(last):
                self._watch_conv(hooks, group)
            self.units[last] = UnitStatistics(projection.weight.detach(), 1)
            self._watch_input(hooks, projection, self.units[last].inputs)
            self._tap_output(hooks, projection, self.units[last].curvature)
            for audio in batches:
                self._backward(self.model.encode(audio))

    def _backward(self, states: EncoderStates) -> dict[int, Tensor]:
        sampled, gradients = self.error.backward(states, self.generator, [tensor for _, tensor, _ in self._taps])
        for (curvature, _, (time, every)), gradient in zip(self._taps, gradients):
            curvature.add(gradient.transpose(1, time)[:, ::every])
        self._taps.clear()
        return sampled

    def _watch_input(self, hooks: ExitStack, module: nn.Module, moments: Moments) -> None:
        hooks.enter_context(module.register_forward_pre_hook(lambda _, inputs: moments.add(inputs[0])))

    def _tap_output(self, hooks: ExitStack, module: nn.Module, curvature: Fisher) -> None:
        hooks.enter_context(module.register_forward_hook(lambda *call: self._taps.append((curvature, call[2], (1, 1)))))

    def _watch_sublayer(self, hooks: ExitStack, sublayer: Sublayer, trace: Trace) -> None:
        if sublayer.output is None:
            return
        size = self.model.config.head_width if sublayer.is_attention else 1
        units = self.units[sublayer.group] = UnitStatistics(
            sublayer.output.weight.detach(), size, 1 / sublayer.step, curvature=Fisher(evened=True)
        )
        read = self.reads[sublayer.group] = StreamStatistics(curvature=Fisher(evened=True))

        def branch(module: nn.Module, inputs: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
            branch_input = inputs[0].view_as(inputs[0])  # its gradient leaves the residual path out
            read.values.add(branch_input)
            self._taps.append((read.curvature, branch_input, (1, 1)))
            return (branch_input, *inputs[1:])

        hooks.enter_context(sublayer.module.register_forward_pre_hook(branch))
        self._watch_input(hooks, sublayer.output, units.inputs)
        self._tap_output(hooks, sublayer.output, units.curvature)
        branches = trace.branches[sublayer.group]
        hooks.enter_context(sublayer.output.register_forward_hook(lambda *call: branches.append(call[2])))

    def _watch_conv(self, hooks: ExitStack, group: int) -> None:
        config = self.model.config
        layer = conv_layers(self.model)[group + 1]
        every = row_spacing(config, group + 1)
        rows = math.prod(config.conv_stride[group + 2 :])
        inputs = Moments(centred=layer.conv.bias is not None)
        units = self.units[group] = UnitStatistics(layer.conv.weight.detach().flatten(1), layer.kernel, rows, inputs)
        after, time = (layer.activation, 2) if layer.layer_norm is None else (layer.layer_norm, 1)
        hooks.enter_context(
            layer.register_forward_pre_hook(lambda _, x: inputs.add(conv_windows(x[0].mT, layer, every)))
        )
        hooks.enter_context(
            after.register_forward_pre_hook(lambda _, x: self._taps.append((units.curvature, x[0], (time, every))))
        )
