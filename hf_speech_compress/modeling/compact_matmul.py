"""Large fp32 matmuls through oneDNN on AMD CPUs with AVX-512, where torch's default, MKL, is a fifth slower or more."""

from __future__ import annotations

from functools import cache

import torch
from torch import Tensor, nn
from torch.nn import functional as F

MIN_WEIGHTS = 1 << 18  # below this the two are level


def is_eager_cpu(tensor: Tensor) -> bool:
    """The CPU's fast paths apply only outside a compiled or traced graph."""
    return tensor.device.type == "cpu" and not torch.compiler.is_compiling() and not torch.jit.is_tracing()


def _onednn_linear(inputs: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    return torch.ops.mkldnn._linear_pointwise(inputs.contiguous(), weight.contiguous(), bias, "none", [], "")


@cache
def _onednn_pays() -> bool:
    """The operator is not public and a checkpoint outlives its torch release, so it must first prove itself."""
    try:
        if "AMD" not in torch.cpu.get_capabilities()["cpu_name"] or torch.backends.cpu.get_cpu_capability() != "AVX512":
            return False
        square = torch.arange(4, dtype=torch.float32, device="cpu").view(2, 2)
        torch._C._len_torch_dispatch_stack()
        return torch.equal(_onednn_linear(square, square, square[0]), F.linear(square, square, square[0]))
    except Exception:
        return False


def takes_onednn(inputs: Tensor, weight: Tensor, bias: Tensor | None) -> bool:
    """Only for plain eager inference: the operator has no gradient, and FLOP counters do not know it."""
    if not is_eager_cpu(inputs):
        return False
    if weight.numel() < MIN_WEIGHTS or not inputs.numel() or torch.is_autocast_enabled("cpu"):
        return False
    for tensor in (inputs, weight) if bias is None else (inputs, weight, bias):
        if type(tensor) not in (Tensor, nn.Parameter) or tensor.dtype != torch.float32:
            return False
        if tensor.requires_grad and torch.is_grad_enabled():
            return False
    return _onednn_pays() and bool(torch.backends.mkldnn.enabled) and not torch._C._len_torch_dispatch_stack()


def matmul(inputs: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    """`F.linear`: (..., in) -> (..., out)."""
    return (_onednn_linear if takes_onednn(inputs, weight, bias) else F.linear)(inputs, weight, bias)


def call_linear(linear: nn.Linear, inputs: Tensor) -> Tensor:
    """`linear(inputs)`. A module that is wrapped, quantised, offloaded or hooked is always called."""
    hooked = linear._forward_hooks or linear._forward_pre_hooks or "forward" in linear.__dict__
    if type(linear) is nn.Linear and not hooked and takes_onednn(inputs, linear.weight, linear.bias):
        return _onednn_linear(inputs, linear.weight, linear.bias)
    return linear(inputs)
