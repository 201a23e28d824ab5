"""The positional convolution: direct, or by FFT where that is faster."""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from transformers.activations import ACT2FN
from transformers.models.wav2vec2.modeling_wav2vec2 import Wav2Vec2SamePadLayer

from .compact_calls import Part, any_watched, is_eager_cpu, is_plain
from .compact_front_end import conv_time_major
from .configuration_compact import CompactConfig

MIN_FFT_KERNEL = 64
VECTOR_CHANNELS = 8  # direct convolution is slow on groups that are no multiple of this, so FFT pays at half the kernel
MIN_FFT_TRAINING_FRAMES = 400  # below this, transforming the weights each step costs more than it saves
MIN_BF16_GROUP = 16  # narrower groups give wrong values, silently, in bf16 on CPUs with AMX


def weight_spectrum(weight: Tensor, groups: int) -> Tensor:
    """(hidden, group width, kernel) -> complex (kernel + 1, groups, in, out), for blocks of 2 * kernel frames."""
    spectrum = torch.fft.rfft(weight.float().flip(-1), n=2 * weight.shape[-1])
    return spectrum.unflatten(0, (groups, -1)).permute(3, 0, 2, 1).contiguous()


def conv_by_fft(inputs: Tensor, spectrum: Tensor) -> Tensor:
    """Same-length grouped convolution of (batch, frames, hidden) by overlap-save, in fp32."""
    kernel = len(spectrum) - 1
    groups = spectrum.shape[1]
    batch, frames, hidden = inputs.shape
    step = kernel + 1
    blocks = -(-frames // step)
    padded = F.pad(inputs.float(), (0, 0, kernel // 2, blocks * step + kernel - 1 - kernel // 2 - frames))
    signal = torch.fft.rfft(padded.unfold(1, 2 * kernel, step))
    signal = signal.reshape(batch * blocks, groups, -1, kernel + 1).permute(3, 1, 0, 2).contiguous()
    product = (signal @ spectrum).permute(2, 1, 3, 0).reshape(batch, blocks, hidden, kernel + 1)
    outputs = torch.fft.irfft(product, n=2 * kernel)[..., kernel - 1 :]
    return outputs.transpose(2, 3).reshape(batch, -1, hidden)[:, :frames]


class PositionalConv(Part):
    def __init__(self, config: CompactConfig) -> None:
        super().__init__()
        width = config.stream_width
        self.kernel = config.num_conv_pos_embeddings
        self.groups = config.num_conv_pos_embedding_groups
        self.conv = nn.Conv1d(width, width, self.kernel, padding=self.kernel // 2, groups=self.groups)
        self.batch_norm = nn.BatchNorm1d(width) if getattr(config, "conv_pos_batch_norm", False) else None
        if self.batch_norm is None:
            self.conv = nn.utils.parametrizations.weight_norm(self.conv, name="weight", dim=2)
        self.padding = Wav2Vec2SamePadLayer(self.kernel)
        self.activation = ACT2FN[config.feat_extract_activation]
        self._cached: tuple[object, Tensor] | None = None

    def forward(self, hidden_states: Tensor, valid: Tensor | None = None) -> Tensor:
        """(batch, frames, width) -> the same shape. `valid` is (batch, frames), False on padding."""
        hidden = hidden_states
        if self.batch_norm is not None:
            hidden = self.batch_norm(hidden.transpose(1, 2)).transpose(1, 2)
        if valid is not None:
            hidden = hidden.masked_fill(~valid.unsqueeze(-1), 0.0)
        watched = any_watched(self.conv) or any_watched(self.padding) or any_watched(self.activation)
        if watched or type(self.conv).forward is not nn.Conv1d.forward:
            inputs = hidden.transpose(1, 2).to(next(self.conv.parameters()).dtype)
            return self.activation(self.padding(self.conv(inputs))).transpose(1, 2)
        if hidden.device.type == "cpu" and (self._by_fft(hidden) or hidden.shape[-1] // self.groups < MIN_BF16_GROUP):
            with torch.autocast("cpu", enabled=False):
                exact = torch.promote_types(hidden.dtype, torch.float32)
                return self.activation(self._convolve(hidden, exact)).to(hidden.dtype)
        return self.activation(self._convolve(hidden, hidden.dtype))

    def _convolve(self, hidden: Tensor, dtype: torch.dtype) -> Tensor:
        bias = self.conv.bias
        assert bias is not None
        if self._by_fft(hidden):
            return conv_by_fft(hidden, self._prepared(None)) + bias
        weight = self._prepared(dtype) if is_eager_cpu(hidden) else self.conv.weight.to(dtype)
        outputs = conv_time_major(hidden.to(dtype), weight, bias.to(dtype), 1, self.kernel // 2, self.groups)
        return outputs if self.kernel % 2 else outputs[:, :-1]

    def _by_fft(self, hidden: Tensor) -> bool:
        is_ragged = self.conv.in_channels // self.groups % VECTOR_CHANNELS > 0
        least = MIN_FFT_KERNEL // 2 if is_ragged else MIN_FFT_KERNEL
        if not is_eager_cpu(hidden) or self.kernel < least or hidden.dtype == torch.float64:
            return False
        return self._can_cache() or hidden.shape[0] * hidden.shape[1] >= MIN_FFT_TRAINING_FRAMES

    def _can_cache(self) -> bool:
        """Not while gradients are taken, and not on the stand-ins that `torch.func` puts in place of the weights."""
        return not torch.is_grad_enabled() and all(type(p) is nn.Parameter for p in self.conv.parameters())

    def _prepare(self, dtype: torch.dtype | None) -> Tensor:
        """The weight with its channels last in memory; without a dtype, its spectrum."""
        weight = self.conv.weight
        if dtype is None:
            return weight_spectrum(weight, self.groups)
        return weight.to(dtype).transpose(1, 2).contiguous().transpose(1, 2)

    def _prepared(self, dtype: torch.dtype | None) -> Tensor:
        """`_prepare`, cached for inference: in a small model, the weight norm costs more than the convolution."""
        if not self._can_cache():
            self._cached = None
            return self._prepare(dtype)
        # Writes through `.data` (PEFT's merge, some optimisers) leave no version mark, so look at the values too.
        marks = [
            (p.data_ptr(), p.dtype, 0 if p.is_inference() else getattr(p, "_version", 0), _checksum(p))
            for p in self.conv.parameters()
        ]
        cached = self._cached
        if cached is None or cached[0] != (dtype, marks):
            with torch.inference_mode(False), torch.no_grad():
                cached = self._cached = ((dtype, marks), self._prepare(dtype))
        return cached[1]


def _checksum(parameter: Tensor) -> int:
    bits = parameter.detach().contiguous().view(torch.int32 if parameter.element_size() >= 4 else torch.int16)
    return int(bits.sum(dtype=bits.dtype))


class PositionLayer(Part):
    def __init__(self, config: CompactConfig) -> None:
        super().__init__()
        width = config.stream_width
        kernel = config.conv_pos_kernel_size
        self.conv = nn.Conv1d(width, width, kernel, padding=kernel // 2, groups=config.num_conv_pos_embedding_groups)
        self.layer_norm = nn.LayerNorm(width, elementwise_affine=False)
        self.activation = ACT2FN[config.feat_extract_activation]

    def forward(self, hidden_states: Tensor) -> Tensor:
        """(batch, width, frames) -> the same shape."""
        is_narrow = self.conv.in_channels // self.conv.groups < MIN_BF16_GROUP
        if hidden_states.device.type == "cpu" and is_narrow and is_plain(self.conv, nn.Conv1d):
            assert self.conv.bias is not None
            with torch.autocast("cpu", enabled=False):
                inputs = (hidden_states.float(), self.conv.weight.float(), self.conv.bias.float())
                sums = F.conv1d(*inputs, 1, self.conv.padding, 1, self.conv.groups).to(hidden_states.dtype)
        else:
            sums = self.conv(hidden_states)
        sums = sums if self.conv.kernel_size[0] % 2 else sums[..., :-1]
        return self.activation(self.layer_norm(sums.transpose(1, 2))).transpose(1, 2)


class StackedPositions(Part):
    """data2vec's positions: several short convolutions, each with a norm."""

    def __init__(self, config: CompactConfig) -> None:
        super().__init__()
        self.layers = nn.ModuleList(PositionLayer(config) for _ in range(config.num_conv_pos_embeddings))

    def forward(self, hidden_states: Tensor, valid: Tensor | None = None) -> Tensor:
        """(batch, frames, width) -> the same shape. `valid` is (batch, frames), False on padding."""
        hidden = hidden_states.transpose(1, 2)
        for layer in self.layers:
            hidden = layer(hidden if valid is None else hidden.masked_fill(~valid.unsqueeze(1), 0.0))
        return hidden.transpose(1, 2)
