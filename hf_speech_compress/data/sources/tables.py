"""Audio held in rows: datasets on disk, on the Hub or in memory, and Python lists."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...errors import UserError
from ...modeling.configuration_compact import SAMPLING_RATE
from ..audio import Audio, Samples
from ..columns import find_audio_column
from ..entry import Row
from ..parts import BadAudio
from ..paths import file_stamp, locate
from .options import DataOptions

if TYPE_CHECKING:
    from datasets import Dataset


def as_audio(value: object, base: Path, rate: int | None = None) -> Audio:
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

    def __init__(self, items: Sequence[object], column: str | None) -> None:
        self.items, self.column = items, column

    def _split(self, row: int) -> tuple[object, dict[str, Any]]:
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

    def rows(self, table: int) -> Iterator[Row]:
        for row in range(len(self.items)):
            value, cells = self._split(row)
            if isinstance(value, (str, os.PathLike)):
                yield Row(f"item {row}", {**cells, self.column or "audio": value})
            else:
                yield Row(f"item {row}", cells, table=(table, row))

    def fingerprint(self) -> str:
        digest = hashlib.sha256()
        for row in range(len(self.items)):
            try:
                audio = self.audio(row)
                if isinstance(audio, Samples):
                    audio = audio.array.tobytes() + str(audio.rate).encode()
                digest.update(audio if isinstance(audio, bytes) else f"{audio}{file_stamp(str(audio))}".encode())
            except (BadAudio, ValueError):
                digest.update(b"bad")
        return digest.hexdigest()


def undecoded(dataset: Dataset, wanted: str | None, name: str) -> tuple[Dataset, str, list[str]]:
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

    def __init__(self, dataset: Dataset, column: str | None, name: str, base: Path) -> None:
        self.dataset, self.column, self.label_columns = undecoded(dataset.with_format(None), column, name)
        self.name, self.base = name, base
        self.cells = self.dataset.select_columns([self.column, *{"sampling_rate"} & set(self.label_columns)])

    def audio(self, row: int) -> Audio:
        cells = self.cells[row]
        return as_audio(cells[self.column], self.base, cells.get("sampling_rate"))

    def rows(self, table: int) -> Iterator[Row]:
        rows = self.dataset.select_columns(self.label_columns) if self.label_columns else [{}] * len(self.dataset)
        for row, cells in enumerate(rows):
            yield Row(f"{self.name}, row {row}", cells, table=(table, row))

    def fingerprint(self) -> str:
        files = [file_stamp(file["filename"]) for file in self.dataset.cache_files]
        return f"{self.dataset._fingerprint} {self.column} {files}"


Table = DatasetTable | ListTable


def dataset_rows(dataset: Dataset, name: str, base: Path, options: DataOptions, tables: list[Table]) -> Iterator[Row]:
    if isinstance(dataset, Mapping):
        dataset = dataset[options.choose_split(name, list(dataset))]
    tables.append(DatasetTable(dataset, options.audio_column, name, base))
    return tables[-1].rows(len(tables) - 1)
