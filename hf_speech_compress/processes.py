"""Agreement between the processes of a distributed run."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from functools import cache
from typing import TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from .devices import pick_device
from .errors import NothingCompressed, UserError
from .log import logger

Item = TypeVar("Item")


def _distributed() -> bool:
    return dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1


@cache
def _host_group() -> tuple[dist.ProcessGroup, torch.device]:
    """Gloo; or, where it finds no network interface and the main backend does, that backend on the device."""
    patience = timedelta(days=1)  # the other ranks wait here while the first one indexes or calibrates
    try:
        group = dist.new_group(backend="gloo", timeout=patience)
        failed = False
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


def broadcast(tensors: Iterable[Tensor]) -> None:
    """Give these tensors the first process's values, in place. Every rank must call it."""
    if not _distributed():
        return
    group, device = _host_group()
    for tensor in tensors:
        shared = tensor.to(device, copy=True).contiguous()
        dist.broadcast(shared, 0, group)
        tensor.copy_(shared)


def on_main(work: Callable[..., Item], *arguments: object) -> Item | None:
    """Do the work on the first process while the others wait. A `UserError` there ends it on all of them."""
    if not _distributed():
        return work(*arguments)
    result = None
    failure = None
    try:
        result = work(*arguments) if is_main() else None
    except UserError as error:
        failure = error
    has_failed, found_no_student = largest(failure is not None, isinstance(failure, NothingCompressed))
    if has_failed:
        kind = NothingCompressed if found_no_student else UserError
        raise failure or kind("The first process stopped, and says why.")
    return result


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
