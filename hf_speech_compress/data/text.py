"""Lines of a text file, in whatever encoding it was saved."""

from __future__ import annotations

import codecs
import os
import re
from collections.abc import Iterator
from pathlib import Path

from ..errors import UserError
from ..files import marked_encoding
from .entry import locate

MAX_MANIFEST_BYTES = 8 << 30
MAX_LINE_CHARACTERS = 4 << 20
CODE_PAGES = ("cp1252", "mac_roman", "cp1250", "cp1251", "cp850", "cp932", "gbk", "cp949", "big5")


def _detect_encoding(path: Path) -> str:
    with path.open("rb") as file:
        head = file.read(4096)
        if encoding := marked_encoding(head):
            return encoding
        if b"\0" in head.rstrip(b"\0") or (head and not head.strip(b"\0")):
            raise UserError(f"{path} is not a text file. Save it as CSV, TSV or JSON Lines.")
        file.seek(0)
        decoder = codecs.getincrementaldecoder("utf-8")()
        while block := file.read(1 << 20):
            try:
                decoder.decode(block)
            except UnicodeDecodeError:
                return _code_page(path, [line for line in block.splitlines() if not line.isascii()][:50])
            if len(block) == 1 << 20 and b"\n" not in block and b"\r" not in block:
                break  # the line reader judges this one, without a scan of the rest
    return "utf-8"


def _code_page(path: Path, lines: list[bytes]) -> str:
    """Bytes cannot tell legacy code pages apart, but the disk can: take the one under which the files exist."""

    def files_found(encoding: str) -> int:
        texts = [line[:4096].decode(encoding, "replace") for line in lines]
        cells = [cell for text in texts for cell in (text, text.partition(" ")[2], *re.split(r'[\t,;|"]', text))]
        return sum(os.path.isfile(locate(c, path.parent, path.parent / "clips")) for c in cells if not c.isascii())

    text = b"".join(lines).decode("utf-8", "replace")
    has_stray_bytes = 2 * text.count("\ufffd") < sum(not character.isascii() for character in text)
    return max(("utf-8", *CODE_PAGES) if has_stray_bytes else CODE_PAGES, key=files_found)


def read_lines(path: Path) -> Iterator[tuple[int, str]]:
    """Numbered lines with their line ends, streamed."""
    if path.stat().st_size > MAX_MANIFEST_BYTES:
        raise UserError(f"{path} is larger than the limit of {MAX_MANIFEST_BYTES >> 30} GB. Split it.")
    with path.open(encoding=_detect_encoding(path), errors="replace") as file:
        number = 0
        while line := file.readline(MAX_LINE_CHARACTERS + 1):
            number += 1
            if len(line) > MAX_LINE_CHARACTERS:
                raise UserError(f"{path}, line {number}: longer than the limit of {MAX_LINE_CHARACTERS:,} characters.")
            yield number, line.lstrip("\ufeff").replace("\0", "").replace("\x1a", "")
