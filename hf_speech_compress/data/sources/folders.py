"""A folder of audio files, with the labels that its layout gives."""

from __future__ import annotations

import json
import os
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from pathlib import Path

from ...errors import UserError
from ...log import logger
from ..columns import find_audio_column
from ..entry import Row
from ..paths import locate
from ..text import read_lines
from .manifests import read_manifest
from .options import SPLIT_WORDS, names_split

METADATA_FILES = ("metadata.csv", "metadata.jsonl", "metadata.tsv", "metadata.txt", "metadata.parquet")
SIDECARS = {".txt": "text", ".lab": "text", ".normalized.txt": "text", ".cls": "label", ".json": None}
MLS_TRANSCRIPTS = "transcripts.txt"
MAX_SIDECAR_BYTES = 1 << 20
NO_CLASSES = ("wav", "wavs", "audio", "clips", "data", "flac", "mp3")


def sidecar_cells(suffix: str, text: str) -> dict[str, object]:
    """What a file of the audio's own name says, as in WebDataset."""
    if column := SIDECARS[suffix]:
        return {column: " ".join(text.split())}
    try:
        cells = json.loads(text)
    except (ValueError, RecursionError):
        return {}
    return (
        {name: value for name, value in cells.items() if not find_audio_column([name], None)}
        if isinstance(cells, dict)
        else {}
    )


def _metadata_rows(file: Path, column: str | None) -> Iterator[Row]:
    if file.suffix != ".parquet":
        return read_manifest(file, column)
    import pyarrow.parquet

    return (Row(str(file), cells, (file.parent,)) for cells in pyarrow.parquet.read_table(file).to_pylist())


def _listed(files: Sequence[Path], column: str | None) -> dict[str, list[Row]]:
    """The rows of metadata files, by the audio file that they name."""
    rows = defaultdict(list)
    for file in files:
        try:
            for row in _metadata_rows(file, column):
                written = row.cells.get(find_audio_column(row.cells, column) or "audio")
                if isinstance(written, str):
                    rows[os.path.normpath(locate(written, *row.bases))].append(row)
        except UserError as error:
            logger.warning("Warning: %s The folder's audio is read without it.", error)
    return rows


def _class_of(name: str) -> str | None:
    folders = [part for part in name.split(os.sep)[:-1] if not _is_no_class(part)]
    return folders[0] if len(folders) == 1 else None


@lru_cache(maxsize=1024)
def _is_no_class(folder: str) -> bool:
    return folder.lower() in NO_CLASSES or any(names_split(folder, word) for word in SPLIT_WORDS)


class _Audiobooks:
    """LibriSpeech and MLS name a clip by its speaker, its book and its number."""

    def __init__(self) -> None:
        self._listing = Path()
        self._texts = dict[str, str]()

    def labels(self, path: Path) -> Mapping[str, object]:
        """Empty unless the folders or a transcript file confirm what the name suggests."""
        found = re.fullmatch(r"(\d+)([-_])(\d+)\2\d+", path.stem)
        if found is None:
            return {}
        speaker, separator, book = found.groups()
        is_in_its_folder = path.parent.parts[-2:] == (speaker, book)
        listing = path.with_name(f"{speaker}-{book}.trans.txt")
        if separator == "_":
            listing = path.parent.parent.parent.parent / MLS_TRANSCRIPTS
        if listing != self._listing:
            lines = (line.split(maxsplit=1) for _, line in read_lines(listing)) if listing.is_file() else ()
            self._listing = listing
            self._texts = {cells[0]: "".join(cells[1:]).strip() for cells in lines if cells}
        is_date = len(speaker) == 4 and len(book) == 2 and len(path.stem) == 10
        confirmed = (self._texts and separator == "-") or (is_in_its_folder and not is_date)
        return {"speaker": speaker, "text": self._texts.get(path.stem)} if confirmed else {}


def read_folder(
    folder: Path, audio: Sequence[str], others: Sequence[str], column: str | None, with_missing: bool
) -> Iterator[Row]:
    """Yield a row for each audio file below a folder.

    Args:
        audio, others: Relative paths of the audio files to list, and of all files that are not audio.
        with_missing: Also list the metadata's rows whose file is not there, so that they count as skipped.
    """
    listed = _listed([folder / name for name in others if os.path.basename(name).lower() in METADATA_FILES], column)
    beside = set(others)
    books = _Audiobooks()
    root = os.path.normpath(folder)
    classes = {_class_of(name) for name in audio}
    has_classes = len(classes) > 1 and None not in classes
    for name in audio:
        path = os.path.join(root, name)
        if path in listed:
            yield from listed[path]
            continue
        cells = dict(books.labels(Path(path)))
        if has_classes and not cells:
            cells["label"] = _class_of(name)
        for suffix in SIDECARS if beside else ():
            sidecar = os.path.splitext(name)[0] + suffix
            if sidecar in beside and (folder / sidecar).stat().st_size <= MAX_SIDECAR_BYTES:
                cells.update(sidecar_cells(suffix, "".join(line for _, line in read_lines(folder / sidecar))))
        yield Row(name, {"audio": path, **cells}, (folder,))
    for path, rows in listed.items():
        if with_missing and not os.path.exists(path):
            yield from rows
