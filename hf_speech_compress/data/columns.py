"""The one place where a row's columns become an `Entry`, whatever the source."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache
from pathlib import Path

from ..log import logger
from .decoding import AUDIO_SUFFIXES, BadAudio
from .entry import Entry, Row
from .paths import locate, why_missing
from .segments import SegmentColumns, is_empty, read_time

AUDIO_COLUMNS = (
    *("audio", "audio_filepath", "audio_path", "audio_file", "wav", "wav_path", "wav_filename", "wav_file"),
    *("path", "file_path", "file_name", "file", "speech", "recording", "clip", "input_values", "audio_filename"),
)
LABEL_ALIASES = {
    "text": ("sentence", "transcript", "transcription", "wrd", "normalized_text", "words", "txt", "tgt_text"),
    "speaker": ("speaker_id", "client_id", "spk_id", "spk"),
}
SPLIT_COLUMNS = ("split", "subset", "set", "partition", "data_split", "dataset_split")
RATE_COLUMNS = ("sampling_rate", "sample_rate", "sr")
CLASS_NUMBER = "_class_number"  # after a column's name: the number of the class that the column names
MAX_LAYOUTS = 256


@lru_cache(maxsize=4096)
def column_key(name: str) -> str:
    """One spelling for `Audio Path`, `audio-path` and `AUDIO_PATH`."""
    return re.sub(r"[\W_]+", "_", str(name).casefold()).strip("_")


def find_audio_column(names: Iterable[str], wanted: str | None) -> str | None:
    """The name, as written, of the column that holds the audio."""
    written = {column_key(name).replace("_", ""): name for name in reversed(list(names))}
    candidates = (column_key(name).replace("_", "") for name in ([wanted] if wanted else AUDIO_COLUMNS))
    return next((written[key] for key in candidates if key in written), None)


def is_text_column(name: str) -> bool:
    return column_key(name) in ("text", *LABEL_ALIASES["text"])


def split_of(cells: Mapping[str, object]) -> str | None:
    """The row's own split, if it has such a column."""
    return next((str(value or "").strip() for name, value in cells.items() if column_key(name) in SPLIT_COLUMNS), None)


class _Layout:
    """What each column is, for rows with the same names."""

    def __init__(self, row: Row, wanted: str | None) -> None:
        self.audio = None if row.table else find_audio_column(row.cells, wanted)
        if self.audio is None and not row.table and "audio" in row.cells:  # a layout with no columns of its own
            self.audio = "audio"
        others = {name: value for name, value in row.cells.items() if name != self.audio}
        self.segments = SegmentColumns(others)
        taken = {column.name for columns in self.segments.roles.values() for column in columns}
        self.labels = {name: column_key(name) for name in others if column_key(name) and name not in taken}
        by_key = {key: name for name, key in self.labels.items()}
        self.sources = {
            label: [by_key[key] for key in (label, *aliases) if key in by_key]
            for label, aliases in LABEL_ALIASES.items()
        }
        self.rate = next((by_key[key] for key in RATE_COLUMNS if key in by_key), None)

    def words(self) -> str:
        taken = [f"audio = {self.audio}"] if self.audio else []
        taken += self.segments.words()
        return ", ".join([*taken, *(f"{label} = {names[0]}" for label, names in self.sources.items() if names)])

    def read_labels(self, cells: Mapping[str, object]) -> dict[str, object]:
        labels: dict[str, object] = {}
        for name, key in self.labels.items():
            value = cells[name]
            if isinstance(value, str | int | float | list) and not is_empty(value):
                labels[key] = value.strip() if isinstance(value, str) else value
        for label, names in self.sources.items():
            for name in names:
                if label not in labels and isinstance(labels.get(self.labels[name]), str | int | float):
                    labels[label] = labels[self.labels[name]]
        if "text" not in labels and any(isinstance(cells[name], str) for name in self.sources["text"]):
            labels["text"] = ""  # nothing is said, which is not the same as no transcript
        return labels


class ColumnReader:
    """Turns the rows of one source into entries, and says once which columns it took for what.

    Args:
        name: The source, for messages.
        rate_of: An entry's samples a second, for segments that are counted in samples.

    Attributes:
        has_starts: Whether any row so far gave a segment's start.
        lacked_start: Whether the last row gave an end, and no start.
    """

    def __init__(self, name: str, audio_column: str | None, rate_of: Callable[[Entry], float]) -> None:
        self.name = name
        self.audio_column = audio_column
        self.rate_of = rate_of
        self._layouts: dict[tuple[object, ...], _Layout] = {}
        self._has_spoken = False
        self._warned = set[str]()
        self.has_starts = self.lacked_start = False

    def _layout(self, row: Row) -> _Layout:
        key = (row.table is None, *row.cells)
        if key not in self._layouts:
            if len(self._layouts) >= MAX_LAYOUTS:
                self._layouts.clear()
            layout = self._layouts[key] = _Layout(row, self.audio_column)
            if not self._has_spoken and len(row.cells) > (row.table is None) and layout.words():
                self._has_spoken = True
                logger.info("Columns of %s: %s.", self.name, layout.words())
            for name in sorted(set(layout.segments.unclear) - self._warned)[: MAX_LAYOUTS - len(self._warned)]:
                self._warned.add(name)
                logger.warning(
                    f"Warning: the column {name!r} of {self.name} looks like part of a segment, but is not understood "
                    "and cuts nothing. Use names such as start, end_ms, stop_sample and channel, with one number each."
                )
        return self._layouts[key]

    def entry(self, row: Row) -> Entry:
        self.lacked_start = False
        if row.problem:
            return Entry(row.where, problem=row.problem)
        layout = self._layout(row)
        if row.table is None and layout.audio is None:
            return Entry(row.where, problem=f"no {self.audio_column or 'audio'} field; name it with --audio_column")
        entry = Entry(row.where, row.table, labels=layout.read_labels(row.cells))
        try:
            if layout.audio is not None:
                self._place(entry, row.cells[layout.audio], row.bases or (Path.cwd(),))
            if layout.segments.is_used and not entry.problem:
                gives_start = layout.segments.gives_start(row.cells)
                self.has_starts |= gives_start
                self.lacked_start = not gives_start and layout.segments.gives_end(row.cells)
                segment = layout.segments.read(row.cells, lambda: self._rate(entry, row, layout))
                entry.end = entry.end if segment.end is None else entry.start + segment.end
                entry.start = entry.start + segment.start
                entry.channel = segment.channel
        except (ValueError, BadAudio) as error:
            entry.problem = str(error)
        return entry

    def _rate(self, entry: Entry, row: Row, layout: _Layout) -> float:
        written = read_time(row.cells[layout.rate], "samples") if layout.rate else None
        return written[0] if written and written[0] > 0 else self.rate_of(entry)

    def _place(self, entry: Entry, cell: object, bases: tuple[Path, ...]) -> None:
        """Set the entry's file from its audio cell, which may name a stretch of it too."""
        samples = None
        if isinstance(cell, Mapping):  # datasets' {path}, or SpeechBrain's {file, start, stop} in samples
            samples = (cell.get("start") or 0, cell.get("stop")) if "start" in cell or "stop" in cell else None
            cell = cell.get("path", cell.get("file"))
        written = os.fspath(cell).strip() if isinstance(cell, str | os.PathLike) else ""
        if not written:
            raise ValueError("no audio path in the row")
        entry.path = locate(written, *bases)
        if (
            written[-1].isdigit()
            and (sliced := re.fullmatch(r"(.+):(\d+):(\d+)", written))
            and not os.path.exists(entry.path)
        ):
            entry.path = locate(sliced[1], *bases)
            offset = int(sliced[2])
            size = int(sliced[3])
            if entry.path.lower().endswith(AUDIO_SUFFIXES):  # fairseq counts samples in audio, and bytes in a zip
                samples = (offset, offset + size)
            else:
                entry.span = (offset, size)
        if (reason := why_missing(written)) and not os.path.exists(entry.path):
            raise ValueError(reason)
        if samples is not None:
            rate = self.rate_of(entry)
            entry.start = float(str(samples[0])) / rate
            entry.end = None if samples[1] is None else float(str(samples[1])) / rate
