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

DEVICE_HEADROOM_BYTES = 4e9  # an accelerator keeps them while it has this much to spare


class _Stored(NamedTuple):
    offset: int
    shape: torch.Size
    dtype: torch.dtype
    device: torch.device


class ActivationCache:
    """One tensor a batch, in a file of the cache folder. The file has no name, so not even a kill leaves it behind."""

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
        if tensor.device.type != "cpu" and (free_bytes(tensor.device) or 0) > DEVICE_HEADROOM_BYTES:
            self._items.append(tensor.detach())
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


def _bytes_of(tensor: Tensor) -> memoryview:
    return tensor.flatten().view(torch.uint8).numpy().data
