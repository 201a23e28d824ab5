"""Narrower heads. Attention's scores are in float and grow with the clip, and their cost follows a head's size."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ...modeling.compact_backbone import CompactBackbone
from ...numerics.low_rank import bottleneck, rank_errors
from ...numerics.moments import Affine
from ..refit.bottlenecks import with_maps


class ByHead(NamedTuple):
    """Of a layer's keys, or of its context: the mean (heads * size,), and each head's covariance and G."""

    mean: Tensor
    covariances: Tensor  # (heads, size, size)
    metrics: Tensor

    @classmethod
    def of(cls, mean: Tensor, covariance: Tensor, metric: Tensor, size: int) -> ByHead:
        own = [slice(first, first + size) for first in range(0, len(mean), size)]
        return cls(mean, *(torch.stack([whole[head, head] for head in own]) for whole in (covariance, metric)))

    def errors(self) -> Tensor:
        """(size + 1,) with each number of channels left to every head."""
        return torch.stack([rank_errors(*pair) for pair in zip(self.covariances, self.metrics)]).sum(0)

    def narrowed(self, size: int) -> tuple[Affine, Tensor]:
        """The map to so many centred channels a head, and the weights (heads * whole size, heads * size) back."""
        best = [bottleneck(*pair, size) for pair in zip(self.covariances, self.metrics)]
        # int8 rounds all channels by one step, which costs least at these variances.
        scales = torch.cat([own.importances for own in best]) ** 0.25
        scales = scales / scales.square().mean().sqrt()
        encoder = (scales[:, None] * torch.block_diag(*(own.encoder for own in best))).to(self.mean)
        decoder = (torch.block_diag(*(own.decoder for own in best)) / scales).to(self.mean)
        return Affine(encoder, -encoder @ self.mean), decoder


class HeadSignals(NamedTuple):
    keys: ByHead
    context: ByHead


@torch.no_grad()
def with_head_sizes(
    model: CompactBackbone, signals: Mapping[int, HeadSignals], sizes: Sequence[int]
) -> CompactBackbone:
    """`model` has whole heads and no bottlenecks. `signals` and `sizes` are by layer; other weights are shared."""
    maps: dict[nn.Module, Affine] = {}
    for position, (layer, size) in enumerate(zip(model.encoder.layers, sizes)):
        own = layer.attention
        if not own.heads or size == own.head_dim:
            continue
        keys, context = signals[position]
        # The keys' mean adds the same to all of a query's scores, and the values' mean passes through attention.
        (to_keys, from_keys), (to_values, from_values) = keys.narrowed(size), context.narrowed(size)
        to_queries = Affine(from_keys.t() * (size / own.head_dim) ** 0.5, torch.zeros_like(to_keys.bias))
        for linear, narrowing in ((own.q_proj, to_queries), (own.k_proj, to_keys), (own.v_proj, to_values)):
            maps[linear] = narrowing.after(Affine.of(linear))
        maps[own.out_proj] = Affine.of(own.out_proj).after(Affine(from_values, context.mean))
    return with_maps(model, maps, head_sizes=list(sizes))


@torch.no_grad()
def with_whole_heads(model: CompactBackbone) -> CompactBackbone:
    """The same function, with zeros in the channels that its heads lack. It has no bottlenecks."""
    if model.config.head_sizes is None:
        return model
    maps: dict[nn.Module, Affine] = {}
    whole = model.config.head_width
    for own in (layer.attention for layer in model.encoder.layers if layer.attention.heads):
        padding = torch.block_diag(*[torch.eye(whole, own.head_dim)] * own.num_heads).to(own.out_proj.weight)
        for linear, scale in ((own.q_proj, (whole / own.head_dim) ** 0.5), (own.k_proj, 1.0), (own.v_proj, 1.0)):
            maps[linear] = Affine(scale * padding @ linear.weight, scale * padding @ linear.bias)
        maps[own.out_proj] = Affine(own.out_proj.weight @ padding.t(), own.out_proj.bias.detach())
    return with_maps(model, maps, head_sizes=None)
