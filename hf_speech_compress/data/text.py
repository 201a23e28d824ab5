"""Lines of a Unicode text file, compressed or not."""

from __future__ import annotations

import gzip
import io
import json
import lzma
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from xopen import xopen

from ..errors import UserError, first_line

MAX_MANIFEST_BYTES = 8 << 30
MAX_LINE_CHARACTERS = 4 << 20
COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz", ".zst")
NOT_TEXT = re.compile("[\udc80-\udcff\x01-\x08]")  # bytes that did not decode, and those of a binary file


def is_remark(line: str) -> bool:
    """A comment in JavaScript's style, or the fence about text that was copied from Markdown."""
    return line.lstrip().startswith(("// ", "```"))


def _not_text(where: object) -> UserError:
    return UserError(
        f"{where} is not a text file in UTF-8, UTF-16 or UTF-32, and its bytes do not say which code page it has. "
        'Save it as UTF-8; a spreadsheet calls that "CSV UTF-8".'
    )


@contextmanager
def open_text(path: Path) -> Iterator[TextIO]:
    """Bytes that do not decode come as surrogates, which `checked` refuses with their line."""
    if path.stat().st_size > MAX_MANIFEST_BYTES:
        raise UserError(f"{path} is larger than the limit of {MAX_MANIFEST_BYTES >> 30} GB. Split it.")
    try:
        with io.BufferedReader(xopen(path, "rb", threads=0)) as file:  # type: ignore[type-var]
            yield io.TextIOWrapper(file, json.detect_encoding(file.peek(4)[:4]), "surrogateescape")
    except UnicodeDecodeError:
        raise _not_text(path) from None
    except (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile) as error:
        raise UserError(f"{path} is damaged or cut short: {first_line(error)}") from None


def checked(text: str, path: Path, number: int) -> str:
    """Text that begins on this line, without the marks and padding that exports leave."""
    if found := NOT_TEXT.search(text):
        number += text.count("\n", 0, found.start())
        raise _not_text(f"{path}, at line {number},")
    return text.lstrip("\ufeff").replace("\0", "").replace("\x1a", "")


def read_lines(path: Path) -> Iterator[tuple[int, str]]:
    """Numbered lines with their line ends, streamed. Remarks come as blank lines."""
    with open_text(path) as file:
        number = total = 0
        while line := file.readline(MAX_LINE_CHARACTERS + 1):
            number = number + 1
            total = total + len(line)
            if len(line) > MAX_LINE_CHARACTERS:
                raise UserError(f"{path}, line {number}: longer than the limit of {MAX_LINE_CHARACTERS:,} characters.")
            if total > MAX_MANIFEST_BYTES:
                raise UserError(f"{path} expands past the limit of {MAX_MANIFEST_BYTES >> 30} GB. Split it.")
            yield number, "\n" if is_remark(line) else checked(line, path, number)
