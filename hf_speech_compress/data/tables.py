"""Audio held in rows: datasets on disk, on the Hub or in memory, and Python lists."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import soundfile

from ..checkpoints.speech_model import SAMPLING_RATE
from ..errors import UserError
from ..files import atomic
from .audio import Audio, BadAudio, Samples, duration
from .entry import Entry, find_audio_column, locate, tidy_labels


def as_audio(value: Any, base: Path, rate: int | None = None) -> Audio:
    """A cell of an audio column: a path, bytes, an array, (array, rate), or a dict of those as datasets has them."""
    if isinstance(value, Mapping):
        if value.get("array") is not None:
            return Samples(value["array"], int(value.get("sampling_rate") or rate or SAMPLING_RATE))
        value = value.get("bytes") or value.get("path")
    if isinstance(value, (str, os.PathLike)):
        return locate(os.fspath(value), base)
    if isinstance(value, bytes):
        return value
    if value is None:
        raise BadAudio("missing")
    if isinstance(value, tuple) and len(value) == 2 and np.ndim(value[0]) and not np.ndim(value[1]):
        return Samples(value[0], int(value[1]))
    return Samples(value, int(rate or SAMPLING_RATE))


class ListTable:
    """A list of what `as_audio` takes, or of dicts with an audio field and labels."""

    def __init__(self, items: Sequence[Any], column: str | None) -> None:
        self.items, self.column = items, column

    def _split(self, row: int) -> tuple[Any, dict[str, Any]]:
        item = self.items[row]
        if not isinstance(item, Mapping):
            return item, {}
        if "array" in item or "bytes" in item:
            return item, {name: value for name, value in item.items() if name not in ("array", "bytes")}
        column = find_audio_column(item, self.column)
        return item.get(column), {name: value for name, value in item.items() if name != column}

    def audio(self, row: int) -> Audio:
        value, labels = self._split(row)
        return as_audio(value, Path.cwd(), labels.get("sampling_rate"))

    def entries(self, table: int) -> Iterator[Entry]:
        for row in range(len(self.items)):
            value, labels = self._split(row)
            labels = tidy_labels(_plain(labels))
            if isinstance(value, (str, os.PathLike)):
                yield Entry(locate(os.fspath(value), Path.cwd()), labels=labels)
            else:
                yield Entry(f"item {row}", (table, row), labels=labels)

    def fingerprint(self) -> str:
        digest = hashlib.sha256()
        for row in range(len(self.items)):
            try:
                audio = self.audio(row)
                if isinstance(audio, Samples):
                    audio = audio.frames().tobytes() + str(audio.rate).encode()
                digest.update(audio if isinstance(audio, bytes) else f"{audio}{file_stamp(audio)}".encode())
            except (BadAudio, ValueError):
                digest.update(b"bad")
        return digest.hexdigest()


def file_stamp(path: str) -> tuple[int, int] | None:
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return None
    return status.st_size, status.st_mtime_ns


def _plain(row: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in row.items() if isinstance(value, (str, int, float, list, type(None)))}


def _undecoded(dataset: Any, wanted: str | None, name: str) -> tuple[Any, str, list[str]]:
    """The dataset with decoding off (it would need FFmpeg), its audio column and its label columns."""
    import datasets

    features = dataset.features or {}
    names = list(features) or list(next(iter(dataset), {}))
    typed = [column for column, feature in features.items() if isinstance(feature, datasets.Audio)]
    column = typed[0] if typed and not wanted else find_audio_column(names, wanted)
    if column is None:
        raise UserError(f"{name} has no {wanted or 'audio'} column; it has {names}. Name one with --audio_column.")
    for audio in typed:
        dataset = dataset.cast_column(audio, datasets.Audio(decode=False)) if features[audio].decode else dataset
    media = [column for column, feature in features.items() if hasattr(feature, "decode")]
    return dataset, column, [other for other in names if other != column and other not in media]


class DatasetTable:
    """A `datasets.Dataset`. It stays memory-mapped, and rows are fetched one at a time."""

    def __init__(self, dataset: Any, column: str | None, name: str, base: Path) -> None:
        self.dataset, self.column, self.label_columns = _undecoded(dataset.with_format(None), column, name)
        self.name, self.base = name, base
        self.cells = self.dataset.select_columns([self.column, *{"sampling_rate"} & set(self.label_columns)])

    def audio(self, row: int) -> Audio:
        cells = self.cells[row]
        return as_audio(cells[self.column], self.base, cells.get("sampling_rate"))

    def entries(self, table: int) -> Iterator[Entry]:
        rows = self.dataset.select_columns(self.label_columns) if self.label_columns else [{}] * len(self.dataset)
        for row, labels in enumerate(rows):
            yield Entry(f"{self.name}, row {row}", (table, row), labels=tidy_labels(_plain(labels)))

    def fingerprint(self) -> str:
        files = [file_stamp(file["filename"]) for file in self.dataset.cache_files]
        return f"{self.dataset._fingerprint} {self.column} {files}"


def spool_stream(stream: Any, column: str | None, name: str, folder: Path, hours: float) -> Iterator[Entry]:
    """Copy the first `hours` of a streamed dataset to `folder`, so that it can be shuffled, shared and resumed."""
    stream, column, label_columns = _undecoded(stream, column, name)
    seconds = 0.0
    for row, cells in enumerate(stream):
        entry = Entry(f"{name}, row {row}", labels=tidy_labels(_plain({key: cells[key] for key in label_columns})))
        try:
            audio = _fetch(cells[column], cells.get("sampling_rate"))
            seconds += duration(audio)
            entry.path = audio if isinstance(audio, str) else _store(audio, folder)
        except BadAudio as error:
            entry.problem = str(error)
        yield entry
        if seconds >= 3600 * hours or (row >= 1000 and not seconds):
            return


def _fetch(cell: Any, rate: int | None) -> Audio:
    path = cell.get("path") if isinstance(cell, Mapping) and not cell.get("bytes") else None
    if isinstance(path, str) and path.startswith(("hf://", "zip://")):
        from datasets.utils.file_utils import xopen

        with xopen(path, "rb") as file:
            return bytes(file.read())
    return as_audio(cell, Path.cwd(), rate)


def _store(audio: bytes | Samples, folder: Path) -> str:
    content = audio if isinstance(audio, bytes) else audio.frames().tobytes() + str(audio.rate).encode()
    name = hashlib.sha256(content).hexdigest()[:32]
    target = folder / name[:2] / name
    if not target.exists():
        with atomic(target, shared=True) as scratch:
            if isinstance(audio, bytes):
                scratch.write_bytes(audio)
            else:
                soundfile.write(scratch, audio.frames().astype(np.float32), audio.rate, "FLOAT", format="WAV")
    return str(target)
