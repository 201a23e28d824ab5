"""Which kind of manifest a file is; and those without a header: fairseq's, LJSpeech's and plain lists."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from functools import partial
from itertools import chain, islice
from pathlib import Path

from ...errors import UserError
from ...log import logger
from ..columns import AUDIO_COLUMNS
from ..entry import Row
from ..paths import locate
from ..text import read_lines
from .delimited import DELIMITERS, find_header, is_audio, manifest_bases, read_table, split_line, unquote
from .json_rows import json_kind, read_json_rows
from .lhotse import is_lhotse, read_lhotse

HEAD_LINES = 50
ID_FOLDERS = ("wavs", "wav", "audio", "clips", "")
ID_SUFFIXES = (".wav", ".flac", ".mp3", ".ogg", ".opus")
GENDER = re.compile(r"\b(FEMALE|MALE|OTHER)\b")
NUMBER = re.compile(r"\d[\d.,:eE+]*")


def read_manifest(path: Path, column: str | None = None) -> Iterator[Row]:
    path = path.absolute()
    if json_kind(path):
        rows = read_json_rows(path, column)
        first = list(islice(rows, 1))
        if first and is_lhotse(first[0].cells):
            return read_lhotse(path, chain(first, rows), partial(read_json_rows, column=None))
        return chain(first, rows)
    filled = ((number, line.strip()) for number, line in read_lines(path) if line.strip(DELIMITERS + ' "\r\n'))
    if header := find_header(list(islice(filled, HEAD_LINES)), column):
        return read_table(path, header, column)
    head = [line for _, line in islice(_content(path), HEAD_LINES)]
    if not head:
        raise UserError(f"{path} is empty.")
    has_root = "\t" not in head[0] and not is_audio(head[0])
    if has_root and (2 * sum(map(_is_fairseq_row, head)) >= len(head) or (head[1:] and os.path.isdir(head[0]))):
        return _fairseq(path, head[0])
    return _headerless(path, head, column)


def _content(path: Path) -> Iterator[tuple[int, str]]:
    """Stripped lines, without blank rows and comments."""
    for number, raw in read_lines(path):
        line = raw.strip()
        if line.strip(DELIMITERS + ' "') and not (line.startswith("#") and not is_audio(line)):
            yield number, line


def _is_fairseq_row(line: str) -> bool:
    return re.fullmatch(r'[^\t]+\t[ "]*\d[\d \xa0\u202f.,eE+"\']*(\t.*)?', line) is not None


def _fairseq(path: Path, root: str) -> Iterator[Row]:
    """The root, then a path, its length and perhaps a label. Transcripts are in a .wrd file of the same name."""
    bases = (Path(locate(unquote(root.rstrip(",;")), path.parent)), path.parent)
    words = path.with_suffix(".wrd")
    texts = read_lines(words) if words.is_file() else iter(())
    for number, line in islice(_content(path), 1, None):
        name, _, label, *_ = [*map(unquote, re.split(r"\t|[,;](?=\d+$)", line)), "", ""]
        yield Row(f"{path}, line {number}", {"audio": name, "label": label, "text": next(texts, (0, None))[1]}, bases)


def _headerless(path: Path, head: list[str], column: str | None) -> Iterator[Row]:
    bases = (path.parent, Path.cwd())
    lines = ((f"{path}, line {number}", line) for number, line in _content(path))
    if not any(os.path.isfile(locate(unquote(line), *bases)) for line in head) and not column:
        for delimiter in (*DELIMITERS, " "):
            cells = _cells(head[-1], delimiter)
            position = next((place for place, cell in enumerate(cells) if _names_audio(cell)), None)
            if (
                position is not None
                and len(cells) > 1
                and (delimiter != " " or position < len(cells) - 1 or os.path.isfile(locate(cells[-1], *bases)))
            ):
                return _by_position(path, lines, delimiter, position, _text_position(head, delimiter, position))
        for delimiter in "|\t":
            if pattern := _id_pattern(path.parent, [line.split(delimiter)[0] for line in head if delimiter in line]):
                split = ((where, line.split(delimiter)) for where, line in lines if delimiter in line)
                return (Row(where, _id_and_text(pattern, cells), bases) for where, cells in split)
    if column or not any(_names_audio(line) or os.path.isfile(locate(unquote(line), *bases)) for line in head):
        wanted = repr(column) if column else f"such as {', '.join(AUDIO_COLUMNS[:3])} or path"
        raise UserError(
            f"{path} has no audio column ({wanted}) and lists no audio files. "
            f"Its first line is {head[0][:120]!r}. Name the column with --audio_column."
        )
    return (Row(where, {"audio": unquote(line)}, bases) for where, line in lines)


def _id_and_text(pattern: str, cells: list[str]) -> dict[str, object]:
    """LJSpeech's last cell is the text with its numbers spelled out. Quotes belong to it, unless the id has some."""
    if cells[0].startswith('"'):
        cells = list(map(unquote, cells))
    return {"audio": pattern.format(cells[0].strip()), "text": cells[-1] or cells[1]}


def _names_audio(cell: str) -> bool:
    return is_audio(cell) or re.search(r"\.\w+:\d+:\d+$", cell) is not None


def _cells(line: str, delimiter: str) -> list[str]:
    return (
        split_line(line, delimiter)
        if delimiter in ",;"
        else list(map(unquote, line.split(delimiter.strip(" ") or None)))
    )


def _text_position(head: list[str], delimiter: str, audio: int) -> int:
    """The last column of running text. FLEURS follows its transcripts with their letters, a length and a gender."""
    columns = list(zip(*(cells for line in head if len(cells := _cells(line, delimiter)) > audio + 1)))
    texts = {place: " ".join(column) for place, column in enumerate(columns) if place > audio}
    letters = {place: sum(map(str.isalpha, GENDER.sub("", text))) for place, text in texts.items()}
    long = [place for place, count in letters.items() if count and 2 * count >= max(letters.values())]
    in_words = [place for place in long if letters[place] > 1.5 * len(texts[place].split())]
    of_several = [place for place in in_words if len(texts[place].split()) > len(columns[place])]
    return max(of_several or in_words or long, default=-1)


def _by_position(
    path: Path, lines: Iterator[tuple[str, str]], delimiter: str, position: int, text_position: int
) -> Iterator[Row]:
    """After the audio may come numbers, such as its length, and then its text."""
    has_warned = False
    for where, line in lines:
        cells = _cells(line, delimiter)
        if len(cells) <= position or not _names_audio(cells[position]):
            continue
        rest = cells[position + 1 :]
        numbers = next((place for place, cell in enumerate(rest) if not NUMBER.fullmatch(cell)), len(rest))
        if numbers >= 2 and not has_warned:
            has_warned = True
            logger.warning(
                f"Warning: {path} has no header, so its numbers cut nothing and whole files are read. "
                "For segments, add one such as path,start,end."
            )
        words = rest[min(numbers, 1) :] if delimiter == " " else rest[numbers:]
        if delimiter in " ,":
            text = {" ": " ", ",": ", "}[delimiter].join(words)
        else:
            text = cells[text_position] if position < text_position < len(cells) else "".join(words[-1:])
        yield Row(where, {"audio": cells[position], "text": text if words else None}, manifest_bases(path))


def _id_pattern(folder: Path, ids: list[str]) -> str | None:
    """Such as "wavs/{}.wav", if some of these name a file that way."""
    patterns = (os.path.join(name, "{}" + suffix) for name in ID_FOLDERS for suffix in ID_SUFFIXES)
    return next(
        (p for p in patterns if any(os.path.isfile(folder / p.format(unquote(each))) for each in ids[:5])), None
    )
