"""The one exception that marks a user's mistake, and the helpers that word it."""

from __future__ import annotations

import difflib
import signal
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import FrameType

COMMON_GUESSES = {
    **dict.fromkeys(["lr", "rate"], ("learning_rate",)),
    **dict.fromkeys(["batch_size", "batch", "bs", "train_batch_size"], ("seconds_per_batch",)),
    **dict.fromkeys(["epochs", "num_epochs", "steps", "num_steps", "iterations"], ("max_steps",)),
    **dict.fromkeys(["minutes", "time", "max_time"], ("max_minutes",)),
    **dict.fromkeys(["out", "output", "output_path", "save_dir"], ("output_dir",)),
    **dict.fromkeys(["dataset", "dataset_name", "train_data", "data_dir", "audio", "manifest"], ("data",)),
    **dict.fromkeys(["gpu", "cuda", "cpu"], ("device",)),
    **dict.fromkeys(["model", "model_name", "model_name_or_path", "checkpoint"], ("teacher",)),
    "token": ("hub_token",),
    "split": ("dataset_split",),
    "dtype": ("precision",),
    "threads": ("timing_threads",),
    "warmup_ratio": ("warmup_steps",),
}


class UserError(ValueError):
    """Bad input or a fault outside the program. The command line prints it without a traceback."""


class NothingCompressed(UserError):
    """Raised when no student is within a budget in quality."""

    def __init__(self, reason: str) -> None:
        super().__init__(f"Nothing was compressed. {reason}")


class Stopped(KeyboardInterrupt):
    """A signal asked the program to stop."""

    def __init__(self, signal_number: int, message: str = "") -> None:
        super().__init__(message)
        self.signal_number = signal_number


@contextmanager
def exiting_cleanly() -> Iterator[None]:
    """End the program with one line and no traceback on a `UserError`, Ctrl-C or SIGTERM within the block."""

    def stop(number: int, frame: FrameType | None) -> None:
        raise Stopped(number)

    is_main_thread = threading.current_thread() is threading.main_thread()
    before = signal.signal(signal.SIGTERM, stop) if is_main_thread else None
    try:
        yield
    except (UserError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
    except KeyboardInterrupt as stopped:
        print(f"\n{str(stopped) or 'Stopped.'}", file=sys.stderr)
        sys.exit(128 + getattr(stopped, "signal_number", signal.SIGINT))
    finally:
        if before is not None:
            signal.signal(signal.SIGTERM, before)


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or lists them all."""
    names = sorted(known)
    close = difflib.get_close_matches(name, names, n=1)
    return f"Did you mean {close[0]!r}?" if close else f"Known: {', '.join(names)}."


def first_line(error: BaseException) -> str:
    return next(iter(str(error).strip().splitlines()), type(error).__name__)[:300]


def suggest_flag(name: str, known: Iterable[str]) -> str:
    """As `suggest`, for flags. What other tools call a thing comes before what is spelled alike."""
    names = set(known)
    bare = name.lstrip("-")
    dashes = name[: len(name) - len(bare)]
    meant = next((flag for flag in COMMON_GUESSES.get(bare, ()) if dashes + flag in names), None)
    if meant is not None:
        return f"Did you mean {dashes + meant!r}?"
    if dashes and bare in ("model", "models", "model_name_or_path", "checkpoint"):
        return "Models are given without a flag."
    hint = suggest(name, names - {"--help", "-h"})
    return hint if len(hint) < 200 else "See --help."
