"""Self-attention with any subset of the original heads, through SDPA."""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from .compact_low_rank import Bottlenecked
from .compact_matmul import call_linear
from .compact_stock import CONVENTIONS
from .configuration_compact import CompactConfig, head_size_of, ranks_of

# WavLM's bias is built for a block of queries at a time, of at most this many values.
BIAS_VALUES = {"cpu": 1 << 20, "other": 1 << 27}
MIN_QUERY_BLOCK = 192


def _broadcastable(attention_mask: Tensor | None) -> Tensor | None:
    """A padding mask (batch, frames) as (batch, 1, 1, frames). A 4-D mask, boolean or additive, stays as it is."""
    if attention_mask is None or attention_mask.dim() != 2:
        return attention_mask
    return attention_mask.bool()[:, None, None, :]


def _apply_mask(scores: Tensor, mask: Tensor | None) -> Tensor:
    if mask is None:
        return scores
    return scores.masked_fill(~mask, -math.inf) if mask.dtype == torch.bool else scores + mask


class Attention(Bottlenecked):
    """Multi-head self-attention with any subset of the original heads.

    Attributes:
        heads: The original indices of the heads that it has; `head_indices` holds them as a tensor.
    """

    def __init__(self, config: CompactConfig, layer: int) -> None:
        ranks = ranks_of(config.attention_ranks, layer) if config.kept_heads[layer] else (0, 0)
        super().__init__(config, ranks)
        self.config = config
        self.heads = list(config.kept_heads[layer])
        self.head_indices = torch.tensor(self.heads, dtype=torch.long, device="cpu")
        self.embed_dim = config.stream_width
        self.num_heads = len(self.heads)
        self.head_dim = head_size_of(config, layer)
        self.scaling = self.head_dim**-0.5
        self.dropout = config.attention_dropout
        width = self.num_heads * self.head_dim
        if self.heads:
            self.k_proj = nn.Linear(self.read_width, width)
            self.v_proj = nn.Linear(self.read_width, width)
            self.q_proj = nn.Linear(self.read_width, width)
            self.out_proj = nn.Linear(width, self.write_width)
        else:
            self.bias = nn.Parameter(torch.zeros(self.embed_dim))

    def forward(
        self,
        hidden_states: Tensor,
        key_value_states: Tensor | None = None,
        attention_mask: Tensor | None = None,
        output_attentions: bool | None = False,
        **kwargs: object,
    ) -> tuple[Tensor | None, ...]:
        """(batch, frames, width) -> the same shape, and on request (batch, kept heads, frames, frames)."""
        if self.heads:
            query, key, value = self._project(hidden_states, key_value_states)
            explicit = bool(output_attentions) or self.config._attn_implementation == "eager"
            context, maps = self._attend(query, key, value, _broadcastable(attention_mask), explicit)
            outputs = (self._merge(context), maps)
        else:
            outputs = self._without_heads(hidden_states, bool(output_attentions))
        return (*outputs, None)[: CONVENTIONS[self.config.family].attention_outputs]

    def context(self, hidden: Tensor, position_bias: Tensor | None = None) -> Tensor:
        """What `out_proj` reads, for clips without padding: (batch, frames, width) -> (batch, frames, heads * size)."""
        return self._attend(*self._project(hidden), None, False)[0].transpose(1, 2).flatten(2)

    def _without_heads(self, hidden: Tensor, output_attentions: bool) -> tuple[Tensor, Tensor | None]:
        batch, frames, _ = hidden.shape
        bias = self.bias.clone()  # a view of a parameter would claim to need a gradient under no_grad
        return bias.expand_as(hidden), hidden.new_zeros(batch, 0, frames, frames) if output_attentions else None

    def _project(self, hidden: Tensor, source: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor]:
        """Queries, keys and values, each (batch, heads, frames, head size)."""
        shape = (len(self.head_indices), self.head_dim)
        hidden = self.read(hidden)
        source = hidden if source is None else self.read(source)
        query = call_linear(self.q_proj, hidden).unflatten(-1, shape)
        key = call_linear(self.k_proj, source).unflatten(-1, shape)
        value = call_linear(self.v_proj, source).unflatten(-1, shape)
        return query.transpose(1, 2), key.transpose(1, 2), value.transpose(1, 2)

    def _merge(self, context: Tensor) -> Tensor:
        """(batch, heads, frames, head size) -> (batch, frames, width)."""
        return self.write(call_linear(self.out_proj, context.transpose(1, 2).flatten(2)))

    def _attend(
        self, query: Tensor, key: Tensor, value: Tensor, mask: Tensor | None, explicit: bool
    ) -> tuple[Tensor, Tensor | None]:
        """The context, and the attention maps if they are computed `explicit`ly."""
        dropout = self.dropout if self.training else 0.0
        if not explicit and len(self.head_indices):
            return F.scaled_dot_product_attention(query, key, value, mask, dropout), None
        maps = _apply_mask(query @ key.transpose(-1, -2) * self.scaling, mask).softmax(-1)
        return F.dropout(maps, dropout) @ value, maps


class ReusingAttention(Attention):
    """Applies the maps of the layer before it to its own values."""

    def __init__(self, config: CompactConfig, layer: int) -> None:
        super().__init__(config, layer)
        del self.q_proj, self.k_proj

    def forward(self, hidden_states: Tensor, maps: Tensor) -> Tensor:  # type: ignore[override]
        """(batch, frames, width) and (batch, heads, frames, frames) -> (batch, frames, width)."""
        value = call_linear(self.v_proj, self.read(hidden_states)).unflatten(-1, (self.num_heads, self.head_dim))
        return self._merge(maps @ value.transpose(1, 2))


class WavLMAttention(Attention):
    """Adds WavLM's gated relative position bias, for the kept heads only."""

    def __init__(self, config: CompactConfig, layer: int) -> None:
        super().__init__(config, layer)
        self.num_buckets = config.num_buckets
        self.max_distance = config.max_bucket_distance
        self.slice_width = config.head_width
        self.gate_proj: nn.Linear | None = None
        if self.heads:
            self.gru_rel_pos_const = nn.Parameter(torch.ones(1, self.num_heads, 1, 1))
        if self.heads and not config.has_head_slices:
            self.gate_proj = nn.Linear(self.embed_dim, 2 * self.num_heads)
        elif self.heads:
            self.gru_rel_pos_linear = nn.Linear(self.slice_width, 8)
        if layer == 0:  # every layer reads this table, so it stays even when layer 0 has no heads
            self.rel_attn_embed = nn.Embedding(config.num_buckets, config.num_attention_heads)

    def bias_by_offset(self, frames: int, device: torch.device, step: int = 1) -> Tensor:
        """(original heads, 2 * frames - 1), for key-minus-query offsets from 1 - frames to frames - 1.

        Args:
            step: How many of the original frames lie between two of these.
        """
        offset = torch.arange(1 - frames, frames, device=device) * step
        half = self.num_buckets // 2
        exact = self.num_buckets // 4
        distance = offset.abs()
        far = torch.log(distance.clamp(min=1).float() / exact) / math.log(self.max_distance / exact) * (half - exact)
        bucket = torch.where(distance < exact, distance, (exact + far).long().clamp(max=half - 1))
        return self.rel_attn_embed(bucket + (offset > 0) * half).t()

    def compute_bias(self, query_length: int, key_length: int) -> Tensor:
        """(original heads, queries, keys), as the stock module gives it."""
        table = self.bias_by_offset(max(query_length, key_length), self.rel_attn_embed.weight.device)
        return spread_offsets(table)[:, :query_length, :key_length]

    def _kept(self, values: Tensor, axis: int) -> Tensor:
        """The kept heads' part. On an accelerator it is cut by slices: CUDA graphs refuse a copy from the host."""
        if self.head_indices.device == values.device:
            return values.index_select(axis, self.head_indices)
        if self.heads == list(range(values.shape[axis])):
            return values
        return torch.cat([values.narrow(axis, head, 1) for head in self.heads], axis)

    def gate_logits(self, hidden: Tensor) -> Tensor:
        """(batch, frames, kept heads, 2). At full width, a head's gate reads its original slice of the input."""
        if self.gate_proj is not None:
            return self.gate_proj(hidden).unflatten(-1, (len(self.head_indices), 2))
        slices = self._kept(hidden.unflatten(-1, (-1, self.slice_width)), 2)
        return self.gru_rel_pos_linear(slices).unflatten(-1, (2, 4)).sum(-1)

    def _gate(self, hidden: Tensor) -> Tensor:
        """(batch, kept heads, frames, 1): each query's factor on the position bias."""
        gates = self.gate_logits(hidden).sigmoid().transpose(1, 2)
        return gates[..., :1] * (gates[..., 1:] * self.gru_rel_pos_const - 1.0) + 2.0

    def context(self, hidden: Tensor, position_bias: Tensor | None = None) -> Tensor:
        """`position_bias` is a table from `bias_by_offset`."""
        assert position_bias is not None
        table = self._kept(position_bias, 0)
        return self.attend_by_offset(*self._project(hidden), self._gate(hidden), table, None).transpose(1, 2).flatten(2)

    def forward(  # type: ignore[override]
        self,
        hidden_states: Tensor,
        attention_mask: Tensor | None = None,
        position_bias: Tensor | None = None,
        output_attentions: bool | None = False,
        **kwargs: object,
    ) -> tuple[Tensor, Tensor | None, Tensor]:
        """As `Attention.forward`; it also returns `position_bias`, which layer 0 makes if there is none.

        Args:
            position_bias: The stock (batch * original heads, frames, frames), or a table from `bias_by_offset`.
        """
        batch, frames, _ = hidden_states.shape
        if position_bias is None:
            position_bias = spread_offsets(self.bias_by_offset(frames, hidden_states.device)).repeat(batch, 1, 1)
        if not self.heads:
            return (*self._without_heads(hidden_states, bool(output_attentions)), position_bias)
        query, key, value = self._project(hidden_states)
        gate = self._gate(hidden_states).to(query.dtype)
        mask = _broadcastable(attention_mask)
        if position_bias.dim() == 3:
            bias = self._kept(position_bias.unflatten(0, (batch, -1)), 1).to(query.dtype)
            context, maps = self._attend(query, key, value, _apply_mask(gate * bias, mask), bool(output_attentions))
        elif output_attentions:
            bias = spread_offsets(self._kept(position_bias, 0).to(query.dtype))
            context, maps = self._attend(query, key, value, _apply_mask(gate * bias, mask), True)
        else:
            table = self._kept(position_bias, 0).to(query.dtype)
            context = self.attend_by_offset(query, key, value, gate, table, mask)
            maps = None
        return self._merge(context), maps, position_bias

    def attend_by_offset(
        self, query: Tensor, key: Tensor, value: Tensor, gate: Tensor, table: Tensor, mask: Tensor | None
    ) -> Tensor:
        """The context for `gate` (batch, heads, frames, 1) and `table`, in memory that is linear in the frames."""
        batch, heads, frames, _ = query.shape
        if torch.compiler.is_compiling() or torch.jit.is_tracing() or not heads:
            return self._attend(query, key, value, _apply_mask(gate * spread_offsets(table), mask), False)[0]
        # With the queries in reverse order, each one's bias is a window of the table: a view, not a gather.
        query = query.flip(2)
        gate = gate.flip(2)
        windows = table.unfold(1, frames, 1)
        room = BIAS_VALUES.get(query.device.type, BIAS_VALUES["other"])
        block = max(MIN_QUERY_BLOCK, room // (batch * heads * frames))
        contexts = []
        for queries, gates, rows in zip(query.split(block, 2), gate.split(block, 2), windows.split(block, 1)):
            contexts.append(self._attend(queries, key, value, _apply_mask((gates * rows).contiguous(), mask), False)[0])
        return torch.cat(contexts, 2).flip(2)


def spread_offsets(table: Tensor) -> Tensor:
    """(heads, 2 * frames - 1) by offset -> (heads, frames, frames) by query and key."""
    frames = (table.shape[1] + 1) // 2
    position = torch.arange(frames, device=table.device)
    return table[:, position - position[:, None] + (frames - 1)]
