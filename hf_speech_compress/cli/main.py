"""The entry point. A user's mistake ends in one message and no traceback."""

from __future__ import annotations

import argparse
import sys
import time
from collections.abc import Sequence
from importlib import import_module

from ..errors import UserError, exiting_cleanly, suggest_flag
from .parser import Parser, build_parser, with_underscores


def _training_flags(arguments: list[str], known: Sequence[str]) -> dict[str, object]:
    """The `DistillPruneArguments` flags among `arguments`, typed, and without their defaults."""
    from transformers import HfArgumentParser

    from ..pipeline.flags import REPLACED
    from ..training.arguments import DistillPruneArguments

    parser = HfArgumentParser(DistillPruneArguments, allow_abbrev=False)
    parser.error = Parser(prog="hf-speech-compress compress").error
    flags = [flag for action in parser._actions for flag in action.option_strings if "-" not in flag[2:]]
    for action in parser._actions:
        action.default = argparse.SUPPRESS
        action.required = False
    given, unknown = parser.parse_known_args(arguments)
    _refuse(unknown, [*known, *(flag for flag in flags if flag[2:] not in REPLACED)])
    return vars(given)


def _refuse(unknown: Sequence[str], known: Sequence[str]) -> None:
    if unknown:
        flag = unknown[0].partition("=")[0]
        raise UserError(f"Unknown argument {flag}. {suggest_flag(flag, known)}")


def _run(given: Sequence[str] | None) -> None:
    parser, subparsers = build_parser()
    parsed, rest = parser.parse_known_args(with_underscores(sys.argv[1:] if given is None else given))
    options = vars(parsed)
    command = options.pop("command")
    if command == "compress":
        from .launch import process_start, use_all_cores

        options["began"] = process_start() if given is None else time.monotonic()
        use_all_cores()
        options.update(_training_flags(rest, subparsers[command].flags()) if rest else {})
    else:
        # Where models are given without a flag, --teacher is something else, and no answer to --model.
        known = subparsers[command].flags()
        _refuse(rest, [flag for flag in known if flag != "--teacher" or "model" not in "".join(rest[:1])])
    module = import_module(".transcribe" if command in ("transcribe", "predict") else ".commands", __package__)
    getattr(module, f"run_{command}")(**options)


def main(arguments: Sequence[str] | None = None) -> None:
    with exiting_cleanly():
        _run(arguments)
