"""The Transformer encoder. It owns its loop, so hidden states mean the same in every Transformers release."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint
from transformers.activations import ACT2FN
from transformers.models.wav2vec2.modeling_wav2vec2 import Wav2Vec2AttnAdapterLayer

from .compact_attention import Attention, WavLMAttention
from .compact_plan import PruningPlan, Units, project_from, project_to, scale_bias
from .compact_position import PositionalConv


class FeedForward(nn.Module):
    def __init__(self, config: Any, layer: int) -> None:
        super().__init__()
        self.width = config.intermediate_sizes[layer]
        if self.width:
            self.intermediate_dense = nn.Linear(config.hidden_size, self.width)
            self.output_dense = nn.Linear(self.width, config.hidden_size)
        else:
            self.bias = nn.Parameter(torch.zeros(config.hidden_size))
        self.intermediate_act_fn = ACT2FN[config.hidden_act]
        self.intermediate_dropout = nn.Dropout(config.activation_dropout)

    def is_empty(self, units: Units | None) -> bool:
        return not self.width or (units is not None and len(units.index) == 0)

    def constant(self, units: Units | None) -> Tensor:
        """(hidden,): what the sublayer adds when it has no units."""
        return scale_bias(self.output_dense.bias if self.width else self.bias, units)

    def forward(self, hidden: Tensor, units: Units | None = None) -> Tensor:
        """(batch, frames, hidden) -> the same shape."""
        inner = self.intermediate_act_fn(project_to(self.intermediate_dense, hidden, units))
        return project_from(self.output_dense, self.intermediate_dropout(inner), units)


class EncoderLayer(nn.Module):
    def __init__(self, config: Any, attention: Attention, feed_forward: FeedForward) -> None:
        super().__init__()
        self.pre_norm = config.do_stable_layer_norm
        self.attention = attention
        self.dropout = nn.Dropout(config.hidden_dropout)
        self.layer_norm = nn.LayerNorm(config.hidden_size, eps=config.layer_norm_eps)
        self.feed_forward = feed_forward
        self.final_layer_norm = nn.LayerNorm(config.hidden_size, eps=config.layer_norm_eps)
        has_adapter = self.pre_norm and getattr(config, "adapter_attn_dim", None) is not None
        self.adapter_layer = Wav2Vec2AttnAdapterLayer(config) if has_adapter else None

    def _add_residual(self, hidden: Tensor, update: Tensor) -> Tensor:
        """`update` has the shape of `hidden`, or is (hidden,) from an empty sublayer."""
        return hidden + (self.dropout(update.expand_as(hidden)) if self.training else update)

    def attend(
        self,
        hidden: Tensor,
        valid: Tensor | None = None,
        offsets: Tensor | None = None,
        units: Units | None = None,
        output_attentions: bool = False,
    ) -> tuple[Tensor, Tensor | None]:
        """The attention sublayer with its residual and norm. Shapes as in `Attention.forward`."""
        if self.attention.is_empty(units):
            batch, frames, _ = hidden.shape
            update = self.attention.constant(units)
            maps = hidden.new_zeros(batch, 0, frames, frames) if output_attentions else None
        else:
            inputs = self.layer_norm(hidden) if self.pre_norm else hidden
            update, maps = self.attention(inputs, valid, offsets, units, output_attentions)
        hidden = self._add_residual(hidden, update)
        return hidden if self.pre_norm else self.layer_norm(hidden), maps

    def transform(self, hidden: Tensor, units: Units | None = None) -> Tensor:
        """The FFN sublayer with its residual and norm: (batch, frames, hidden) -> the same shape."""
        if self.feed_forward.is_empty(units):
            update = self.feed_forward.constant(units)
        else:
            update = self.feed_forward(self.final_layer_norm(hidden) if self.pre_norm else hidden, units)
        hidden = self._add_residual(hidden, update)
        if not self.pre_norm:
            return self.final_layer_norm(hidden)
        return hidden if self.adapter_layer is None else hidden + self.adapter_layer(hidden)

    def forward(
        self,
        hidden: Tensor,
        valid: Tensor | None = None,
        offsets: Tensor | None = None,
        heads: Units | None = None,
        ffn: Units | None = None,
        output_attentions: bool = False,
    ) -> tuple[Tensor, Tensor | None]:
        hidden, maps = self.attend(hidden, valid, offsets, heads, output_attentions)
        return self.transform(hidden, ffn), maps


class Encoder(nn.Module):
    def __init__(self, config: Any, attention_class: type[Attention]) -> None:
        super().__init__()
        self.pre_norm = config.do_stable_layer_norm
        self.pos_conv_embed = PositionalConv(config)
        self.layer_norm = nn.LayerNorm(config.hidden_size, eps=config.layer_norm_eps)
        self.dropout = nn.Dropout(config.hidden_dropout)
        self.layers: Any = nn.ModuleList(
            EncoderLayer(config, attention_class(config, i), FeedForward(config, i))
            for i in range(config.num_hidden_layers)
        )
        self.gradient_checkpointing = False

    def embed(self, features: Tensor, valid: Tensor | None = None) -> Tensor:
        """Projected features (batch, frames, hidden) -> hidden state 0."""
        if valid is not None:
            features = features.masked_fill(~valid.unsqueeze(-1), 0.0)
        hidden = features + self.pos_conv_embed(features, valid)
        return self.dropout(hidden if self.pre_norm else self.layer_norm(hidden))

    def position_offsets(self, hidden: Tensor) -> Tensor | None:
        """WavLM's bias table for this many frames; None for the other families."""
        owner = self.layers[0].attention
        return owner.bias_by_offset(hidden.shape[1], hidden.device) if isinstance(owner, WavLMAttention) else None

    def forward(
        self,
        features: Tensor,
        valid: Tensor | None = None,
        plan: PruningPlan | None = None,
        depth: int | None = None,
        layerdrop: float = 0.0,
        output_hidden_states: bool = False,
        output_attentions: bool = False,
    ) -> tuple[Tensor, tuple[Tensor, ...], tuple[Tensor | None, ...]]:
        """Run the first `depth` layers. Returns the output, the hidden states and the attention maps."""
        hidden = self.embed(features, valid)
        offsets = self.position_offsets(hidden)
        states, attentions = [hidden] if output_hidden_states else [], []
        for position in range(len(self.layers) if depth is None else depth):
            layer, maps = self.layers[position], None
            if not (layerdrop and torch.rand(()) < layerdrop):
                heads, ffn = (None, None) if plan is None else (plan.heads[position], plan.ffn[position])
                arguments = (hidden, valid, offsets, heads, ffn, output_attentions)
                if self.gradient_checkpointing and self.training:
                    hidden, maps = checkpoint(layer, *arguments, use_reentrant=False)
                else:
                    hidden, maps = layer(*arguments)
            attentions.append(maps)
            if output_hidden_states:
                states.append(hidden)
        return self.layer_norm(hidden) if self.pre_norm else hidden, tuple(states), tuple(attentions)
