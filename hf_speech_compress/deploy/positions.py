"""The positional convolution for runtimes: direct, or as matmuls between spectra where its kernel is long."""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ..modeling.compact_position import PositionalConv
from .operators import Conv, windows_of

BLOCK = 64  # frames


class DirectConv(nn.Module):
    def __init__(self, conv: nn.Conv1d) -> None:
        super().__init__()
        self.conv = Conv(conv)

    def forward(self, hidden: Tensor) -> Tensor:
        """(batch, frames, width) -> the same shape."""
        return self.conv(hidden.transpose(1, 2).unsqueeze(2))[:, :, 0, : hidden.shape[1]].transpose(1, 2)


class SpectralConv(nn.Module):
    """Overlap-save, with the kernel cut into blocks. Base's kernel then takes an eighth of the arithmetic.

    The frequencies lie between the usual ones, so that all are complex. The graph holds the plain weights, which are
    half as large as their spectra; a runtime transforms them once, when it loads the file.
    """

    analysis: Tensor
    synthesis: Tensor
    taps: Tensor

    def __init__(self, conv: nn.Conv1d) -> None:
        super().__init__()
        assert conv.bias is not None
        self.groups = conv.groups
        self.parts = conv.kernel_size[0] // BLOCK
        self.weight = nn.Parameter(conv.weight.detach())
        self.bias = nn.Parameter(conv.bias.detach())
        times = torch.arange(2 * BLOCK, dtype=torch.float64)
        angles = math.pi / BLOCK * (times[:BLOCK, None] + 0.5) * times
        waves = torch.stack([angles.cos(), angles.sin()], 1).float()  # (frequencies, 2, times)
        cos, sin = waves[..., :BLOCK].unbind(1)
        self.register_buffer("analysis", waves.flatten(0, 1))
        self.register_buffer("taps", waves[..., :BLOCK].flatten(0, 1))
        # The output from the four products of a signal's and a weight's cosine and sine parts.
        products = torch.stack([cos, -sin, sin, cos], 1)
        self.register_buffer("synthesis", products.flatten(0, 1).t().contiguous() / BLOCK)

    def _spectra(self) -> Tensor:
        """(frequencies * groups, parts * group width, 2 * group width)."""
        size = self.weight.shape[1]
        spectra = self.weight.reshape(-1, BLOCK) @ self.taps.t()
        spectra = spectra.reshape(self.groups, size, size, self.parts, BLOCK, 2)
        return spectra.permute(4, 0, 3, 2, 5, 1).reshape(BLOCK * self.groups, self.parts * size, 2 * size)

    def forward(self, hidden: Tensor) -> Tensor:
        """(batch, frames, width) -> the same shape."""
        batch, frames, width = hidden.shape
        size = width // self.groups
        half = self.parts * BLOCK // 2
        padded = F.pad(hidden, (0, 0, half, half + 2 * BLOCK))
        span = (self.parts + 1) * BLOCK
        starts = torch.arange(frames // BLOCK + 2) * BLOCK  # at least two, since export treats a size of 1 apart
        windows = windows_of(torch.arange(span)[None, :, None], 2 * BLOCK, BLOCK).flatten()
        gathered = padded.index_select(1, (starts[:, None] + windows).flatten()).reshape(-1, 2 * BLOCK, width)
        signal = (self.analysis @ gathered).reshape(-1, self.parts, BLOCK, 2, self.groups, size)
        signal = signal.permute(2, 4, 0, 3, 1, 5).reshape(BLOCK * self.groups, -1, self.parts * size)
        products = (signal @ self._spectra()).reshape(BLOCK, self.groups, -1, 4, size)
        outputs = self.synthesis @ products.permute(2, 0, 3, 1, 4).reshape(-1, 4 * BLOCK, width)
        return outputs.reshape(batch, -1, width).index_select(1, torch.arange(frames)) + self.bias


class PortablePositions(nn.Module):
    """The positional convolution of an export, with its weight norm applied."""

    def __init__(self, original: PositionalConv) -> None:
        super().__init__()
        self.conv = (DirectConv if original.kernel % BLOCK else SpectralConv)(original.conv)
        self.batch_norm = original.batch_norm
        self.activation = original.activation

    def forward(self, hidden: Tensor, valid: Tensor | None = None) -> Tensor:
        """(batch, frames, width) -> the same shape."""
        if self.batch_norm is not None:
            hidden = self.batch_norm(hidden.transpose(1, 2)).transpose(1, 2)
            hidden = hidden if valid is None else hidden * valid[..., None]
        return self.activation(self.conv(hidden))
