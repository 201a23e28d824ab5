"""The plain way to train with gates: stock modules at full size, with masks multiplied in."""

from collections.abc import Sequence
from contextlib import ExitStack

import torch
from torch import Tensor
from transformers import HubertModel


def masked_forward(model: HubertModel, audio: Tensor, gates: Sequence[Tensor]) -> list[Tensor]:
    """The projected features, then each layer's output, of a group-norm `HubertModel`.

    Args:
        gates: (units,) for each conv layer, then for each layer's heads, then for each layer's FFN.
    """
    layers, conv = model.encoder.layers, len(model.config.conv_dim)
    hidden = audio[:, None]
    for position, layer in enumerate(model.feature_extractor.conv_layers):
        hidden = layer(hidden) * gates[position][:, None] if position < conv - 1 else layer(hidden)
    hidden, last, norm = hidden.transpose(1, 2), gates[conv - 1], model.feature_projection.layer_norm
    share = (last > 0) / (last > 0).sum()  # the norm must cover open channels only
    centred = hidden - (hidden * share).sum(-1, keepdim=True)
    hidden = centred * torch.rsqrt((centred.square() * share).sum(-1, keepdim=True) + norm.eps)
    states = [model.feature_projection.projection((hidden * norm.weight + norm.bias) * last)]
    with ExitStack() as hooks:
        for layer, heads, ffn in zip(layers, gates[conv:], gates[conv + len(layers) :]):
            columns = heads.repeat_interleave(layer.attention.head_dim)
            for module, mask in ((layer.attention.out_proj, columns), (layer.feed_forward.output_dense, ffn)):
                hooks.enter_context(module.register_forward_pre_hook(lambda _, inputs, mask=mask: inputs[0] * mask))
            hooks.enter_context(layer.register_forward_hook(lambda _, inputs, output: states.append(output)))
        model.encoder(states[0])
    return states
