"""One Transformer layer. It takes and returns what the stock layer does."""

from __future__ import annotations

import copy

import torch
from torch import Tensor, nn
from transformers.activations import ACT2FN, GELUActivation
from transformers.models.wav2vec2.modeling_wav2vec2 import Wav2Vec2AttnAdapterLayer

from .compact_attention import Attention, ReusingAttention, WavLMAttention
from .compact_calls import Part, is_eager_cpu, is_plain
from .compact_low_rank import Bottlenecked
from .compact_matmul import call_linear
from .compact_stock import CONVENTIONS
from .configuration_compact import CompactConfig, ranks_of, reuses_maps


class FeedForward(Bottlenecked):
    def __init__(self, config: CompactConfig, layer: int) -> None:
        ranks = ranks_of(config.ffn_ranks, layer) if config.intermediate_sizes[layer] else (0, 0)
        super().__init__(config, ranks)
        self.width = config.intermediate_sizes[layer]
        if self.width:
            self.intermediate_dense = nn.Linear(self.read_width, self.width)
            self.output_dense = nn.Linear(self.width, self.write_width)
        else:
            self.bias = nn.Parameter(torch.zeros(config.stream_width))
        self.intermediate_act_fn = ACT2FN[config.hidden_act]
        self.intermediate_dropout = nn.Dropout(config.activation_dropout)
        self.output_dropout = nn.Dropout(config.hidden_dropout)

    def _activate(self, sums: Tensor) -> Tensor:
        """Apply GELU in place where nothing else needs its input. A second tensor of that size costs page faults."""
        is_unseen = is_eager_cpu(sums) and not torch.is_grad_enabled() and is_plain(self.intermediate_dense, nn.Linear)
        if is_unseen and is_plain(self.intermediate_act_fn, GELUActivation):
            return torch.ops.aten.gelu_(sums)
        return self.intermediate_act_fn(sums)

    def forward(self, hidden_states: Tensor) -> Tensor:
        """(batch, frames, width) -> the same shape. Without units, that is the output bias."""
        if not self.width:
            return self.output_dropout(self.bias.clone().expand_as(hidden_states))
        units = self._activate(call_linear(self.intermediate_dense, self.read(hidden_states)))
        return self.output_dropout(self.write(call_linear(self.output_dense, self.intermediate_dropout(units))))


class CompactEncoderLayer(Part):
    def __init__(self, config: CompactConfig, layer: int) -> None:
        super().__init__()
        self.pre_norm = config.do_stable_layer_norm
        self.family = config.family
        attention_class = WavLMAttention if self.family == "WavLM" else Attention
        self.attention: Attention = (ReusingAttention if reuses_maps(config, layer) else attention_class)(config, layer)
        self.dropout = nn.Dropout(config.hidden_dropout)
        self.layer_norm = nn.LayerNorm(config.stream_width, eps=config.layer_norm_eps)
        self.feed_forward = FeedForward(config, layer)
        self.final_layer_norm = nn.LayerNorm(config.stream_width, eps=config.layer_norm_eps)
        self.adapter_layer: Wav2Vec2AttnAdapterLayer | None = None
        if config.adapter_width:
            in_stream = copy.copy(config)
            in_stream.hidden_size = config.stream_width
            self.adapter_layer = Wav2Vec2AttnAdapterLayer(in_stream)

    def attend(
        self,
        hidden: Tensor,
        attention_mask: Tensor | None = None,
        position_bias: Tensor | None = None,
        output_attentions: bool = False,
        maps: Tensor | None = None,
    ) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """The attention sublayer with its residual and norm: the next state, the maps, and WavLM's bias.

        Args:
            maps: Of the layer before, for a layer that reuses them.
        """
        inputs = self.layer_norm(hidden) if self.pre_norm and self.attention.heads else hidden
        options = {"attention_mask": attention_mask, "output_attentions": output_attentions}
        if maps is not None:
            update = self.attention(inputs, maps)
        elif self.family == "WavLM":
            update, maps, position_bias = self.attention(inputs, position_bias=position_bias, **options)
        else:
            update, maps = self.attention(inputs, **options)[:2]
        hidden = hidden + self.dropout(update)
        return hidden if self.pre_norm else self.layer_norm(hidden), maps, position_bias

    def transform(self, hidden: Tensor) -> Tensor:
        """The FFN sublayer with its residual and norm: (batch, frames, width) -> the same shape."""
        if not self.pre_norm:
            return self.final_layer_norm(hidden + self.feed_forward(hidden))
        hidden = hidden + self.feed_forward(self.final_layer_norm(hidden) if self.feed_forward.width else hidden)
        return hidden if self.adapter_layer is None else hidden + self.adapter_layer(hidden)

    def forward(
        self,
        hidden_states: Tensor,
        attention_mask: Tensor | None = None,
        position_bias: Tensor | None = None,
        output_attentions: bool | None = False,
        earlier_maps: Tensor | None = None,
        **kwargs: object,
    ) -> Tensor | tuple[Tensor | None, ...]:
        """(batch, frames, width) -> the same shape; then WavLM's position bias, and on request the attention maps."""
        hidden, maps, position_bias = self.attend(
            hidden_states, attention_mask, position_bias, bool(output_attentions), earlier_maps
        )
        hidden = self.transform(hidden)
        outputs: tuple[Tensor | None, ...] = (hidden, position_bias) if self.family == "WavLM" else (hidden,)
        if output_attentions:
            return (*outputs, maps)
        return outputs if len(outputs) > 1 or CONVENTIONS[self.family].layer_returns_tuple else hidden
