"""Large fp32 matmuls through oneDNN on AMD CPUs with AVX-512, where torch's default, MKL, is a fifth slower or more."""

from __future__ import annotations

from functools import cache

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from .compact_calls import is_eager_cpu, is_plain

MIN_WEIGHTS = 1 << 18  # below this, building a kernel for each new length of audio costs more than it saves


def _onednn_linear(inputs: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor | None:
    """All of this code's private torch calls. None under a tool that would not know the operator."""
    counted = torch._C._len_torch_dispatch_stack() > 0
    transformed = torch._C._functorch.peek_interpreter_stack() is not None
    if counted or transformed or torch.autograd.forward_ad._current_level >= 0:
        return None
    return torch.ops.mkldnn._linear_pointwise(inputs.contiguous(), weight.contiguous(), bias, "none", [], "")


@cache
def _onednn_pays() -> bool:
    """A checkpoint outlives its torch release, so the private calls must first prove themselves."""
    try:
        if "AMD" not in torch.cpu.get_capabilities()["cpu_name"] or torch.backends.cpu.get_cpu_capability() != "AVX512":
            return False
        square = torch.arange(4, dtype=torch.float32, device="cpu").view(2, 2)
        found = _onednn_linear(square, square, square[0])
        return found is None or torch.equal(found, F.linear(square, square, square[0]))
    except Exception:
        return False


def takes_onednn(inputs: Tensor, weight: Tensor, bias: Tensor | None) -> bool:
    """Only for plain eager inference: the operator has no gradient."""
    if not is_eager_cpu(inputs):
        return False
    if weight.numel() < MIN_WEIGHTS or not inputs.numel() or torch.is_autocast_enabled("cpu"):
        return False
    for tensor in (inputs, weight) if bias is None else (inputs, weight, bias):
        if type(tensor) not in (Tensor, nn.Parameter) or tensor.dtype != torch.float32:
            return False
        if tensor.requires_grad and torch.is_grad_enabled():
            return False
    return _onednn_pays() and bool(torch.backends.mkldnn.enabled)


def matmul(inputs: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    """`F.linear`: (..., in) -> (..., out)."""
    outputs = _onednn_linear(inputs, weight, bias) if takes_onednn(inputs, weight, bias) else None
    return F.linear(inputs, weight, bias) if outputs is None else outputs


def call_linear(linear: nn.Linear, inputs: Tensor) -> Tensor:
    """`linear(inputs)`. A module that is wrapped, quantised, offloaded or hooked is always called."""
    if is_eager_cpu(inputs) and is_plain(linear, nn.Linear):
        return matmul(inputs, linear.weight, linear.bias)
    return linear(inputs)
