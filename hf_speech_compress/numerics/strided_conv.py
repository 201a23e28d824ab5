"""A faster backward pass for the conv front end on a CPU, where the stock one is slow."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from ..modeling.compact_calls import is_eager_cpu
from ..modeling.compact_front_end import ConvLayer, conv_time_major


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
        outputs, channels, kernel = weight.shape
        taps = StridedConvByMatmul.taps
        matrix = weight.transpose(1, 2).flatten(1)
        inputs = inputs.contiguous()
        to_inputs = torch.zeros_like(inputs)
        to_matrix = matrix.new_zeros(matrix.shape)
        parts, to_parts = (whole.split(ctx.stride * channels, 1) for whole in (matrix, to_matrix))
        for clip, to_clip, rows in zip(inputs, to_inputs, gradient.contiguous()):
            views = zip(taps(clip, kernel, ctx.stride), taps(to_clip, kernel, ctx.stride), parts, to_parts)
            for view, to_view, part, to_part in views:
                to_view.addmm_(rows, part)
                to_part.addmm_(rows.t(), view)
        return to_inputs, to_matrix.view(outputs, kernel, channels).transpose(1, 2), None


def _convolve(inputs: Tensor, weight: Tensor, bias: Tensor | None, stride: int) -> Tensor:
    same_dtype = inputs.dtype == weight.dtype and not torch.is_autocast_enabled("cpu")
    if not (is_eager_cpu(inputs) and inputs.requires_grad and same_dtype):
        return conv_time_major(inputs, weight, bias, stride)
    outputs = StridedConvByMatmul.apply(inputs, weight, stride)
    return outputs if bias is None else outputs + bias


@contextmanager
def fast_conv_backward(model: nn.Module) -> Iterator[None]:
    """Within the block, the model's conv layers have first derivatives only."""
    layers = [module for module in model.modules() if isinstance(module, ConvLayer)]
    for layer in layers:
        layer.strided_conv = _convolve
    try:
        yield
    finally:
        for layer in layers:
            layer.strided_conv = conv_time_major
