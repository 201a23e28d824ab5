"""Agreement between processes, and work that they share."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import timedelta
from functools import cache
from typing import TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from .devices import pick_device
from .log import logger

Item = TypeVar("Item")
_is_sharing = ContextVar("is_sharing", default=False)


def _distributed() -> bool:
    return dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1


@cache
def _host_group() -> tuple[dist.ProcessGroup, torch.device]:
    """Gloo; or, where it finds no network interface and the main backend does, that backend on the device."""
    patience = timedelta(days=1)  # the other ranks wait here while the first one indexes or calibrates
    try:
        group, failed = dist.new_group(backend="gloo", timeout=patience), False
    except RuntimeError:
        if dist.get_backend() == "gloo":
            raise
        failed = True
    if dist.get_backend() != "gloo":
        device = pick_device()
        dist.all_reduce(any_failed := torch.tensor(float(failed), device=device), dist.ReduceOp.MAX)
        if any_failed:
            logger.warning("Gloo cannot connect, so each step waits for the device. GLOO_SOCKET_IFNAME may mend that.")
            return dist.new_group(timeout=patience), device
    return group, torch.device("cpu")


def is_main() -> bool:
    return not _distributed() or dist.get_rank() == 0


def largest(*values: float) -> list[float]:
    """Each value's maximum over the ranks. Every rank must call it."""
    if not _distributed():
        return list(values)
    group, device = _host_group()
    shared = torch.tensor(values, dtype=torch.float64, device=device)
    dist.all_reduce(shared, dist.ReduceOp.MAX, group)
    return shared.tolist()


def smallest(value: float) -> float:
    return -largest(-value)[0]


@contextmanager
def sharing(shares: bool = True) -> Iterator[None]:
    """Within the block, every process runs the same code on its own share of the audio, and statistics are pooled."""
    token = _is_sharing.set(shares and _distributed())
    try:
        yield
    finally:
        _is_sharing.reset(token)


def sharers() -> int:
    """How many processes share the present work."""
    return dist.get_world_size() if _is_sharing.get() else 1


def is_my_turn(position: int) -> bool:
    return sharers() == 1 or position % sharers() == dist.get_rank()


def own_share(items: Iterable[Item]) -> Iterator[Item]:
    """Every n-th item. A process that would get none takes the last."""
    spare: list[Item] = []
    has_any = False
    for position, item in enumerate(items):
        spare = [item]
        if is_my_turn(position):
            has_any = True
            yield item
    yield from () if has_any else spare


def total(values: Tensor) -> Tensor:
    """The sum over the processes that share the present work, on the same device."""
    if sharers() == 1:
        return values
    group, device = (None, values.device) if values.is_cuda else _host_group()
    summed = values.to(device, copy=True).contiguous()
    dist.all_reduce(summed, dist.ReduceOp.SUM, group)
    return summed.to(values.device)


def mean(value: float) -> float:
    """Over the processes that share the present work, so that all decide alike."""
    return float(total(torch.tensor(value, dtype=torch.float64))) / sharers()


def from_main(values: Tensor) -> Tensor:
    """The first process's values, where work is shared."""
    return total(values * is_my_turn(0))


def barrier() -> None:
    largest(0.0)


@contextmanager
def main_first() -> Iterator[None]:
    """The other ranks enter the block once the first has left it."""
    if not is_main():
        barrier()
    yield
    if is_main():
        barrier()


def leave() -> None:
    """Close the process group, as torch asks before the program ends."""
    if _distributed():
        _host_group.cache_clear()
        dist.destroy_process_group()
