"""The conv front end, time-major: activations are (batch, frames, channels) throughout."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from transformers.activations import ACT2FN

from .compact_matmul import is_eager_cpu, matmul, takes_onednn
from .compact_plan import Units, normalize_kept, project_from, take_columns, take_rows

# First-layer values in one piece of audio on a CPU: few enough to stay in its last-level cache.
PIECE_VALUES = 2_000_000
MIN_PIECE_FRAMES = 48


def frame_geometry(config: Any) -> tuple[int, int]:
    """The samples that one output frame sees, and the samples between two frames."""
    window, hop = 1, 1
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


class StridedConvByMatmul(torch.autograd.Function):
    """`conv_time_major` without padding or groups, for training on a CPU, where the stock backward is slow.

    Time-major, `stride` adjacent taps of all windows form one matrix that is a view of the input.
    """

    @staticmethod
    def taps(clip: Tensor, kernel: int, stride: int) -> list[Tensor]:
        """(frames, in) -> views (fewer frames, taps * in) that together cover each window."""
        windows = clip.flatten().unfold(0, kernel * clip.shape[1], stride * clip.shape[1])
        return list(windows.split(stride * clip.shape[1], 1))

    @staticmethod
    def forward(ctx: Any, inputs: Tensor, weight: Tensor, stride: int) -> Tensor:
        ctx.save_for_backward(inputs, weight)
        ctx.stride = stride
        return conv_time_major(inputs, weight, None, stride)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None]:
        inputs, weight = ctx.saved_tensors
        (outputs, channels, kernel), taps = weight.shape, StridedConvByMatmul.taps
        matrix, inputs = weight.transpose(1, 2).flatten(1), inputs.contiguous()
        to_inputs, to_matrix = torch.zeros_like(inputs), matrix.new_zeros(matrix.shape)
        parts, to_parts = (whole.split(ctx.stride * channels, 1) for whole in (matrix, to_matrix))
        for clip, to_clip, rows in zip(inputs, to_inputs, gradient.contiguous()):
            views = zip(taps(clip, kernel, ctx.stride), taps(to_clip, kernel, ctx.stride), parts, to_parts)
            for view, to_view, part, to_part in views:
                to_view.addmm_(rows, part)
                to_part.addmm_(rows.t(), view)
        return to_inputs, to_matrix.view(outputs, kernel, channels).transpose(1, 2), None


def _valid_mean(values: Tensor, valid: Tensor | None) -> Tensor:
    """(batch, frames, n) -> (batch, 1, n), over the frames where `valid` (batch, frames, 1) is 1."""
    if valid is None:
        return values.mean(1, keepdim=True)
    return (values * valid).sum(1, keepdim=True) / valid.sum(1, keepdim=True)


class ConvLayer(nn.Module):
    def __init__(self, config: Any, position: int) -> None:
        super().__init__()
        channels = config.conv_dim[position]
        self.kernel, self.stride = config.conv_kernel[position], config.conv_stride[position]
        inputs = config.conv_dim[position - 1] if position else 1
        self.conv = nn.Conv1d(inputs, channels, self.kernel, self.stride, bias=config.conv_bias)
        self.layer_norm: nn.LayerNorm | nn.GroupNorm | None = None
        if config.feat_extract_norm == "layer":
            self.layer_norm = nn.LayerNorm(channels)
        elif position == 0:
            self.layer_norm = nn.GroupNorm(channels, channels)
        self.activation = ACT2FN[config.feat_extract_activation]

    def convolve(self, inputs: Tensor, reads: Units | None = None, writes: Units | None = None) -> Tensor:
        """(batch, frames, in) -> (batch, fewer frames, out), before the norm."""
        if type(self.conv) is not nn.Conv1d:  # wrapped by LoRA or a quantiser
            return self.conv(inputs.transpose(1, 2)).transpose(1, 2)
        weight = take_columns(take_rows(self.conv.weight, writes), reads)
        bias = None if self.conv.bias is None else take_rows(self.conv.bias, writes)
        if self.conv.in_channels == 1:
            return F.linear(inputs[..., 0].unfold(1, self.kernel, self.stride).contiguous(), weight[:, 0], bias)
        if takes_onednn(inputs, weight, bias):  # its convolution is slower than its matmul at these widths
            channels = inputs.shape[2]
            windows = inputs.flatten(1).unfold(1, self.kernel * channels, self.stride * channels)
            return matmul(windows, weight.transpose(1, 2).flatten(1), bias)
        eager_cpu = is_eager_cpu(inputs)
        if eager_cpu and inputs.requires_grad and inputs.dtype == weight.dtype and not torch.is_autocast_enabled("cpu"):
            outputs = StridedConvByMatmul.apply(inputs, weight, self.stride)
            return outputs if bias is None else outputs + bias
        return conv_time_major(inputs, weight, bias, self.stride)

    def forward(
        self, inputs: Tensor, reads: Units | None = None, writes: Units | None = None, lengths: Tensor | None = None
    ) -> Tensor:
        outputs = self.convolve(inputs, reads, writes)
        norm = self.layer_norm
        if isinstance(norm, nn.LayerNorm):
            outputs = normalize_kept(norm, outputs, writes)
        elif norm is not None:
            valid = self._valid_frames(lengths, outputs.shape[1], torch.float32)
            centred = outputs.float() - _valid_mean(outputs.float(), valid)
            gain = take_rows(norm.weight, writes) * torch.rsqrt(_valid_mean(centred * centred, valid) + norm.eps)
            outputs = (centred * gain + take_rows(norm.bias, writes)).to(outputs.dtype)
        return self.activation(outputs)

    def fold_group_norm(self, audio: Tensor, lengths: Tensor | None, writes: Units | None) -> Tensor:
        """Convolution and group norm as one matrix a clip: (batch, samples) -> (batch, kernel + 1, out).

        A channel is linear in its window, so its mean and variance follow from the windows' covariance.
        The last row is the bias.
        """
        norm = self.layer_norm
        assert norm is not None
        # A high-pass filter's variance is a small difference of large terms, which fp32 would lose.
        exact = torch.float32 if audio.device.type == "mps" else torch.float64
        with torch.autocast(audio.device.type, enabled=False):
            windows = audio.to(exact).unfold(1, self.kernel, self.stride)
            valid = self._valid_frames(lengths, windows.shape[1], exact)
            mean = _valid_mean(windows, valid)
            centred = windows - mean if valid is None else (windows - mean) * valid
            count = windows.shape[1] if valid is None else valid.sum(1, keepdim=True)
            covariance = centred.transpose(1, 2) @ centred / count
            filters = take_rows(self.conv.weight, writes)[:, 0].to(exact).t()
            variance = (covariance @ filters * filters).sum(1, keepdim=True)
            weight = filters * (take_rows(norm.weight, writes) * torch.rsqrt(variance + norm.eps))
            bias = take_rows(norm.bias, writes) - mean @ weight
            return torch.cat([weight, bias], 1).to(self.conv.weight.dtype)

    def apply_folded(self, audio: Tensor, folded: Tensor) -> Tensor:
        """(batch, samples) -> (batch, frames, out), given the result of `fold_group_norm`."""
        windows = F.pad(audio.unfold(1, self.kernel, self.stride), (0, 1), value=1.0)
        return self.activation(windows @ folded)

    def _valid_frames(self, lengths: Tensor | None, frames: int, dtype: torch.dtype) -> Tensor | None:
        if lengths is None:
            return None
        ends = torch.arange(frames, device=lengths.device) * self.stride + self.kernel
        return (ends <= lengths[:, None]).unsqueeze(-1).to(dtype)


class FrontEnd(nn.Module):
    """What the stock task heads expect of a `feature_extractor`."""

    gradient_checkpointing = False

    def _freeze_parameters(self) -> None:
        self.requires_grad_(False)


class ConvFrontEnd(FrontEnd):
    scale: Tensor | None

    def __init__(self, config: Any) -> None:
        super().__init__()
        self.conv_layers: Any = nn.ModuleList(ConvLayer(config, i) for i in range(len(config.conv_dim)))
        self.window, self.hop = frame_geometry(config)
        self.values_per_frame = config.conv_dim[0] * self.hop // config.conv_stride[0]
        self.register_buffer("scale", torch.ones(config.conv_dim[-1]) if config.front_end_scale else None)

    def forward(
        self, audio: Tensor, lengths: Tensor | None = None, plan: Sequence[Units | None] | None = None
    ) -> Tensor:
        """(batch, samples) -> (batch, frames, channels). `lengths` (batch,) counts the real samples."""
        kept = plan or [None] * len(self.conv_layers)
        first, folded = self.conv_layers[0], None
        if isinstance(first.layer_norm, nn.GroupNorm):
            if type(first.conv) is not nn.Conv1d:
                return self._upper_layers(first(audio.unsqueeze(-1), None, kept[0], lengths), kept)
            folded = first.fold_group_norm(audio, lengths, kept[0])
        if not is_eager_cpu(audio):
            return self._piece(audio, folded, kept)
        return self._in_pieces(audio, folded, kept)

    def _in_pieces(self, audio: Tensor, folded: Tensor | None, kept: Sequence[Units | None]) -> Tensor:
        frames = (audio.shape[1] - self.window) // self.hop + 1
        room = max(MIN_PIECE_FRAMES, PIECE_VALUES // self.values_per_frame)
        pieces = -(-frames // room)
        span, clips = -(-frames // pieces), max(1, room // frames)
        rows = []
        for clip in range(0, len(audio), clips):
            chosen = slice(clip, clip + clips)
            matrix = None if folded is None else folded[chosen]
            starts = range(0, frames * self.hop, span * self.hop)
            parts = [audio[chosen, start : start + (span - 1) * self.hop + self.window] for start in starts]
            rows.append(torch.cat([self._piece(part, matrix, kept) for part in parts], 1))
        return torch.cat(rows)

    def _piece(self, audio: Tensor, folded: Tensor | None, kept: Sequence[Units | None]) -> Tensor:
        first = self.conv_layers[0]
        hidden = first(audio.unsqueeze(-1), None, kept[0]) if folded is None else first.apply_folded(audio, folded)
        return self._upper_layers(hidden, kept)

    def _upper_layers(self, hidden: Tensor, kept: Sequence[Units | None]) -> Tensor:
        for position in range(1, len(self.conv_layers)):
            hidden = self.conv_layers[position](hidden, kept[position - 1], kept[position])
        return hidden if self.scale is None else hidden * take_rows(self.scale, kept[-1]).to(hidden.dtype)


class FeatureProjection(nn.Module):
    def __init__(self, config: Any) -> None:
        super().__init__()
        channels = config.conv_dim[-1]
        normed = getattr(config, "feat_proj_layer_norm", True)
        self.layer_norm = nn.LayerNorm(channels, eps=config.layer_norm_eps) if normed else None
        self.projection = nn.Linear(channels, config.hidden_size)
        self.dropout = nn.Dropout(config.feat_proj_dropout)

    def forward(self, features: Tensor, units: Units | None = None) -> tuple[Tensor, Tensor]:
        """(batch, frames, channels) -> projected (batch, frames, hidden), and the normalised input."""
        if self.layer_norm is not None:
            features = normalize_kept(self.layer_norm, features, units)
        # The last conv layer's gate acts here, after the norm, where it can be folded into a weight.
        return self.dropout(project_from(self.projection, features, units)), features
