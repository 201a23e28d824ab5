"""The down-sampling adapter of `add_adapter` models. It has the stock weights, and leaves padding out."""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from .compact_calls import Part
from .configuration_compact import CompactConfig


class AdapterLayer(Part):
    def __init__(self, config: CompactConfig) -> None:
        super().__init__()
        width = config.output_hidden_size
        self.conv = nn.Conv1d(width, 2 * width, config.adapter_kernel_size, config.adapter_stride, padding=1)

    def forward(self, hidden_states: Tensor) -> Tensor:
        """(batch, width, frames) -> (batch, width, fewer frames)."""
        return F.glu(self.conv(hidden_states), 1)


class Adapter(Part):
    def __init__(self, config: CompactConfig) -> None:
        super().__init__()
        self.kernel = config.adapter_kernel_size
        self.stride = config.adapter_stride
        self.proj: nn.Linear | None = None
        if config.output_hidden_size != config.hidden_size:
            self.proj = nn.Linear(config.hidden_size, config.output_hidden_size)
            self.proj_layer_norm = nn.LayerNorm(config.output_hidden_size)
        self.layers = nn.ModuleList(AdapterLayer(config) for _ in range(config.num_adapter_layers))

    def forward(self, hidden_states: Tensor, frames: Tensor | None = None) -> Tensor:
        """(batch, frames, hidden) -> (batch, fewer frames, width). `frames` (batch,) counts the real ones."""
        if self.proj is not None:
            hidden_states = self.proj_layer_norm(self.proj(hidden_states))
        hidden = hidden_states.transpose(1, 2)
        for layer in self.layers:
            if frames is not None:
                is_padding = torch.arange(hidden.shape[2], device=hidden.device) >= frames[:, None, None]
                hidden = hidden.masked_fill(is_padding, 0.0)
                frames = (frames + 2 - self.kernel) // self.stride + 1
            hidden = layer(hidden)
        return hidden.transpose(1, 2)
