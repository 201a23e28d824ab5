"""Agreement between processes on host-side values, without touching the device."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from functools import cache

import torch
import torch.distributed as dist


def _distributed() -> bool:
    return dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1


@cache
def _host_group() -> dist.ProcessGroup:
    # The other ranks wait here while the first one indexes or calibrates, which can take hours.
    return dist.new_group(backend="gloo", timeout=timedelta(days=1))


def is_main() -> bool:
    return not _distributed() or dist.get_rank() == 0


def largest(*values: float) -> list[float]:
    """Each value's maximum over the ranks. Every rank must call it."""
    if not _distributed():
        return list(values)
    shared = torch.tensor(values, dtype=torch.float64)
    dist.all_reduce(shared, dist.ReduceOp.MAX, _host_group())
    return shared.tolist()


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
