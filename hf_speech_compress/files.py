"""Writes that are whole or absent after a crash, and bounded reads."""

from __future__ import annotations

import hashlib
import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .errors import UserError

MAX_JSON_BYTES = 16 << 20
MAX_STEM_BYTES = 200  # so that a scratch file's name is legal wherever its target's is
PARTIAL_FOLDER = ".partial"


def flush_to_disk(path: Path) -> None:
    for file in [path] if path.is_file() else [p for p in path.rglob("*") if p.is_file()]:
        with file.open("rb+") as handle:
            os.fsync(handle.fileno())


def remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


@contextmanager
def atomic(target: Path, shared: bool = False) -> Iterator[Path]:
    """Yield a scratch path, for a file or a new folder, that becomes `target` once the block succeeds.

    With `shared`, several processes may be writing the same target.
    """
    target.parent.mkdir(parents=True, exist_ok=True)
    stem = target.name
    if len(os.fsencode(stem)) > MAX_STEM_BYTES:
        stem = hashlib.sha256(os.fsencode(stem)).hexdigest()
    scratch = target.with_name(f".{stem}.{os.urandom(4).hex() + '.' if shared else ''}partial")
    remove(scratch)
    try:
        yield scratch
        flush_to_disk(scratch)
        os.replace(scratch, target)
    finally:
        remove(scratch)


@contextmanager
def new_folder(target: Path, last: str = "") -> Iterator[Path]:
    """Yield an empty scratch folder whose files go into `target` once the block succeeds.

    A folder that exists is filled and never replaced: it may be the working directory, or a mount point.

    Args:
        last: The file that marks the folder as complete.
    """
    if not target.is_dir():
        with atomic(target.resolve()) as scratch:
            scratch.mkdir()
            yield scratch
        return
    scratch = target / PARTIAL_FOLDER
    remove(scratch)
    scratch.mkdir()
    try:
        yield scratch
    except BaseException:
        remove(scratch)
        raise
    move_files(scratch, target, last)


def move_files(source: Path, target: Path, last: str) -> None:
    """Empty the folder `source` into `target`, and remove it."""
    flush_to_disk(source)
    for file in sorted(source.iterdir(), key=lambda file: file.name == last):
        if file.is_dir():
            remove(target / file.name)
        os.replace(file, target / file.name)
    remove(source)


def write_json(path: Path, value: object) -> None:
    with atomic(path) as scratch:
        scratch.write_text(json.dumps(value, indent=2) + "\n", encoding="utf-8")


def read_json(path: Path) -> Any:
    if path.stat().st_size > MAX_JSON_BYTES:
        raise UserError(f"{path} is larger than the limit of {MAX_JSON_BYTES >> 20} MB.")
    try:
        return json.loads(path.read_bytes())
    except RecursionError:
        raise UserError(f"{path} is nested too deeply.") from None
    except ValueError as error:
        raise UserError(f"{path} is not valid JSON: {error}") from None


def require_empty(folder: Path) -> None:
    if folder.exists() and (
        not folder.is_dir() or {path.name for path in folder.iterdir()} - {PARTIAL_FOLDER, "lost+found"}
    ):
        raise UserError(f"{folder} already holds files, and nothing is overwritten. Choose another --output_dir.")


def cache_root() -> Path:
    home = os.environ.get("HF_HOME") or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "huggingface"
    return Path(os.environ.get("HF_SPEECH_COMPRESS_CACHE") or Path(home) / "speech_compress")


def gigabytes_setting(variable: str, default: float) -> float:
    """In bytes, from an environment variable that gives gigabytes. Empty means unset."""
    text = os.environ.get(variable, "").strip()
    try:
        value = float(text or default)
    except ValueError:
        value = -1.0
    if not value >= 0:
        raise UserError(f"{variable}: expected a number of gigabytes, such as {default:g}, found {text!r}.")
    return value * 1e9


def walk(folder: Path) -> Iterator[str]:
    """Relative paths in a fixed order, through links, without hidden files such as ._x.wav."""
    seen = set()
    for root, folders, files in os.walk(folder, followlinks=True):
        if (real := os.path.realpath(root)) in seen:
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith(".") and name != "__MACOSX")
        below = "" if root == str(folder) else os.path.relpath(root, folder)
        yield from (os.path.join(below, name) for name in sorted(files) if name[0] != ".")
