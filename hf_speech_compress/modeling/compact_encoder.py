"""The Transformer encoder. It owns its loop, so there is always one hidden state a layer, and one before them."""

from __future__ import annotations

from functools import partial
from typing import cast

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint
from transformers.modeling_outputs import BaseModelOutput

from .compact_attention import WavLMAttention, spread_offsets
from .compact_calls import Caller, Part, call_directly, is_plain
from .compact_layer import CompactEncoderLayer
from .compact_position import PositionalConv, StackedPositions
from .compact_read_out import Pairs, ReadOut, pool_pairs
from .compact_stock import CONVENTIONS
from .configuration_compact import CompactConfig, reuses_maps


class Encoder(Part):
    def __init__(self, config: CompactConfig) -> None:
        super().__init__()
        self.config = config
        self.pre_norm = config.do_stable_layer_norm
        self.pos_conv_embed = (StackedPositions if config.has_stacked_positions else PositionalConv)(config)
        # A pre-norm model's norm comes last, after the read-out.
        width = config.hidden_size if self.pre_norm else config.stream_width
        has_norm = config.final_norm or not self.pre_norm
        self.layer_norm = nn.LayerNorm(width, eps=config.layer_norm_eps) if has_norm else nn.Identity()
        self.dropout = nn.Dropout(config.hidden_dropout)
        layers = [CompactEncoderLayer(config, layer) for layer in range(config.num_hidden_layers)]
        self.layers = cast("list[CompactEncoderLayer]", nn.ModuleList(layers))
        states = range(len(layers) + 1 if config.has_read_outs else 0)
        self.read_outs = cast("list[ReadOut]", nn.ModuleList(ReadOut(config, state) for state in states))
        self.gradient_checkpointing = False

    def embed(self, features: Tensor, valid: Tensor | None = None) -> Tensor:
        """Projected features (batch, frames, width) -> the input of layer 0."""
        if valid is None:
            hidden = features + self.pos_conv_embed(features)
        else:
            features = features.masked_fill(~valid.unsqueeze(-1), 0.0)
            hidden = features + self.pos_conv_embed(features, valid=valid)
        return self.dropout(hidden if self.pre_norm else self.layer_norm(hidden))

    def read_out(self, state: int, stream: Tensor, pairs: Pairs | None) -> Tensor:
        """The stream after `state` layers -> that hidden state (batch, frames, hidden)."""
        return self.read_outs[state](stream, pairs) if len(self.read_outs) else stream

    def position_offsets(self, hidden: Tensor, step: int = 1) -> Tensor | None:
        """WavLM's bias table for this many frames; None for the other families."""
        if self.config.family != "WavLM":
            return None
        owner = next(module for module in self.layers[0].modules() if isinstance(module, WavLMAttention))
        return owner.bias_by_offset(hidden.shape[1], hidden.device, step)

    def _layer_options(self, hidden: Tensor, valid: Tensor | None, step: int) -> dict[str, Tensor | None]:
        """The mask and the bias, in the forms that this family's stock layers take."""
        bias = self.position_offsets(hidden, step)
        if bias is None:
            return {"attention_mask": None if valid is None else valid[:, None, None, :]}
        for layer in self.layers:
            if not (is_plain(layer, CompactEncoderLayer) and is_plain(layer.attention, WavLMAttention)):
                return {"attention_mask": valid, "position_bias": spread_offsets(bias).repeat(len(hidden), 1, 1)}
        return {"attention_mask": valid, "position_bias": bias}  # nobody sees it, so the small table will do

    def forward(
        self,
        hidden_states: Tensor,
        attention_mask: Tensor | None = None,
        output_attentions: bool | None = False,
        output_hidden_states: bool | None = False,
        return_dict: bool | None = True,
        *,
        depth: int | None = None,
        drop_layers: bool = True,
        call: Caller = call_directly,
        **kwargs: object,
    ) -> BaseModelOutput:
        """Projected features (batch, frames, width) -> `last_hidden_state` (batch, frames, hidden).

        Args:
            attention_mask: (batch, frames), False on padding.
            depth: Stop after this many layers.
            drop_layers: In train mode, apply the config's layerdrop.
        """
        valid = None if attention_mask is None else attention_mask.bool()
        depth = len(self.layers) if depth is None else depth
        layerdrop = self.config.layerdrop if self.training and drop_layers and not self.config.reuse_maps else 0.0
        hidden = self.embed(hidden_states, valid)
        pairs = None
        options = self._layer_options(hidden, valid, 1)
        states = []
        attentions = []
        maps: Tensor | None = None
        for position in range(depth):
            if output_hidden_states:
                states.append(self.read_out(position, hidden, pairs))
            if position == self.config.half_rate_after:
                hidden, pairs = pool_pairs(hidden, valid)
                options = self._layer_options(hidden, pairs.valid, 2)
            given = {**options, "earlier_maps": maps} if reuses_maps(self.config, position) else options
            with_maps = bool(output_attentions) or reuses_maps(self.config, position + 1)
            maps = None
            if not (layerdrop and torch.rand(()) < layerdrop):
                hidden, maps = self._run_layer(call, position, hidden, given, with_maps)
            if output_attentions:
                attentions.append(maps)
        hidden = self.read_out(depth, hidden, pairs)
        last = self.layer_norm(hidden) if self.pre_norm else hidden
        is_normed = CONVENTIONS[self.config.family].last_state_is_normed and depth == len(self.layers)
        output = BaseModelOutput(
            last_hidden_state=last,
            hidden_states=(*states, last if is_normed else hidden) if output_hidden_states else None,
            attentions=tuple(attentions) if output_attentions else None,
        )
        return output.to_tuple() if return_dict is False else output

    def _run_layer(
        self, call: Caller, position: int, hidden: Tensor, options: dict[str, Tensor | None], with_maps: bool
    ) -> tuple[Tensor, Tensor | None]:
        layer = self.layers[position]
        if self.gradient_checkpointing and self.training:
            outputs = checkpoint(
                partial(call, layer, output_attentions=with_maps, **options), hidden, use_reentrant=False
            )
        else:
            outputs = call(layer, hidden, output_attentions=with_maps, **options)
        if isinstance(outputs, Tensor):
            return outputs, None
        return outputs[0], outputs[-1] if with_maps else None
