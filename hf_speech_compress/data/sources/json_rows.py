"""JSON Lines, a JSON array, and SpeechBrain's object with one key a clip."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from pathlib import Path

from ...errors import UserError
from ..columns import find_audio_column
from ..entry import Row
from ..text import checked, is_remark, open_text, read_lines

MAX_NESTING = 32
MAX_DOCUMENT_CHARACTERS = 256 << 20
SNIFFED_CHARACTERS = 1 << 20


def manifest_bases(path: Path) -> tuple[Path, ...]:
    return path.parent, path.parent / "clips", Path.cwd()


def json_kind(path: Path) -> str | None:
    """ "lines", "document" or None, from the file's beginning."""
    with open_text(path) as file:
        head = file.read(SNIFFED_CHARACTERS).lstrip("\ufeff")
    lines = [line.strip() for line in head.split("\n", 60) if line.strip()]
    lines = [line for line in lines if not line.startswith("#") and not is_remark(line)]
    if not lines:
        return None
    if re.match(r'\[\s*(\{|"|$)|\{$', lines[0]):
        return "document"
    if not any(re.match(r'\{\s*"', line) for line in lines[:5]):
        return None
    opens_with_a_clip = re.match(r'\{\s*"[^"]*"\s*:\s*\[?\s*(\{|$)', lines[0])
    return "document" if opens_with_a_clip and not (lines[1:] and lines[1].startswith("{")) else "lines"


def _parse(path: Path, number: int, text: str) -> object:
    try:
        level = [value := json.loads(text)]
    except RecursionError:
        pass
    else:
        if text.count("{") + text.count("[") < MAX_NESTING:
            return value
        for _ in range(MAX_NESTING):
            parents = [
                item.values() if isinstance(item, dict) else item for item in level if isinstance(item, dict | list)
            ]
            level = [child for parent in parents for child in parent]
            if not level:
                return value
    raise UserError(f"{path}, line {number}: nested deeper than the limit of {MAX_NESTING}.")


def read_json_rows(path: Path, column: str | None) -> Iterator[Row]:
    bases = manifest_bases(path)

    def row(number: int, value: object) -> Row:
        return Row(f"{path}, row {number}", value if isinstance(value, dict) else {column or "audio": value}, bases)

    if json_kind(path) == "document":
        yield from (row(number, value) for number, value in enumerate(_document(path, column), 1))
        return
    for number, raw in read_lines(path):
        if (line := raw.strip()) and not line.startswith("#"):
            try:
                yield row(number, _parse(path, number, line.removesuffix(",")))
            except json.JSONDecodeError:
                yield Row(f"{path}, line {number}", problem="not valid JSON")


def _document(path: Path, column: str | None) -> list[object]:
    with open_text(path) as file:
        too_large = path.stat().st_size > 4 * MAX_DOCUMENT_CHARACTERS
        text = "" if too_large else file.read(MAX_DOCUMENT_CHARACTERS + 1)
    if too_large or len(text) > MAX_DOCUMENT_CHARACTERS:
        raise UserError(f"{path}: a JSON array may have {MAX_DOCUMENT_CHARACTERS >> 20} MB at most. Use JSON Lines.")
    text = re.sub(r"(?m)^[ \t]*(#|// |```).*", "", checked(text, path, 1))  # no JSON string spans lines
    try:
        value = _parse(path, 1, text)
    except json.JSONDecodeError as error:
        raise UserError(f"{path} is not valid JSON: {error}") from None
    if not isinstance(value, dict):
        return list(value) if isinstance(value, list) else [value]
    if find_audio_column(value, column):
        return [value]
    lists = [item for item in value.values() if isinstance(item, list) and item and isinstance(item[0], dict)]
    return lists[0] if len(lists) == 1 else list(value.values())
