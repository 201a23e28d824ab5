"""The model's parts in the forms that runtimes run fastest, and that can be quantised."""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ..modeling.compact_attention import Attention
from ..modeling.compact_log_mel import MelEnergies, mel_filters


class Weighted(nn.Module):
    """One MatMul or Conv node. The graph's initializer has the name of `matrix`, which is how int8 finds the node.

    Attributes:
        output_axis, input_axis: Of `matrix`.
        channel_axis: Of the input and the output.
        reads_all_channels: False for a grouped convolution.
    """

    reads_all_channels = True
    output_axis: int
    input_axis: int
    channel_axis: int

    def __init__(self, matrix: Tensor, bias: Tensor | None) -> None:
        super().__init__()
        self.matrix = nn.Parameter(matrix.detach().contiguous())
        self.bias = None if bias is None else nn.Parameter(bias.detach())

    def apply_matrix(self, inputs: Tensor, matrix: Tensor) -> Tensor:
        """Compute `forward` with this matrix in place of the module's."""
        raise NotImplementedError

    def forward(self, inputs: Tensor) -> Tensor:
        return self.apply_matrix(inputs, self.matrix)

    def along_inputs(self, values: Tensor) -> Tensor:
        """(inputs,) in a shape that broadcasts over `matrix`."""
        return values.view(-1, *[1] * (self.matrix.dim() - self.input_axis - 1))

    def along_channels(self, values: Tensor) -> Tensor:
        """(inputs,) in a shape that broadcasts over the input."""
        return values if self.channel_axis == -1 else values.view(-1, 1, 1)


class Matmul(Weighted):
    output_axis = 1
    input_axis = 0
    channel_axis = -1

    def apply_matrix(self, inputs: Tensor, matrix: Tensor) -> Tensor:
        outputs = inputs @ matrix
        return outputs if self.bias is None else outputs + self.bias


class Conv(Weighted):
    """A convolution on (batch, channels, 1, frames), since runtimes have blocked kernels for two dimensions only."""

    output_axis = 0
    input_axis = 1
    channel_axis = 1

    def __init__(self, conv: nn.Conv1d) -> None:
        super().__init__(conv.weight.unsqueeze(2), conv.bias)
        self.stride = conv.stride[0]
        self.padding = int(conv.padding[0])
        self.groups = conv.groups
        self.reads_all_channels = conv.groups == 1

    def apply_matrix(self, inputs: Tensor, matrix: Tensor) -> Tensor:
        return F.conv2d(inputs, matrix, self.bias, (1, self.stride), (0, self.padding), 1, self.groups)


def windows_of(rows: Tensor, size: int, stride: int) -> Tensor:
    """(batch, frames, n) -> (batch, windows, size * n), by one gather of whole rows."""
    starts = torch.arange((rows.shape[1] - size) // stride + 1) * stride
    gathered = rows.index_select(1, (starts[:, None] + torch.arange(size)).flatten())
    return gathered.reshape(rows.shape[0], -1, size * rows.shape[2])


def frames_of(audio: Tensor, window: int, hop: int) -> Tensor:
    """(batch, samples) -> (batch, frames, window). Runs of samples are gathered, since single ones are slow."""
    run = math.gcd(window, hop)
    runs = audio.shape[1] // run
    return windows_of(audio[:, : runs * run].reshape(audio.shape[0], runs, run), window // run, hop // run)


class MelByMatmul(nn.Module):
    """`MelEnergies` without an FFT, which runtimes have only slowly or not at all."""

    basis: Tensor
    filters: Tensor

    def __init__(self, original: MelEnergies) -> None:
        super().__init__()
        self.window = original.window
        self.hop = original.hop
        self.bins = original.bins
        spectra = torch.fft.rfft(original.shape_frames(torch.eye(self.window, dtype=torch.float64)))
        filters = mel_filters(self.bins, original.fft_size, torch.device("cpu"))
        used = filters.any(1)
        self.register_buffer("basis", torch.cat([spectra.real[:, used], spectra.imag[:, used]], 1).float())
        self.register_buffer("filters", torch.cat([filters[used], filters[used]]))

    def forward(self, audio: Tensor) -> Tensor:
        parts = frames_of(audio, self.window, self.hop) @ self.basis
        return (parts * parts) @ self.filters


class AdditiveAttention(Attention):
    """Attention with an additive mask, for a runtime that has a kernel for attention.

    With a boolean mask, the exporter would add two passes over every attention map, for rows that have no valid frame.
    """

    def _attend(
        self, query: Tensor, key: Tensor, value: Tensor, mask: Tensor | None, explicit: bool
    ) -> tuple[Tensor, Tensor | None]:
        added = None if mask is None else torch.zeros_like(mask, dtype=query.dtype).masked_fill(~mask, -math.inf)
        return super()._attend(query, key, value, added, explicit)
