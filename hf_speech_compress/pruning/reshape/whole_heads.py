"""Pad narrow attention heads, which a checkpoint of format 5 may have, to their full size for pruning."""

from __future__ import annotations

import torch
from torch import nn

from ...modeling.compact_backbone import CompactBackbone
from ...numerics.moments import Affine
from ..refit.bottlenecks import with_maps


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
