"""The conv front end. Modules take and give the stock (batch, channels, frames); in memory, channels come last."""

from __future__ import annotations

from collections.abc import Callable
from typing import Optional, cast

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from transformers.activations import ACT2FN

from .compact_calls import Part, any_watched, is_eager_cpu, is_plain
from .compact_matmul import call_linear, matmul, takes_onednn
from .configuration_compact import CompactConfig

# First-layer values in one piece of audio on a CPU: few enough to stay in its last-level cache.
PIECE_VALUES = 2_000_000
MIN_PIECE_FRAMES = 48
FP16_PEAK = 256.0
StridedConv = Callable[[Tensor, Tensor, Optional[Tensor], int], Tensor]  # noqa: UP045 - evaluated on Python 3.9


def frame_geometry(config: CompactConfig) -> tuple[int, int]:
    """The samples that one output frame sees, and the samples between two frames."""
    window = 1
    hop = 1
    for kernel, stride in zip(config.conv_kernel, config.conv_stride):
        window += (kernel - 1) * hop
        hop *= stride
    return window, hop


def conv_time_major(
    inputs: Tensor, weight: Tensor, bias: Tensor | None, stride: int = 1, padding: int = 0, groups: int = 1
) -> Tensor:
    """conv1d from (batch, frames, in) to (batch, frames, out), on channels-last views of the same memory."""
    image = inputs.unsqueeze(1).permute(0, 3, 1, 2)
    return F.conv2d(image, weight.unsqueeze(2), bias, (1, stride), (0, padding), 1, groups).squeeze(2).transpose(1, 2)


def valid_mean(values: Tensor, valid: Tensor | None) -> Tensor:
    """(batch, frames, n) -> (batch, 1, n), over the frames where `valid` (batch, frames, 1) is 1."""
    if valid is None:
        return values.mean(1, keepdim=True)
    return (values * valid).mean(1, keepdim=True) / valid.mean(1, keepdim=True)  # sums would overflow in fp16


class ClipNorm(Part, nn.GroupNorm):
    """The stock group norm, with a group for each channel, that can leave padding out of its statistics."""

    def forward(self, input: Tensor, valid: Tensor | None = None) -> Tensor:
        """(batch, channels, frames) -> the same shape. `valid` is (batch, frames, 1)."""
        if valid is None and input.shape[2] > 1:
            return F.group_norm(input, input.shape[1], self.weight, self.bias, self.eps)
        values = input.transpose(1, 2).float()
        centred = values - valid_mean(values, valid)
        gain = self.weight * torch.rsqrt(valid_mean(centred * centred, valid) + self.eps)
        return (centred * gain + self.bias).to(input.dtype).transpose(1, 2)


class ConvLayer(Part):
    """One layer of the conv front end, with its norm and its activation.

    Attributes:
        strided_conv: Computes the convolution. Training code may put one with a faster backward pass here.
    """

    def __init__(self, config: CompactConfig, position: int) -> None:
        super().__init__()
        self.in_conv_dim = config.conv_dim[position - 1] if position else 1
        self.out_conv_dim = channels = config.conv_dim[position]
        self.kernel = config.conv_kernel[position]
        self.stride = config.conv_stride[position]
        self.conv = nn.Conv1d(self.in_conv_dim, channels, self.kernel, self.stride, bias=config.conv_bias)
        self.layer_norm: nn.LayerNorm | ClipNorm | None = None
        self.norms_clips = config.feat_extract_norm == "group" and position == 0
        if config.feat_extract_norm == "layer":
            self.layer_norm = nn.LayerNorm(channels)
        elif self.norms_clips:
            self.layer_norm = ClipNorm(channels, channels)
        self.activation = ACT2FN[config.feat_extract_activation]
        self.strided_conv: StridedConv = conv_time_major

    def convolve(self, inputs: Tensor) -> Tensor:
        """(batch, frames, in) -> (batch, fewer frames, out), before the norm."""
        if not is_plain(self.conv, nn.Conv1d):
            return self.conv(inputs.transpose(1, 2)).transpose(1, 2)
        weight = self.conv.weight
        bias = self.conv.bias
        channels = inputs.shape[2]
        if self.in_conv_dim == 1:
            return F.linear(inputs[..., 0].unfold(1, self.kernel, self.stride).contiguous(), weight[:, 0], bias)
        if takes_onednn(inputs, weight, bias):  # its convolution is slower than its matmul at these widths
            windows = inputs.flatten(1).unfold(1, self.kernel * channels, self.stride * channels)
            return matmul(windows, weight.transpose(1, 2).flatten(1), bias)
        return self.strided_conv(inputs, weight, bias, self.stride)

    def forward(self, hidden_states: Tensor, lengths: Tensor | None = None) -> Tensor:
        """(batch, in, frames) -> (batch, out, fewer frames). `lengths` (batch,) counts the real samples."""
        outputs = self.convolve(hidden_states.transpose(1, 2))
        if self.layer_norm is None:
            return self.activation(outputs.transpose(1, 2))
        if not self.norms_clips:
            return self.activation(self.layer_norm(outputs).transpose(1, 2))
        if lengths is None:
            return self.activation(self.layer_norm(outputs.transpose(1, 2)))
        valid = self.valid_frames(lengths, outputs.shape[1], torch.float32)
        return self.activation(self.layer_norm(outputs.transpose(1, 2), valid=valid))

    def fold_group_norm(self, audio: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Convolution and group norm as one matrix a clip: (batch, samples) -> (batch, kernel + 1, out).

        A channel is linear in its window, so its mean and variance follow from the windows' covariance.
        The last row is the bias.
        """
        norm = self.layer_norm
        assert norm is not None
        # A high-pass filter's variance is a small difference of large terms, which fp32 would lose.
        exact = torch.float64
        with torch.autocast(audio.device.type, enabled=False):
            windows = audio.to(exact).unfold(1, self.kernel, self.stride)
            valid = self.valid_frames(lengths, windows.shape[1], exact)
            mean = valid_mean(windows, valid)
            centred = windows - mean if valid is None else (windows - mean) * valid
            count = windows.shape[1] if valid is None else valid.sum(1, keepdim=True)
            covariance = centred.transpose(1, 2) @ centred / count
            filters = self.conv.weight[:, 0].to(exact).t()
            variance = (covariance @ filters * filters).sum(1, keepdim=True)
            weight = filters * (norm.weight * torch.rsqrt(variance + norm.eps))
            return torch.cat([weight, norm.bias - mean @ weight], 1).to(audio.dtype)

    def apply_folded(self, audio: Tensor, folded: Tensor) -> Tensor:
        """(batch, samples) -> (batch, out, frames), given the result of `fold_group_norm`."""
        windows = F.pad(audio.unfold(1, self.kernel, self.stride), (0, 1), value=1.0)
        return self.activation(windows @ folded).transpose(1, 2)

    def valid_frames(self, lengths: Tensor | None, frames: int, dtype: torch.dtype) -> Tensor | None:
        if lengths is None:
            return None
        ends = torch.arange(frames, device=lengths.device) * self.stride + self.kernel
        return (ends <= lengths[:, None]).unsqueeze(-1).to(dtype)


class FrontEnd(Part):
    """What the stock task heads expect of a `feature_extractor`."""

    gradient_checkpointing = False

    def _freeze_parameters(self) -> None:
        self.requires_grad_(False)


class ConvFrontEnd(FrontEnd):
    scale: Tensor | None

    def __init__(self, config: CompactConfig) -> None:
        super().__init__()
        layers = [ConvLayer(config, position) for position in range(len(config.conv_dim))]
        self.conv_layers = cast("list[ConvLayer]", nn.ModuleList(layers))
        self.window, self.hop = frame_geometry(config)
        self.values_per_frame = config.conv_dim[0] * self.hop // config.conv_stride[0]
        self.register_buffer("scale", torch.ones(config.conv_dim[-1]) if config.front_end_scale else None)

    def forward(self, input_values: Tensor, lengths: Tensor | None = None) -> Tensor:
        """(batch, samples) -> (batch, channels, frames). `lengths` (batch,) counts the real samples."""
        first = self.conv_layers[0]
        dtype = next((p.dtype for p in self.parameters() if p.is_floating_point()), input_values.dtype)
        audio = _within_range(input_values, dtype).to(dtype)
        if audio.device.type != "cpu" or not self._is_plain():  # folding needs fp64, which accelerators run slowly
            hidden = first(audio[:, None]) if lengths is None else first(audio[:, None], lengths=lengths)
            return self._upper_layers(hidden)
        folded = first.fold_group_norm(audio, lengths) if first.norms_clips else None
        return self._in_pieces(audio, folded) if is_eager_cpu(audio) else self._piece(audio, folded)

    def _is_plain(self) -> bool:
        """Whether nobody would notice the first norm being folded, and the layers running once for each piece."""
        for layer in self.conv_layers:
            if not is_plain(layer, ConvLayer) or not is_plain(layer.conv, nn.Conv1d) or any_watched(layer):
                return False
        return not self.conv_layers[0].norms_clips or isinstance(self.conv_layers[0].layer_norm, ClipNorm)

    def _in_pieces(self, audio: Tensor, folded: Tensor | None) -> Tensor:
        frames = (audio.shape[1] - self.window) // self.hop + 1
        room = max(MIN_PIECE_FRAMES, PIECE_VALUES // self.values_per_frame)
        pieces = -(-frames // room)
        span = -(-frames // pieces)
        clips = max(1, room // frames)
        rows = []
        for clip in range(0, len(audio), clips):
            chosen = slice(clip, clip + clips)
            matrix = None if folded is None else folded[chosen]
            starts = range(0, frames * self.hop, span * self.hop)
            parts = [audio[chosen, start : start + (span - 1) * self.hop + self.window] for start in starts]
            rows.append(torch.cat([self._piece(part, matrix).transpose(1, 2) for part in parts], 1))
        return torch.cat(rows).transpose(1, 2)

    def _piece(self, audio: Tensor, folded: Tensor | None) -> Tensor:
        first = self.conv_layers[0]
        return self._upper_layers(first(audio[:, None]) if folded is None else first.apply_folded(audio, folded))

    def _upper_layers(self, hidden: Tensor) -> Tensor:
        for position in range(1, len(self.conv_layers)):
            hidden = self.conv_layers[position](hidden)
        return hidden if self.scale is None else hidden * self.scale[:, None].to(hidden.dtype)


def _within_range(audio: Tensor, dtype: torch.dtype) -> Tensor:
    """In fp16, turn down a clip whose sums would overflow. The first norm cancels the level of so loud a clip."""
    device = audio.device.type
    if torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device):
        dtype = torch.get_autocast_dtype(device)
    if dtype != torch.float16:
        return audio
    return audio / (audio.abs().amax(1, keepdim=True) / FP16_PEAK).clamp(min=1.0)


class FeatureProjection(Part):
    def __init__(self, config: CompactConfig) -> None:
        super().__init__()
        channels = config.conv_dim[-1]
        self.returns_input = config.family != "Hubert"
        self.layer_norm = nn.LayerNorm(channels, eps=config.layer_norm_eps) if config.has_projection_norm else None
        self.projection = nn.Linear(channels, config.stream_width)
        self.dropout = nn.Dropout(config.feat_proj_dropout)

    def forward(self, hidden_states: Tensor, with_input: bool = False) -> Tensor | tuple[Tensor, Tensor]:
        """(batch, frames, channels) -> (batch, frames, width); outside HuBERT, or on request, also its normed input."""
        normed = hidden_states if self.layer_norm is None else self.layer_norm(hidden_states)
        projected = self.dropout(call_linear(self.projection, normed))
        return (projected, normed) if with_input or self.returns_input else projected
