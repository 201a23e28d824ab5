"""The entry point. A user's mistake ends in one message and no traceback."""

from __future__ import annotations

import argparse
import os
import signal
import sys
import time
from collections.abc import Sequence
from contextlib import suppress

import psutil

from ..errors import UserError, suggest_flag
from .parser import Parser, build_parser, with_underscores

MAX_STARTUP_SECONDS = 60  # an older process was doing something else, or the system's clock was set


def _training_flags(arguments: list[str], known: Sequence[str]) -> dict[str, object]:
    """The `DistillPruneArguments` flags among `arguments`, typed, and without their defaults."""
    from transformers import HfArgumentParser

    from ..run.flags import REPLACED
    from ..training.arguments import DistillPruneArguments

    parser = HfArgumentParser(DistillPruneArguments, allow_abbrev=False)
    parser.error = Parser(prog="hf-speech-compress compress").error
    flags = [flag for action in parser._actions for flag in action.option_strings if "-" not in flag[2:]]
    for action in parser._actions:
        action.default, action.required = argparse.SUPPRESS, False
    given, unknown = parser.parse_known_args(arguments)
    _refuse(unknown, [*known, *(flag for flag in flags if flag[2:] not in REPLACED)])
    return vars(given)


def _refuse(unknown: Sequence[str], known: Sequence[str]) -> None:
    if unknown:
        flag = unknown[0].partition("=")[0]
        raise UserError(f"Unknown argument {flag}. {suggest_flag(flag, known)}")


def _process_start() -> float:
    """On the monotonic clock. --max_minutes includes starting Python and importing torch."""
    process = psutil.Process()
    if _is_launched_alone() and (launcher := process.parent()):
        process = launcher
    age = time.time() - process.create_time()
    return time.monotonic() - (age if 0 <= age < MAX_STARTUP_SECONDS else 0.0)


def _is_launched_alone() -> bool:
    return "ACCELERATE_MIXED_PRECISION" in os.environ and os.environ.get("WORLD_SIZE", "1") == "1"


def _use_all_cores() -> None:
    """`accelerate launch` leaves a lone process one thread. Undo that, unless the user asked for it."""
    if _is_launched_alone() and os.environ.get("OMP_NUM_THREADS") == "1":
        import torch

        with suppress(psutil.Error, AttributeError):
            launcher = psutil.Process().parent()
            if "OMP_NUM_THREADS" not in launcher.environ() and "num_cpu_threads" not in " ".join(launcher.cmdline()):
                allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else psutil.cpu_count()
                torch.set_num_threads(min(allowed, psutil.cpu_count(logical=False) or allowed))


def _run(arguments: Sequence[str], default_recipe: str, began: float) -> None:
    parser, subparsers = build_parser(default_recipe)
    parsed, rest = parser.parse_known_args(with_underscores(arguments))
    options = vars(parsed)
    command = options.pop("command")
    if command == "compress":
        _use_all_cores()
        options.update(_training_flags(rest, subparsers[command].flags()) if rest else {})
        options["_began"] = began
    else:
        # Where models are given without a flag, --teacher is something else, and no answer to --model.
        known = subparsers[command].flags()
        _refuse(rest, [flag for flag in known if flag != "--teacher" or "model" not in "".join(rest[:1])])
    from . import commands

    getattr(commands, f"run_{command}")(**options)


def main(arguments: Sequence[str] | None = None, default_recipe: str = "fast") -> None:
    began = _process_start() if arguments is None else time.monotonic()
    try:
        _run(sys.argv[1:] if arguments is None else arguments, default_recipe, began)
    except (UserError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
    except KeyboardInterrupt as stop:
        print(f"\n{str(stop) or 'Stopped.'} The same command goes on from the last saved state.", file=sys.stderr)
        sys.exit(128 + getattr(stop, "signal_number", signal.SIGINT))
