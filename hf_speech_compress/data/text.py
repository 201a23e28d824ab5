"""Lines of a text file, in whatever encoding it was saved, compressed or not."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import BinaryIO, TextIO, cast

from ..errors import UserError, first_line
from ..files import marked_encoding
from ..log import logger
from .paths import file_stamp, locate

MAX_MANIFEST_BYTES = 8 << 30
MAX_LINE_CHARACTERS = 4 << 20
CODE_PAGES = ("cp1252", "mac_roman", "cp1250", "cp1251", "cp850", "cp932", "gbk", "cp949", "big5")
OTHER_SCRIPTS = ("cp1251", "cp932", "gbk", "cp949", "big5", "koi8_r", "cp866", "cp1253", "cp1255", "cp1256", "cp874")
COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz", ".zst")
STRAY_BYTE = re.compile("[\udc80-\udcff]")
SAMPLED_LINES = 200


def open_bytes(path: Path) -> BinaryIO:
    """Decompressed, if its first bytes say that it is compressed."""
    with path.open("rb") as file:
        head = file.read(6)
    if head.startswith(b"\x28\xb5\x2f\xfd"):
        import pyarrow

        return cast(BinaryIO, pyarrow.input_stream(str(path), compression="zstd"))
    openers = {b"\x1f\x8b": gzip.GzipFile, b"BZh": bz2.BZ2File, b"\xfd7zXZ\0": lzma.LZMAFile}
    opener = next((opener for mark, opener in openers.items() if head.startswith(mark)), None)
    return path.open("rb") if opener is None else cast(BinaryIO, opener(path))


def _is_binary(head: bytes) -> bool:
    """Text may have a few NULs, as fixed-width exports leave them, but no other control bytes beside them."""
    content = head.rstrip(b"\0") or head
    nuls = content.count(0)
    return nuls > 0 and (10 * nuls > len(content) or re.search(rb"[\x01-\x08\x0e-\x19]", content) is not None)


def is_remark(line: str) -> bool:
    """A comment in JavaScript's style, or the fence about text that was copied from Markdown."""
    return line.lstrip().startswith(("// ", "```"))


@lru_cache(maxsize=64)
def _encoding(path: Path, stamp: object) -> str:
    with open_bytes(path) as file:
        block = file.read(1 << 20)
        if encoding := marked_encoding(block[:4096]):
            return encoding
        if _is_binary(block[:4096]):
            raise UserError(f"{path} is not a text file. Save it as plain text, such as CSV or JSON Lines.")
        good: list[bytes] = []
        bad: list[bytes] = []
        size = 0
        while block and len(good) + len(bad) < SAMPLED_LINES and size <= MAX_MANIFEST_BYTES:
            more, size = file.read(1 << 20), size + len(block)
            end = max(block.rfind(b"\n"), block.rfind(b"\r")) + 1 if more else len(block)
            if not end:  # the line reader judges so long a line, with no scan of the rest
                break
            for line in [] if block.isascii() else block[:end].splitlines():
                if not line.isascii():
                    (bad if STRAY_BYTE.search(line.decode("utf-8", "surrogateescape")) else good).append(line)
            block = block[end:] + more
    text = b"".join(bad).decode("utf-8", "surrogateescape")
    strays = len(STRAY_BYTE.findall(text))
    if len(good) >= len(bad) or 3 * strays < sum(not character.isascii() for character in text):
        return "utf-8"
    return _code_page(path, bad[:SAMPLED_LINES])


def _code_page(path: Path, lines: list[bytes]) -> str:
    """The one under which the listed files exist; failing that, a guess from the text."""
    from charset_normalizer import from_bytes

    def files_found(encoding: str) -> int:
        texts = [line[:4096].decode(encoding, "replace") for line in lines[:50]]
        cells = [cell for text in texts for cell in (text, text.partition(" ")[2], *re.split(r'[\t,;|"]', text))]
        return sum(os.path.isfile(locate(c, path.parent, path.parent / "clips")) for c in cells if not c.isascii())

    if files_found(encoding := max(CODE_PAGES, key=files_found)):
        return encoding
    content = b"\n".join(line[:4096] for line in lines)
    # Western text has an accent here and there; other scripts have long runs of such bytes.
    if re.search(rb"[\x80-\xff]{3}", content):
        words = b" ".join(re.findall(rb"[^\s,;|\"]*[\x80-\xff][^\s,;\"]*", content))
        best = from_bytes(b" ".join([words] * (1 + 200 // len(words))), cp_isolation=list(OTHER_SCRIPTS)).best()
        encoding = best.encoding if best else encoding
    logger.warning(
        f"Warning: {path} is not UTF-8. Its encoding was guessed as {encoding}; to be sure, save it as UTF-8."
    )
    return encoding


@contextmanager
def open_text(path: Path) -> Iterator[TextIO]:
    """Bytes that the encoding does not have come as surrogates; `repaired` mends them."""
    if path.stat().st_size > MAX_MANIFEST_BYTES:
        raise UserError(f"{path} is larger than the limit of {MAX_MANIFEST_BYTES >> 30} GB. Split it.")
    try:
        encoding = _encoding(path, file_stamp(str(path)))
        errors = "surrogateescape" if encoding.startswith("utf-8") else "replace"
        with io.TextIOWrapper(open_bytes(path), encoding, errors) as file:
            yield file
    except (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile) as error:
        raise UserError(f"{path} is damaged or cut short: {first_line(error)}") from None


@lru_cache(maxsize=64)
def _named_lines(path: Path, stamp: object) -> list[int]:
    """Of this file, so that reading it again warns no more."""
    return []


def repaired(text: str, path: Path, number: int) -> str:
    """Without marks and stray bytes, which are read as Windows would read them."""
    if not text.isascii() and STRAY_BYTE.search(text):
        if not (warned := _named_lines(path, file_stamp(str(path)))):
            warned.append(number)
            logger.warning(
                f"Warning: {path}, line {number}: bytes that are not UTF-8 were read as cp1252. Check such lines."
            )
        text = STRAY_BYTE.sub(lambda found: bytes([ord(found[0]) - 0xDC00]).decode("cp1252", "replace"), text)
    return text.lstrip("\ufeff").replace("\0", "").replace("\x1a", "")


def read_lines(path: Path) -> Iterator[tuple[int, str]]:
    """Numbered lines with their line ends, streamed. Remarks come as blank lines."""
    with open_text(path) as file:
        number = total = 0
        while line := file.readline(MAX_LINE_CHARACTERS + 1):
            number, total = number + 1, total + len(line)
            if len(line) > MAX_LINE_CHARACTERS:
                raise UserError(f"{path}, line {number}: longer than the limit of {MAX_LINE_CHARACTERS:,} characters.")
            if total > MAX_MANIFEST_BYTES:
                raise UserError(f"{path} expands past the limit of {MAX_MANIFEST_BYTES >> 30} GB. Split it.")
            line = repaired(line, path, number)
            yield number, "\n" if is_remark(line) else line
