"""Tar and zip files. Plain WebDataset shards are read in place; others are expanded into a bounded cache."""

from __future__ import annotations

import hashlib
import lzma
import os
import shutil
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import IO

from filelock import FileLock
from xopen import xopen

from ...errors import UserError, first_line
from ...files import cache_root, gigabytes_setting, remove
from ...log import logger
from ..decoding import AUDIO_SUFFIXES
from ..entry import Row
from ..paths import file_stamp
from .folders import MAX_SIDECAR_BYTES, METADATA_FILES, SIDECARS, sidecar_cells

ARCHIVE_SUFFIXES = (".tar", ".tgz", ".tar.gz", ".tar.bz2", ".tbz2", ".tar.xz", ".txz", ".tar.zst", ".zip")
LIMIT_VARIABLE = "HF_SPEECH_COMPRESS_ARCHIVE_CACHE_GB"
DEFAULT_GB = 100.0
MAX_RATIO = 100  # audio hardly shrinks, so more than this is no corpus
ALWAYS_ALLOWED_BYTES = 256 << 20
MAX_MEMBERS = 5_000_000
_in_use: set[Path] = set()


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, RuntimeError) as error:
        raise UserError(f"The archive {path} cannot be read: {first_line(error)}") from None


def rows_in_place(path: Path) -> list[Row] | None:
    """None for an archive that is compressed, or whose labels need its folders."""
    if path.suffix.lower() != ".tar":
        return None
    audio = []
    cells = dict[str, dict[str, object]]()
    try:
        with tarfile.open(path, "r:") as archive:
            for member in archive:
                name = PurePosixPath(member.name)
                if not member.isfile() or name.name.startswith("."):
                    continue
                if len(name.parts) > 1 or name.name.endswith((".trans.txt", *METADATA_FILES)) or member.issparse():
                    return None
                if name.suffix.lower() in AUDIO_SUFFIXES:
                    audio.append(member)
                elif (
                    name.suffix in SIDECARS
                    and member.size <= MAX_SIDECAR_BYTES
                    and (file := archive.extractfile(member))
                ):
                    cells.setdefault(name.stem, {}).update(
                        sidecar_cells(name.suffix, file.read().decode("utf-8-sig", "replace"))
                    )
    except tarfile.TarError:
        return None
    return [
        Row(
            f"{path}, {member.name}",
            {"audio": f"{path}:{member.offset_data}:{member.size}", **cells.get(PurePosixPath(member.name).stem, {})},
        )
        for member in audio
    ]


def _members(path: Path) -> Iterator[tuple[str, int, IO[bytes] | None]]:
    """Name, size and content; links, devices and folders have none."""
    if path.suffix.lower() == ".zip":
        with zipfile.ZipFile(path) as zipped:
            for info in zipped.infolist():
                yield info.filename, info.file_size, None if info.is_dir() else zipped.open(info)
        return
    with xopen(path, "rb", threads=0) as stream, tarfile.open(fileobj=stream, mode="r|") as archive:
        for member in archive:
            yield member.name, member.size, archive.extractfile(member) if member.isfile() else None


def _size(folder: Path) -> int:
    return int((folder / ".complete").read_text() or 0) if (folder / ".complete").is_file() else 0


def expanded(path: Path) -> Path:
    """A folder with the archive's audio and label files. Those used longest ago make room."""
    root = cache_root() / "archives"
    folder = root / hashlib.sha256(ascii((str(path), file_stamp(str(path)))).encode()).hexdigest()[:32]
    root.mkdir(parents=True, exist_ok=True)
    with FileLock(root / "lock"):
        _in_use.add(folder)
        if not (folder / ".complete").is_file():
            limit = gigabytes_setting(LIMIT_VARIABLE, DEFAULT_GB) - sum(map(_size, _in_use))
            logger.info("Expanding %s into %s.", path, root)
            remove(folder)
            try:
                room = limit - _expand(path, folder, limit)
            except BaseException:
                remove(folder)
                raise
            others = [other for other in root.iterdir() if other.is_dir() and other not in _in_use]
            for other in sorted(others, key=lambda other: -other.stat().st_mtime):
                if (room := room - _size(other)) < 0:
                    remove(other)
        os.utime(folder)
    return folder


def _expand(path: Path, folder: Path, limit: float) -> int:
    plausible = max(ALWAYS_ALLOWED_BYTES, MAX_RATIO * path.stat().st_size)
    total = 0
    folder.mkdir()
    with _reading(path):
        for count, (name, size, content) in enumerate(_members(path), 1):
            total += size
            if total > plausible or count > MAX_MEMBERS:
                raise UserError(
                    f"{path} expands past the limit of {MAX_RATIO} times its size or {MAX_MEMBERS:,} files."
                )
            if total > limit:
                raise UserError(
                    f"{path} expands past the cache's limit. Unpack it yourself, or raise {LIMIT_VARIABLE}."
                )
            # Only plain names are kept, so nothing lands outside the folder.
            parts = [
                part.replace(":", "_") for part in name.replace("\\", "/").split("/") if part not in ("", ".", "..")
            ]
            if content is not None and name.lower().endswith((*AUDIO_SUFFIXES, *SIDECARS, *METADATA_FILES)):
                target = folder.joinpath(*parts)
                target.parent.mkdir(parents=True, exist_ok=True)
                with content, target.open("wb") as file:
                    shutil.copyfileobj(content, file)
    (folder / ".complete").write_text(str(total))
    return total
