"""Give a sublayer its bottlenecks, or multiply them out."""

from __future__ import annotations

from collections.abc import Mapping

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ...checkpoints.families import assemble, compact_config
from ...devices import in_fp64
from ...modeling.compact_backbone import CompactBackbone
from ...modeling.compact_low_rank import Bottlenecked
from ...modeling.configuration_compact import shortcut_width
from ...numerics.low_rank import Bottleneck, bottleneck, factor_shortcut
from ...numerics.moments import Affine, Moments, sandwich
from .trace import Sublayer


def _best_after(inner: Affine, inputs: Moments, fisher: Tensor, rank: int) -> tuple[Bottleneck, Tensor]:
    """The best bottleneck for the outputs of `inner`, and their mean."""
    covariance = sandwich(inner.weight, inputs.covariance())
    return bottleneck(covariance, fisher, rank), inner.weight @ inputs.mean() + inner.bias


def _deviations(square: Tensor) -> Tensor:
    """(n,) the roots of a covariance's or a metric's diagonal, none far below the others."""
    diagonal = in_fp64(square.diagonal()).clamp(min=0)
    return (diagonal + 0.1 * diagonal.median() + 1e-30).sqrt()


def add_reading_bottleneck(module: Bottlenecked, inner: Affine, inputs: Moments, fisher: Tensor, rank: int) -> Affine:
    """Add the input bottleneck that best stands for `inner`. Returns its projection to the outputs."""
    best, output_mean = _best_after(inner, inputs, fisher, rank)
    shortcut = shortcut_width(rank)
    mean = inputs.mean()
    worth = (best.importances / best.least_importance).sqrt()
    encoder = worth[:, None] * best.encoder @ in_fp64(inner.weight)
    basis, rest = factor_shortcut(encoder, _deviations(inputs.covariance()), shortcut)
    rest = rest.to(mean)
    decoder = (best.decoder / worth @ basis).to(mean)
    centring = -rest @ mean[shortcut:] - F.pad(mean[:shortcut], (0, rank - shortcut))
    module.read_proj = Affine(rest, centring).as_linear()
    module.read_shortcut = shortcut
    return Affine(decoder, output_mean)


def add_writing_bottleneck(module: Bottlenecked, inner: Affine, inputs: Moments, fisher: Tensor, rank: int) -> Affine:
    """Add the output bottleneck that best stands for `inner`. Returns the projection into it."""
    best, mean = _best_after(inner, inputs, fisher, rank)
    shortcut = shortcut_width(rank)
    basis, rest = factor_shortcut(best.decoder.t(), _deviations(fisher) / best.least_importance.sqrt(), shortcut)
    rest = rest.t().to(mean)
    encoder = (basis.t() @ best.encoder @ in_fp64(inner.weight)).to(mean)
    offset = F.pad(mean[:shortcut], (0, rank - shortcut))
    module.write_proj = Affine(rest, mean[shortcut:] - rest @ offset).as_linear()
    module.write_shortcut = shortcut
    return Affine(encoder, offset - encoder @ inputs.mean())


def reading_map(module: Bottlenecked) -> Affine | None:
    """The projection from the residual stream to the input bottleneck, with the shortcut as weights."""
    if module.read_proj is None:
        return None
    weight, bias = Affine.of(module.read_proj)
    return Affine(torch.cat([torch.eye(len(weight), module.read_shortcut).to(weight), weight], 1), bias)


def writing_map(module: Bottlenecked) -> Affine | None:
    """The projection from the output bottleneck to the residual stream, with the shortcut as weights."""
    if module.write_proj is None:
        return None
    weight, bias = Affine.of(module.write_proj)
    shortcut = module.write_shortcut
    return Affine(torch.cat([torch.eye(shortcut, weight.shape[1]).to(weight), weight]), F.pad(bias, (shortcut, 0)))


def with_maps(model: CompactBackbone, maps: Mapping[nn.Module, Affine], **changes: object) -> CompactBackbone:
    """A model with these linear layers, no other bottlenecks, and these changes to its config.

    All other weights are shared.
    """
    names = {module: name for name, module in model.named_modules()}
    weights = {
        name: value
        for name, value in model.state_dict().items()
        if not {"read_proj", "write_proj"} & {*name.split(".")}
    }
    for linear, whole in maps.items():
        weights.update({f"{names[linear]}.{part}": value.contiguous() for part, value in whole._asdict().items()})
    return assemble(type(model), compact_config(model.config, **changes), weights, copy=False)


@torch.no_grad()
def without_bottlenecks(model: CompactBackbone) -> CompactBackbone:
    """The same function with each bottleneck multiplied out. Other weights are shared."""
    if not (model.config.attention_ranks or model.config.ffn_ranks):
        return model
    merged: dict[nn.Module, Affine] = {}
    for sublayer in Sublayer.all_of(model):
        if reading := reading_map(sublayer.module):
            merged.update({reader: Affine.of(reader).after(reading) for reader in sublayer.readers.values()})
        if (writing := writing_map(sublayer.module)) and sublayer.output is not None:
            merged[sublayer.output] = writing.after(Affine.of(sublayer.output))
    return with_maps(model, merged, attention_ranks=None, ffn_ranks=None)
