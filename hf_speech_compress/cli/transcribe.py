"""The `transcribe` command. It runs where torch, Transformers and rich are not installed."""

from __future__ import annotations

import os
import sys
from pathlib import Path

from ..errors import UserError
from ..files import atomic
from ..log import logger, progress
from ..options import require
from ..transcription.formats import SUFFIXES, formatted
from ..transcription.transcriber import Transcriber, files_in


def run_transcribe(
    model: str, audio: list[str], format: str = "text", output_dir: Path | None = None, **options: str
) -> None:
    files = files_in(audio)
    require(
        len(files) == 1 or output_dir is not None or format in ("text", "jsonl"),
        f"Subtitles are a file for each recording, and there are {len(files)}. Give them an --output_dir.",
    )
    targets = _targets(files, output_dir, SUFFIXES[format]) if output_dir else {}
    transcriber, broken = Transcriber(model, **options), 0
    for name in progress(files, "Transcribing the files"):
        try:
            text = formatted(transcriber.transcribe(name), format)
        except UserError as error:
            logger.error("error: %s", error)
            broken += 1
            continue
        if output_dir:
            with atomic(targets[name]) as scratch:
                scratch.write_text(text, "utf-8", "backslashreplace")
        else:
            line = f"{name}\t{text}" if format == "text" and files != audio[:1] else text
            sys.stdout.buffer.write(line.encode("utf-8", "backslashreplace"))  # whatever the console's code page
            sys.stdout.buffer.flush()
    require(not broken, f"{broken} of {len(files)} files could not be read.")


def _targets(files: list[str], folder: Path, suffix: str) -> dict[str, Path]:
    """They keep their places below the folder that all the recordings share."""
    paths = {name: Path(name).expanduser().absolute() for name in files}
    root = os.path.commonpath([path.parent for path in paths.values()])
    targets, taken = {}, dict[Path, str]()
    for name, path in paths.items():
        targets[name] = target = folder / path.relative_to(root).with_suffix(suffix)
        require(not target.exists(), f"{target} exists, and nothing is overwritten. Choose another --output_dir.")
        require(
            taken.setdefault(target, name) == name, f"{taken[target]} and {name} would both be written to {target}."
        )
    return targets
