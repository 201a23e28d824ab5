"""When a fast path may stand in for calling a module, and how the model calls its parts."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

HOOK_TABLES = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")
Caller = Callable[..., Any]  # (module, *args, **kwargs) -> what the module returns


class Part(nn.Module):
    """The base of this code's modules."""

    def __init_subclass__(cls, **kwargs: object) -> None:
        super().__init_subclass__(**kwargs)
        # Remote code lives in a module named after a hash, which TorchScript saves but cannot parse again.
        cls._jit_override_qualname = f"__torch__.compact.{cls.__name__}"  # type: ignore[attr-defined]


def call_directly(module: nn.Module, *args: object, **kwargs: object) -> Any:
    """The default `Caller`. Another one can run a part on other weights than its own."""
    return module(*args, **kwargs)


def is_eager_cpu(tensor: Tensor) -> bool:
    """The CPU's fast paths apply only outside a compiled or traced graph."""
    return tensor.device.type == "cpu" and not torch.compiler.is_compiling() and not torch.jit.is_tracing()


def is_watched(module: nn.Module) -> bool:
    """Whether a hook, or a replaced `forward`, waits for this module. If torch hides its hooks, assume so."""
    for table in HOOK_TABLES:
        if getattr(module, table, True) or getattr(nn.modules.module, f"_global{table}", True):
            return True
    return "forward" in module.__dict__


def any_watched(module: nn.Module) -> bool:
    """`is_watched`, for the module or anything in it."""
    return any([is_watched(part) for part in module.modules()])  # noqa: C419 - torch.compile needs the list


def is_plain(module: nn.Module, kind: type[nn.Module]) -> bool:
    """Whether reading the module's weights equals calling it: it is not hooked, wrapped, quantised or offloaded."""
    return type(module).forward is kind.forward and not is_watched(module)
