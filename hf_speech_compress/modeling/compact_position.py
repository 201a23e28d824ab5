"""The positional convolution: direct, or by FFT where that is faster."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from transformers.activations import ACT2FN

from .compact_front_end import conv_time_major
from .compact_matmul import is_eager_cpu

MIN_FFT_KERNEL = 64
MIN_FFT_TRAINING_FRAMES = 400  # below this, transforming the weights each step costs more than it saves
MIN_BF16_GROUP = 16  # narrower groups give wrong values, silently, in bf16 on CPUs with AMX


def weight_spectrum(weight: Tensor, groups: int) -> Tensor:
    """(hidden, group width, kernel) -> complex (kernel + 1, groups, in, out), for blocks of 2 * kernel frames."""
    spectrum = torch.fft.rfft(weight.float().flip(-1), n=2 * weight.shape[-1])
    return spectrum.unflatten(0, (groups, -1)).permute(3, 0, 2, 1).contiguous()


def conv_by_fft(inputs: Tensor, spectrum: Tensor) -> Tensor:
    """Same-length grouped convolution of (batch, frames, hidden) by overlap-save, in fp32."""
    kernel, groups = len(spectrum) - 1, spectrum.shape[1]
    batch, frames, hidden = inputs.shape
    step = kernel + 1
    blocks = -(-frames // step)
    padded = F.pad(inputs.float(), (0, 0, kernel // 2, blocks * step + kernel - 1 - kernel // 2 - frames))
    signal = torch.fft.rfft(padded.unfold(1, 2 * kernel, step))
    signal = signal.reshape(batch * blocks, groups, -1, kernel + 1).permute(3, 1, 0, 2).contiguous()
    product = (signal @ spectrum).permute(2, 1, 3, 0).reshape(batch, blocks, hidden, kernel + 1)
    outputs = torch.fft.irfft(product, n=2 * kernel)[..., kernel - 1 :]
    return outputs.transpose(2, 3).reshape(batch, -1, hidden)[:, :frames]


class PositionalConv(nn.Module):
    def __init__(self, config: Any) -> None:
        super().__init__()
        hidden = config.hidden_size
        self.kernel, self.groups = config.num_conv_pos_embeddings, config.num_conv_pos_embedding_groups
        self.conv: Any = nn.Conv1d(hidden, hidden, self.kernel, padding=self.kernel // 2, groups=self.groups)
        self.batch_norm = nn.BatchNorm1d(hidden) if getattr(config, "conv_pos_batch_norm", False) else None
        if self.batch_norm is None:
            self.conv = nn.utils.parametrizations.weight_norm(self.conv, name="weight", dim=2)
        self.activation = ACT2FN[config.feat_extract_activation]
        self._spectrum: tuple[Any, Tensor] | None = None

    def forward(self, hidden: Tensor, valid: Tensor | None = None) -> Tensor:
        """(batch, frames, hidden) -> the same shape. `valid` is (batch, frames), False on padding."""
        if self.batch_norm is not None:
            hidden = self.batch_norm(hidden.flatten(0, 1)).view_as(hidden)
        if valid is not None:
            hidden = hidden.masked_fill(~valid.unsqueeze(-1), 0.0)
        if hidden.device.type == "cpu" and (self._by_fft(hidden) or hidden.shape[-1] // self.groups < MIN_BF16_GROUP):
            with torch.autocast("cpu", enabled=False):
                return self.activation(self._convolve(hidden, torch.float32)).to(hidden.dtype)
        return self.activation(self._convolve(hidden, hidden.dtype))

    def _convolve(self, hidden: Tensor, dtype: torch.dtype) -> Tensor:
        if not isinstance(self.conv, nn.Conv1d):  # wrapped by LoRA or a quantiser
            inputs = hidden.transpose(1, 2).to(next(self.conv.parameters()).dtype)
            return self.conv(inputs).transpose(1, 2)[:, : hidden.shape[1]]
        bias: Any = self.conv.bias
        if self._by_fft(hidden):
            return conv_by_fft(hidden, self._current_spectrum()) + bias
        weight = self.conv.weight.to(dtype)
        outputs = conv_time_major(hidden.to(dtype), weight, bias.to(dtype), 1, self.kernel // 2, self.groups)
        return outputs if self.kernel % 2 else outputs[:, :-1]

    def _by_fft(self, hidden: Tensor) -> bool:
        if not is_eager_cpu(hidden) or self.kernel < MIN_FFT_KERNEL or hidden.dtype == torch.float64:
            return False
        return not self._learns() or hidden.shape[0] * hidden.shape[1] >= MIN_FFT_TRAINING_FRAMES

    def _learns(self) -> bool:
        return torch.is_grad_enabled() and any(p.requires_grad for p in self.conv.parameters())

    def _current_spectrum(self) -> Tensor:
        if self._learns():
            self._spectrum = None
            return weight_spectrum(self.conv.weight, self.groups)
        # Writes through `.data` (PEFT's merge, some optimisers) leave no version mark, so look at the values too.
        key = [
            (p.data_ptr(), p.dtype, 0 if p.is_inference() else p._version, _checksum(p)) for p in self.conv.parameters()
        ]
        cached = self._spectrum
        if cached is None or cached[0] != key:
            with torch.inference_mode(False), torch.no_grad():
                cached = self._spectrum = (key, weight_spectrum(self.conv.weight, self.groups))
        return cached[1]


def _checksum(parameter: Tensor) -> int:
    bits = parameter.detach().contiguous().view(torch.int32 if parameter.element_size() == 4 else torch.int16)
    return int(bits.sum(dtype=bits.dtype))
