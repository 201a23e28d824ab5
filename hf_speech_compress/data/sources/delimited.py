"""CSV and TSV files with a header."""

from __future__ import annotations

import csv
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from ...errors import UserError
from ..columns import find_audio_column, is_text_column
from ..decoding import AUDIO_SUFFIXES
from ..entry import Row
from ..segments import read_name
from ..text import MAX_LINE_CHARACTERS, read_lines
from .json_rows import manifest_bases

DELIMITERS = "\t,;|"


class Header(NamedTuple):
    """The layout of a delimited table, as its first lines show it.

    Attributes:
        audio: The name over the audio files, where that is none of the usual ones.
    """

    line: int
    delimiter: str
    audio: str | None = None


def is_audio(cell: str) -> bool:
    return cell.strip().strip("\"'").lower().endswith(AUDIO_SUFFIXES)


def split_line(line: str, delimiter: str) -> list[str]:
    csv.field_size_limit(MAX_LINE_CHARACTERS)
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))


def unquote(cell: str) -> str:
    cell = cell.strip()
    return cell[1:-1].replace('""', '"') if len(cell) > 1 and cell[0] == cell[-1] == '"' else cell


def find_header(head: Sequence[tuple[int, str]], column: str | None) -> Header | None:
    """Titles and comments may stand above it. It may be a comment itself, if no plain header follows."""
    commented = None
    for position, (number, line) in enumerate(head):
        below = next((text for _, text in head[position + 1 :] if not text.startswith("#")), "")
        for delimiter in sorted(DELIMITERS, key=lambda d: (-line.count(d), d in below)):
            cells = split_line(line.lstrip("# "), delimiter)
            if any(map(is_audio, cells)) and not line.startswith("# "):
                return commented or (None if column else _header_above(head, position))
            if find_audio_column(cells, column) is None:
                continue
            if not line.startswith("#") or cells[0] == "":
                return Header(number, delimiter)
            if len(cells) > 1 and delimiter in below:
                commented = commented or Header(number, delimiter)
    return commented


def _header_above(head: Sequence[tuple[int, str]], first_row: int) -> Header | None:
    """The line over the first that lists audio is a header if it has names, and no numbers, in as many cells."""
    if not first_row:
        return None
    number, line = head[first_row - 1]
    row = head[first_row][1]
    for delimiter in sorted(DELIMITERS, key=lambda each: -line.count(each)):
        names = split_line(line.lstrip("# "), delimiter)
        cells = split_line(row, delimiter)
        audio = [name.strip() for name, cell in zip(names, cells) if is_audio(cell)]
        are_names = all(any(map(str.isalpha, name)) for name in names if name.strip())
        has_roles = any(read_name(name) or is_text_column(name) for name in names)
        if audio and audio[0] and are_names and has_roles:
            return Header(number, delimiter, audio[0])
    return None


def read_table(path: Path, header: Header, column: str | None) -> Iterator[Row]:
    delimiter = header.delimiter
    bases = manifest_bases(path)
    last_line = ""

    def lines() -> Iterator[str]:
        nonlocal last_line
        for number, last_line in read_lines(path):
            if number >= header.line:
                yield last_line

    if delimiter == "\t":  # Common Voice leaves quotes in sentences unescaped, so a quote never spans cells
        rows: Iterator[list[str]] = ([unquote(cell) for cell in line.rstrip("\n").split("\t")] for line in lines())
    else:
        rows = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True)
    written = [name.strip() for name in next(rows)]
    names = [unquote(written[0].lstrip("# ")), *written[1:]]
    names = ["audio" if name == header.audio else name for name in names]
    while not names[-1]:
        names.pop()
    audio = find_audio_column(names, column)
    has_segments = any(map(read_name, names))
    text = max((place for place, name in enumerate(names) if is_text_column(name)), default=None)
    try:
        for number, cells in enumerate(rows, header.line + 1):
            if not any(map(str.strip, cells)) or (
                cells[0].strip() == written[0] and [*map(str.strip, cells)] == written
            ):
                continue
            where = f"{path}, row {number}"
            problem = None
            if any(map(str.strip, cells[len(written) :])):
                if text is not None:
                    cells = _with_whole_text(cells, last_line, delimiter, text, len(cells) - len(names))
                elif has_segments:
                    problem = "more cells than the header has"
            row = dict(zip(names, [*cells, *[""] * (len(names) - len(cells))]))
            if "\n" in row.get(audio or "", "").strip() or any(_swallows_rows(cell, delimiter) for cell in cells):
                raise UserError(f"{where}: a quotation mark is never closed.")
            if not cells[0].startswith("#") or (is_audio(row.get(audio or "", "")) and not cells[0].startswith("# ")):
                yield Row(where, row, bases, problem=problem)
    except csv.Error as error:
        raise UserError(f"{path}: {error}. Is a quotation mark left open?") from None


def _with_whole_text(cells: list[str], line: str, delimiter: str, text: int, extra: int) -> list[str]:
    """Delimiters in a transcript that was not quoted belong to it."""
    raw = line.rstrip("\n").split(delimiter)
    whole = delimiter.join((raw if len(raw) == len(cells) else cells)[text : text + extra + 1])
    return [*cells[:text], unquote(whole) if delimiter == "\t" else whole, *cells[text + extra + 1 :]]


def _swallows_rows(cell: str, delimiter: str) -> bool:
    return "\n" in cell and any(is_audio(part) for line in cell.split("\n")[1:] for part in line.split(delimiter))
