"""Give a sublayer its bottlenecks, or multiply them out."""

from __future__ import annotations

import torch
from torch import Tensor

from ...checkpoints.families import assemble, compact_config
from ...modeling.compact_backbone import CompactBackbone
from ...numerics.low_rank import bottleneck
from ...numerics.moments import Affine, Moments
from .trace import Sublayer


def through_bottleneck(inner: Affine, inputs: Moments, metric: Tensor, rank: int) -> tuple[Affine, Affine]:
    """The two maps of this rank that best stand for `inner` on these inputs, under `metric` on its outputs."""
    mean = inner.weight @ inputs.mean() + inner.bias
    encoder, decoder = bottleneck(mean, inner.weight @ inputs.covariance() @ inner.weight.t(), metric, rank)
    return encoder.after(inner), decoder


@torch.no_grad()
def without_bottlenecks(model: CompactBackbone) -> CompactBackbone:
    """The same function with whole maps. Other weights are shared."""
    if not (model.config.attention_ranks or model.config.ffn_ranks):
        return model
    names = {module: name for name, module in model.named_modules()}
    weights = {
        name: value
        for name, value in model.state_dict().items()
        if not {"read_proj", "write_proj"} & {*name.split(".")}
    }
    for sublayer in Sublayer.all_of(model):
        module, merged = sublayer.module, {}
        if module.read_proj is not None:
            merged = {own: Affine.of(own).after(Affine.of(module.read_proj)) for own in sublayer.readers.values()}
        if module.write_proj is not None and sublayer.output is not None:
            merged[sublayer.output] = Affine.of(module.write_proj).after(Affine.of(sublayer.output))
        for linear, whole in merged.items():
            weights.update({f"{names[linear]}.{part}": value for part, value in whole._asdict().items()})
    config = compact_config(model.config, attention_ranks=None, ffn_ranks=None)
    return assemble(type(model), config, weights, copy=False)
