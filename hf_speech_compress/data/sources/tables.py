"""Audio held in rows: datasets on disk, on the Hub or in memory, and Python lists."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...errors import UserError
from ..audio import RATE_KEYS, Audio, Samples, as_audio
from ..columns import CLASS_NUMBER, find_audio_column
from ..decoding import BadAudio
from ..entry import Row
from ..paths import file_stamp
from .options import DataOptions

if TYPE_CHECKING:
    from datasets import Dataset


class ListTable:
    """A list of what `as_audio` takes, or of dicts with an audio field and labels."""

    def __init__(self, items: Sequence[object], column: str | None) -> None:
        self.items = items
        self.column = column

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
        return as_audio(value, Path.cwd(), next((labels[key] for key in RATE_KEYS if labels.get(key)), None))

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


def with_class_names(cells: Mapping[str, Any], features: Mapping[str, object] | None) -> dict[str, Any]:
    """A `ClassLabel`'s numbers index the dataset's own names, which a model may have in another order."""
    named = dict(cells)
    for column, value in cells.items():
        feature = (features or {}).get(column)
        names = getattr(getattr(feature, "feature", feature), "names", None)
        if names and isinstance(value, list):
            named[column] = [names[number] for number in value if number in range(len(names))]
        elif names:
            is_known = value in range(len(names))  # -1 marks a row without a label
            named[column] = names[value] if is_known else None
            named[f"{column}{CLASS_NUMBER}"] = value if is_known else None
    return named


class DatasetTable:
    """A `datasets.Dataset`. It stays memory-mapped, and rows are fetched one at a time."""

    def __init__(self, dataset: Dataset, column: str | None, name: str, base: Path) -> None:
        self.dataset, self.column, self.label_columns = undecoded(dataset.with_format(None), column, name)
        self.name = name
        self.base = base
        self.cells = self.dataset.select_columns([self.column, *{"sampling_rate"} & set(self.label_columns)])

    def audio(self, row: int) -> Audio:
        cells = self.cells[row]
        return as_audio(cells[self.column], self.base, cells.get("sampling_rate"))

    def rows(self, table: int) -> Iterator[Row]:
        rows = self.dataset.select_columns(self.label_columns) if self.label_columns else [{}] * len(self.dataset)
        features = self.dataset.features
        for row, cells in enumerate(rows):
            yield Row(f"{self.name}, row {row}", with_class_names(cells, features), table=(table, row))

    def fingerprint(self) -> str:
        files = [file_stamp(file["filename"]) for file in self.dataset.cache_files]
        return f"{self.dataset._fingerprint} {self.column} {files}"


Table = DatasetTable | ListTable


def dataset_rows(dataset: Dataset, name: str, base: Path, options: DataOptions, tables: list[Table]) -> Iterator[Row]:
    if isinstance(dataset, Mapping):
        dataset = dataset[options.choose_split(name, list(dataset))]
    tables.append(DatasetTable(dataset, options.audio_column, name, base))
    return tables[-1].rows(len(tables) - 1)
