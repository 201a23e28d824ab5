"""CSV, TSV, JSON Lines, fairseq and Common Voice manifests, and plain lists of paths."""

from __future__ import annotations

import csv
import json
import math
import os
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from ..errors import UserError
from .audio import AUDIO_SUFFIXES
from .entry import AUDIO_COLUMNS, Entry, column_key, find_audio_column, locate, tidy_labels
from .text import MAX_LINE_CHARACTERS, read_lines

DELIMITERS = "\t,;|"
START_COLUMNS = ("offset", "start", "start_time", "begin")
HEAD_LINES = 50
MAX_NESTING = 32
MAX_JSON_ARRAY_BYTES = 256 << 20


def read_manifest(path: Path, column: str | None = None) -> Iterator[Entry]:
    path = path.absolute()
    head = list(islice(_content(path), HEAD_LINES))
    if not head:
        raise UserError(f"{path} is empty.")
    first = head[0][1]
    if re.match(r"\[\s*(\{|\"|$)", first):
        return _json_array(path, column)
    if any(re.match(r'\{\s*"', line) for _, line in head[:5]):
        return (_json_line(path, number, line, column) for number, line in _content(path))
    if header := _find_header(head, column):
        return _table(path, *header)
    if "\t" not in first and not _is_audio(first) and 2 * sum(_is_fairseq_row(line) for _, line in head) >= len(head):
        return _fairseq(path, first)
    return _headerless(path, [line for _, line in head], column)


def _content(path: Path) -> Iterator[tuple[int, str]]:
    """Stripped lines, without blank rows and comments."""
    for number, raw in read_lines(path):
        line = raw.strip()
        if line.strip(DELIMITERS + ' "') and not (line.startswith("#") and not _is_audio(line)):
            yield number, line


def _is_audio(cell: str) -> bool:
    return cell.strip().strip("\"'").lower().endswith(AUDIO_SUFFIXES)


def _is_fairseq_row(line: str) -> bool:
    return re.fullmatch(r'[^\t]+\t[\s"]*\d[\d\s.,eE+"]*', line) is not None


def _split(line: str, delimiter: str) -> list[str]:
    csv.field_size_limit(MAX_LINE_CHARACTERS)
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))


def _find_header(head: list[tuple[int, str]], column: str | None) -> tuple[int, str, str] | None:
    """The header's line number, its delimiter and the audio column. Titles may stand above it."""
    for position, (number, line) in enumerate(head):
        below = "".join(text for _, text in head[position + 1 : position + 2])
        for delimiter in sorted(DELIMITERS, key=lambda d: (-line.count(d), d in below)):
            cells = _split(line, delimiter)
            if any(map(_is_audio, cells)):
                return None
            if (name := find_audio_column(cells, column)) is not None:
                return number, delimiter, name
    return None


def _table(path: Path, header_line: int, delimiter: str, audio: str) -> Iterator[Entry]:
    lines = (line for number, line in read_lines(path) if number >= header_line)
    if delimiter == "\t":  # Common Voice leaves quotes in sentences unescaped, so a quote never spans cells
        rows: Iterator[list[str]] = ([_unquote(cell) for cell in line.rstrip("\n").split("\t")] for line in lines)
    else:
        rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    header = [name.strip() for name in next(rows)]
    try:
        for number, cells in enumerate(rows, header_line + 1):
            if any(cell.strip() for cell in cells) and [cell.strip() for cell in cells] != header:
                row = dict(zip(header, cells))
                written = row.get(audio.strip(), "")
                if "\n" in written.strip() or any(_swallows_rows(cell, delimiter) for cell in cells):
                    raise UserError(f"{path}, row {number}: a quotation mark is never closed.")
                if not cells[0].startswith("#") or _is_audio(written):
                    yield _entry(path, number, row, audio.strip())
    except csv.Error as error:
        raise UserError(f"{path}: {error}. Is a quotation mark left open?") from None


def _swallows_rows(cell: str, delimiter: str) -> bool:
    return any(_is_audio(part) for line in cell.split("\n")[1:] for part in line.split(delimiter))


def _unquote(cell: str) -> str:
    cell = cell.strip()
    return cell[1:-1].replace('""', '"') if len(cell) > 1 and cell[0] == cell[-1] == '"' else cell


def _seconds(value: Any) -> float | None:
    try:
        seconds = float(str(value).replace(",", "."))
    except ValueError:
        return None
    return seconds if 0 <= seconds < math.inf else None


def _entry(path: Path, number: int, row: dict[Any, Any], audio: Any) -> Entry:
    written = row.pop(audio, None)
    written = written.get("path") if isinstance(written, dict) else written
    if not isinstance(written, str) or not written.strip():
        return Entry(f"{path}, row {number}", problem="no audio path in the row")
    entry = Entry(locate(written, path.parent, path.parent / "clips"), labels=tidy_labels(row))
    start = next((name for name in START_COLUMNS if name in entry.labels), None)
    end = next((name for name in ("end", "end_time", "duration") if name in entry.labels), None)
    if start or (end and any(column_key(name) in START_COLUMNS for name in row)):  # an empty start means zero
        first = _seconds(entry.labels[start]) if start else 0.0
        last = _seconds(entry.labels[end]) if end else None
        if first is None or (end and last is None):
            entry.problem = f"{start if first is None else end} is not in seconds, such as 12.5"
        else:
            entry.start = first
            entry.end = None if last is None else last + (first if end == "duration" else 0)
    return entry


def _parse_json(path: Path, number: int, text: str) -> Any:
    try:
        value = json.loads(text)
    except RecursionError:
        value = None
    else:
        level = [value]
        for _ in range(MAX_NESTING):
            parents = [
                item.values() if isinstance(item, dict) else item for item in level if isinstance(item, dict | list)
            ]
            level = [child for parent in parents for child in parent]
            if not level:
                return value
    raise UserError(f"{path}, line {number}: nested deeper than the limit of {MAX_NESTING}.")


def _json_line(path: Path, number: int, line: str, column: str | None) -> Entry:
    try:
        row = _parse_json(path, number, line.removesuffix(","))
    except json.JSONDecodeError:
        return Entry(f"{path}, line {number}", problem="not valid JSON")
    return _json_row(path, number, row, column)


def _json_row(path: Path, number: int, row: Any, column: str | None) -> Entry:
    row = row if isinstance(row, dict) else {column or "audio": row}
    audio = find_audio_column(row, column)
    if audio is None:
        return Entry(f"{path}, row {number}", problem=f"no {column or 'audio'} field; name it with --audio_column")
    return _entry(path, number, row, audio)


def _json_array(path: Path, column: str | None) -> Iterator[Entry]:
    if path.stat().st_size > MAX_JSON_ARRAY_BYTES:
        raise UserError(f"{path}: a JSON array may have {MAX_JSON_ARRAY_BYTES >> 20} MB at most. Use JSON Lines.")
    try:
        rows = _parse_json(path, 1, "".join(line for _, line in read_lines(path)))
    except json.JSONDecodeError as error:
        raise UserError(f"{path} is not valid JSON: {error}") from None
    return (_json_row(path, number, row, column) for number, row in enumerate(rows, 1))


def _fairseq(path: Path, root: str) -> Iterator[Entry]:
    base = Path(locate(_unquote(root), path.parent))
    for _, line in islice(_content(path), 1, None):
        yield Entry(locate(_unquote(line.split("\t")[0]), base, path.parent))


def _headerless(path: Path, head: list[str], column: str | None) -> Iterator[Entry]:
    def is_file(cell: str) -> bool:
        return os.path.isfile(locate(_unquote(cell), path.parent))

    if not any(map(is_file, head)):
        for delimiter in DELIMITERS:
            cells = _split(head[-1], delimiter)
            position = next((i for i, cell in enumerate(cells) if _is_audio(cell) and len(cells) > 1), None)
            if position is not None and not column:
                rows = (_split(line, delimiter) for _, line in _content(path))
                paths = (row[position] for row in rows if len(row) > position and _is_audio(row[position]))
                return (Entry(locate(written, path.parent)) for written in paths)
        if column or not any(map(_is_audio, head)):
            wanted = repr(column) if column else f"such as {', '.join(AUDIO_COLUMNS[:3])} or path"
            raise UserError(
                f"{path} has no audio column ({wanted}) and lists no audio files. "
                f"Its first line is {head[0][:120]!r}. Name the column with --audio_column."
            )
    lines = (_unquote(line) for _, line in _content(path))
    return (Entry(locate(line, path.parent)) for line in lines)
