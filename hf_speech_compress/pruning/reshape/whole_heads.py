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
    for attention in (layer.attention for layer in model.encoder.layers if layer.attention.heads):
        padding = torch.block_diag(*[torch.eye(whole, attention.head_dim)] * attention.num_heads).to(
            attention.out_proj.weight
        )
        for linear, scale in (
            (attention.q_proj, (whole / attention.head_dim) ** 0.5),
            (attention.k_proj, 1.0),
            (attention.v_proj, 1.0),
        ):
            maps[linear] = Affine(scale * padding @ linear.weight, scale * padding @ linear.bias)
        maps[attention.out_proj] = Affine(attention.out_proj.weight @ padding.t(), attention.out_proj.bias.detach())
    return with_maps(model, maps, head_sizes=None)
