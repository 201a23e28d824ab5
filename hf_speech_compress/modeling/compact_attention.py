"""Self-attention with any subset of the original heads, through SDPA."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from .compact_plan import Units, project_from, project_to, scale_bias, take_rows

# WavLM's bias is built for a block of queries at a time, of at most this many values.
BIAS_VALUES = {"cpu": 1 << 20, "other": 1 << 27}
MIN_QUERY_BLOCK = 192


class Attention(nn.Module):
    def __init__(self, config: Any, layer: int) -> None:
        super().__init__()
        self.heads = list(config.kept_heads[layer])
        self.head_dim = config.hidden_size // config.num_attention_heads
        self.dropout = config.attention_dropout
        hidden, width = config.hidden_size, len(self.heads) * self.head_dim
        if self.heads:
            self.k_proj, self.v_proj, self.q_proj = (nn.Linear(hidden, width) for _ in range(3))
            self.out_proj = nn.Linear(width, hidden)
        else:
            self.bias = nn.Parameter(torch.zeros(hidden))

    def is_empty(self, units: Units | None) -> bool:
        return not self.heads or (units is not None and len(units.index) == 0)

    def constant(self, units: Units | None) -> Tensor:
        """(hidden,): what the sublayer adds when it has no heads."""
        return scale_bias(self.out_proj.bias if self.heads else self.bias, units)

    def forward(
        self,
        hidden: Tensor,
        valid: Tensor | None = None,
        offsets: Tensor | None = None,
        units: Units | None = None,
        output_attentions: bool = False,
    ) -> tuple[Tensor, Tensor | None]:
        """(batch, frames, hidden) -> the same shape, and on request (batch, kept heads, frames, frames).

        Args:
            valid: (batch, frames), False on padding.
            offsets: WavLM only: (original heads, 2 * frames - 1), the bias for each key-minus-query offset.
        """
        columns = None if units is None else units.widen(self.head_dim)
        query, key, value = (
            project_to(linear, hidden, columns).unflatten(-1, (-1, self.head_dim)).transpose(1, 2)
            for linear in (self.q_proj, self.k_proj, self.v_proj)
        )
        mask = None if valid is None else valid[:, None, None, :]
        context, maps = self._mix(query, key, value, mask, hidden, offsets, units, output_attentions)
        return project_from(self.out_proj, context.transpose(1, 2).flatten(2), columns), maps

    def _mix(
        self,
        query: Tensor,
        key: Tensor,
        value: Tensor,
        mask: Tensor | None,
        hidden: Tensor,
        offsets: Tensor | None,
        units: Units | None,
        output_attentions: bool,
    ) -> tuple[Tensor, Tensor | None]:
        return self._attend(query, key, value, mask, output_attentions)

    def _attend(
        self, query: Tensor, key: Tensor, value: Tensor, mask: Tensor | None, output_attentions: bool
    ) -> tuple[Tensor, Tensor | None]:
        dropout = self.dropout if self.training else 0.0
        if not output_attentions:
            return F.scaled_dot_product_attention(query, key, value, mask, dropout), None
        scores = query @ key.transpose(-1, -2) / math.sqrt(self.head_dim)
        if mask is not None:
            scores = scores.masked_fill(~mask, -math.inf) if mask.dtype == torch.bool else scores + mask
        maps = scores.softmax(-1)
        return F.dropout(maps, dropout) @ value, maps


class WavLMAttention(Attention):
    """Adds WavLM's gated relative position bias, for the kept heads only."""

    def __init__(self, config: Any, layer: int) -> None:
        super().__init__(config, layer)
        self.num_buckets, self.max_distance = config.num_buckets, config.max_bucket_distance
        if self.heads:
            self.gru_rel_pos_const = nn.Parameter(torch.ones(1, len(self.heads), 1, 1))
            self.gru_rel_pos_linear = nn.Linear(self.head_dim, 8)
        if layer == 0:  # every layer reads this table, so it stays even when layer 0 has no heads
            self.rel_attn_embed = nn.Embedding(config.num_buckets, config.num_attention_heads)

    def bias_by_offset(self, frames: int, device: torch.device) -> Tensor:
        """(original heads, 2 * frames - 1), for offsets from 1 - frames to frames - 1."""
        offset = torch.arange(1 - frames, frames, device=device)
        half, exact = self.num_buckets // 2, self.num_buckets // 4
        distance = offset.abs()
        far = torch.log(distance.clamp(min=1).float() / exact) / math.log(self.max_distance / exact) * (half - exact)
        bucket = torch.where(distance < exact, distance, (exact + far).long().clamp(max=half - 1))
        return self.rel_attn_embed(bucket + (offset > 0) * half).t()

    def _gate(self, hidden: Tensor, heads: Tensor, units: Units | None) -> Tensor:
        """(batch, kept heads, frames, 1). A head's gate reads that head's original slice of the input."""
        slices = hidden.unflatten(-1, (-1, self.head_dim)).index_select(2, heads)
        gates = self.gru_rel_pos_linear(slices).unflatten(-1, (2, 4)).sum(-1).sigmoid().transpose(1, 2)
        return gates[..., :1] * (gates[..., 1:] * take_rows(self.gru_rel_pos_const[0], units) - 1.0) + 2.0

    def _mix(
        self,
        query: Tensor,
        key: Tensor,
        value: Tensor,
        mask: Tensor | None,
        hidden: Tensor,
        offsets: Tensor | None,
        units: Units | None,
        output_attentions: bool,
    ) -> tuple[Tensor, Tensor | None]:
        assert offsets is not None
        heads = take_rows(torch.tensor(self.heads).to(hidden.device, non_blocking=True), units)
        gate, table = self._gate(hidden, heads, units).to(query.dtype), offsets.index_select(0, heads).to(query.dtype)
        frames = hidden.shape[1]

        def attend(queries: Tensor, bias: Tensor) -> tuple[Tensor, Tensor | None]:
            bias = bias if mask is None else bias.masked_fill(~mask, -math.inf)
            return self._attend(queries, key, value, bias, output_attentions)

        if output_attentions or torch.compiler.is_compiling() or torch.jit.is_tracing():
            position = torch.arange(frames, device=hidden.device)
            return attend(query, gate * table[:, position - position[:, None] + (frames - 1)])
        # With the queries in reverse order, each one's bias is a window of the table: a view, not a gather.
        query, gate, windows = query.flip(2), gate.flip(2), table.unfold(1, frames, 1)
        room = BIAS_VALUES.get(hidden.device.type, BIAS_VALUES["other"])
        block = max(MIN_QUERY_BLOCK, room // (len(hidden) * len(heads) * frames))
        blocks = zip(query.split(block, 2), gate.split(block, 2), windows.split(block, 1))
        return torch.cat([attend(q, (g * w).contiguous())[0] for q, g, w in blocks], 2).flip(2), None
