"""bf16 numerics at about fp32's speed, for a CPU without bf16, where torch's own kernels are many times slower."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch._ops import OpOverload
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map_only

aten = torch.ops.aten
ATTENTION = aten._scaled_dot_product_flash_attention_for_cpu
PRODUCTS = {aten.mm, aten.addmm, aten.bmm, aten.baddbmm, aten.convolution, aten.convolution_backward}
PRODUCTS |= {ATTENTION, aten._scaled_dot_product_flash_attention_for_cpu_backward}


class EmulatedBf16(TorchDispatchMode):
    """Products of bf16 values are summed in fp32 and then rounded, as hardware does. All else runs as it is."""

    def __torch_dispatch__(
        self, func: OpOverload, types: object, args: Sequence[object] = (), kwargs: dict[str, object] | None = None
    ) -> object:
        kwargs = kwargs or {}
        if func.overloadpacket not in PRODUCTS or not isinstance(args[0], Tensor) or args[0].dtype != torch.bfloat16:
            return func(*args, **kwargs)
        args, kwargs = tree_map_only(Tensor, Tensor.float, (args, kwargs))
        result = func(*args, **kwargs)
        if func.overloadpacket is ATTENTION:  # its second result, the log of the softmax's sums, is always fp32
            return result[0].bfloat16(), result[1]
        return tree_map_only(Tensor, Tensor.bfloat16, result)
