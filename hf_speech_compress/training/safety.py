"""Stops that lose nothing: signals, and the mark that makes a saved state count."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Mapping
from pathlib import Path
from types import FrameType
from typing import Any

import torch

from ..files import flush_to_disk, read_json, remove, write_json

MARK = "complete.json"


class SignalWatch:
    """Within the block, Ctrl-C and SIGTERM only set `received`. A second Ctrl-C stops at once."""

    def __init__(self) -> None:
        self.received = 0
        self._previous: dict[int, Callable[[int, FrameType | None], object] | int | None] = {}

    def __enter__(self) -> SignalWatch:
        self.received = 0
        if threading.current_thread() is threading.main_thread():
            self._previous = {number: signal.signal(number, self._note) for number in (signal.SIGINT, signal.SIGTERM)}
        return self

    def __exit__(self, *exception: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler)

    def _note(self, number: int, frame: FrameType | None) -> None:
        # A launcher passes the terminal's Ctrl-C on, so its ranks get two that mean one.
        if self.received == number == signal.SIGINT and not torch.distributed.is_initialized():
            raise KeyboardInterrupt
        self.received = number


def _complete(folder: Path) -> list[Path]:
    marked = [mark.parent for mark in folder.glob(f"checkpoint-*/{MARK}")]
    return sorted(marked, key=lambda path: int(path.name.rpartition("-")[2]))


def last_complete(folder: Path) -> Path | None:
    return next(reversed(_complete(folder)), None)


def read_mark(checkpoint: Path) -> dict[str, Any]:
    return dict(read_json(checkpoint / MARK)) if (checkpoint / MARK).is_file() else {}


def commit(checkpoint: Path, state: Mapping[str, object], keep: int | None) -> None:
    """Mark a fully written checkpoint as complete, and only then delete the older and the unmarked ones."""
    flush_to_disk(checkpoint)
    write_json(checkpoint / MARK, state)
    kept = _complete(checkpoint.parent)[-(keep or 0) :]
    for folder in set(checkpoint.parent.glob("checkpoint-*")) - {*kept, checkpoint}:
        remove(folder / MARK)
        remove(folder)
