"""For each group: the covariance of its units, and how far the hidden states move with what reads them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from ....modeling.compact_backbone import CompactBackbone
from ....numerics.moments import Moments
from ....numerics.strided_conv import fast_conv_backward
from ...groups import conv_layers
from ...refit.conv import conv_windows, row_spacing


@dataclass
class Site:
    """The linear map that reads one group's units.

    Attributes:
        weight: (out, units * size), each unit's columns adjacent.
        inputs: Moments of what the map reads.
        gradients: Moments of the probe's gradient at its output.
        rows: How many output rows the map made in all, sampled or not.
    """

    weight: Tensor
    size: int
    inputs: Moments
    every: int = 1
    gradients: Moments = field(default_factory=lambda: Moments(centred=False))
    rows: int = 0
    channels_first: bool = False

    def importance(self) -> Tensor:
        """(columns, columns): W^T G W."""
        return self.weight.t() @ (self.gradients.covariance() * self.rows) @ self.weight


def measure_sites(
    model: CompactBackbone, groups: np.ndarray, batches: Iterable[Tensor], weights: Sequence[float]
) -> dict[int, Site]:
    """One forward and one backward pass a batch.

    The distillation loss has no gradient while student and teacher are equal, so random vectors are
    back-propagated instead: the covariance of their gradients is the loss's Gauss-Newton matrix.

    Args:
        weights: For each hidden state, the weight of its squared error.
    """
    outputs: list[tuple[Site, Tensor]] = []
    hooks: list[RemovableHandle] = []
    sites = {group: _watch(model, group, outputs, hooks) for group in np.flatnonzero(groups).tolist()}
    generator = torch.Generator().manual_seed(0)
    with ExitStack() as stack:
        stack.enter_context(fast_conv_backward(model))
        for hook in hooks:
            stack.enter_context(hook)
        for audio in batches:
            probe = audio.new_zeros(())
            for weight, state in zip(weights, model.encode(audio).hidden_states):
                direction = torch.randn(state.shape, generator=generator).to(audio.device)
                probe = probe + weight**0.5 * (state * direction).sum()
            gradients: Sequence[Tensor] = torch.autograd.grad(probe, [out for _, out in outputs]) if outputs else ()
            for (site, _), gradient in zip(outputs, gradients):
                gradient = gradient.mT if site.channels_first else gradient
                site.gradients.add(gradient[:, :: site.every])
                site.rows += gradient.shape[0] * gradient.shape[1]
            outputs.clear()
    return sites


def _watch(
    model: CompactBackbone, group: int, outputs: list[tuple[Site, Tensor]], hooks: list[RemovableHandle]
) -> Site:
    conv, layers = len(model.config.conv_dim), model.config.num_hidden_layers
    if group < conv - 1:
        layer = conv_layers(model)[group + 1]
        moments = Moments(centred=layer.conv.bias is not None)
        site = Site(layer.conv.weight.detach().flatten(1), layer.kernel, moments, row_spacing(model.config, group + 1))
        after: nn.Module = layer.layer_norm or layer.activation
        hooks.append(
            layer.register_forward_pre_hook(lambda _, x: moments.add(conv_windows(x[0].mT, layer, site.every)))
        )
        site.channels_first = layer.layer_norm is None
        hooks.append(after.register_forward_pre_hook(lambda _, x: outputs.append((site, x[0]))))
        return site
    if group == conv - 1:
        linear, size = model.feature_projection.projection, 1
    elif group < conv + layers:
        attention = model.encoder.layers[group - conv].attention
        linear, size = attention.out_proj, attention.head_dim
    else:
        linear, size = model.encoder.layers[group - conv - layers].feed_forward.output_dense, 1
    site = Site(linear.weight.detach(), size, Moments())

    def record(module: nn.Module, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        site.inputs.add(inputs[0])
        outputs.append((site, output))

    hooks.append(linear.register_forward_hook(record))
    return site
