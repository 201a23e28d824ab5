"""Activations that wait between passes, so that memory does not grow with the calibration audio."""

from __future__ import annotations

import tempfile
import weakref
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import IO, NamedTuple

import torch
from torch import Tensor

from ...devices import free_bytes, send
from ...files import cache_root

DEVICE_SHARE = 0.25  # of an accelerator's spare memory. Nothing is evicted, and copies of the model are yet to come


class _Stored(NamedTuple):
    offset: int
    shape: torch.Size
    dtype: torch.dtype
    device: torch.device


class ActivationCache:
    """One tensor a batch, in a file of the cache folder. The file has no name, so not even a kill leaves it behind."""

    on_device = 0  # bytes, of all caches

    def __init__(self, tensors: Iterable[Tensor] = ()) -> None:
        self._items: list[Tensor | _Stored] = []
        self._size = 0
        for tensor in tensors:
            self.append(tensor)

    @cached_property
    def _file(self) -> IO[bytes]:
        try:
            cache_root().mkdir(parents=True, exist_ok=True)
            file = tempfile.TemporaryFile(dir=cache_root())  # noqa: SIM115 - lives as long as the cache
        except OSError:  # a read-only home
            file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, file.close)
        return file

    def append(self, tensor: Tensor) -> None:
        spare = 0 if tensor.device.type == "cpu" else (free_bytes(tensor.device) or 0) + ActivationCache.on_device
        if ActivationCache.on_device + tensor.nbytes < DEVICE_SHARE * spare:
            self._items.append(tensor.detach())
            _count(tensor.nbytes)
            weakref.finalize(self, _count, -tensor.nbytes)
            return
        self._file.seek(self._size)
        self._items.append(_Stored(self._size, tensor.shape, tensor.dtype, tensor.device))
        self._size += self._file.write(_bytes_of(tensor.detach().cpu().contiguous()))

    def __len__(self) -> int:
        return len(self._items)

    def __getitem__(self, position: int) -> Tensor:
        item = self._items[position]
        if not isinstance(item, _Stored):
            return item
        tensor = torch.empty(item.shape, dtype=item.dtype)
        self._file.seek(item.offset)
        self._file.readinto(_bytes_of(tensor))  # type: ignore[attr-defined]
        return send(tensor, item.device)

    def __iter__(self) -> Iterator[Tensor]:
        return map(self.__getitem__, range(len(self)))


def _count(size: int) -> None:
    ActivationCache.on_device += size


def _bytes_of(tensor: Tensor) -> memoryview:
    return tensor.flatten().view(torch.uint8).numpy().data
