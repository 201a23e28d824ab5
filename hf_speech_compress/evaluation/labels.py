"""Labels as manifests hold them."""

from __future__ import annotations

import json
import unicodedata
from collections.abc import Mapping
from typing import Any

import regex

from ..errors import UserError

CLASS_COLUMNS = ("label", "labels", "class", "category", "keyword", "intent", "intent_class", "emotion", "language")
UNSPACED = r"[\p{Han}\p{Hiragana}\p{Katakana}\p{Thai}\p{Lao}\p{Khmer}\p{Myanmar}\p{Tibetan}\u30fc]"


def plain_text(text: object) -> str:
    """Upper case, without punctuation, as error rates are usually counted. Combining marks stay with their letters."""
    written = unicodedata.normalize("NFKC", str(text)).replace("\u2019", "'").replace("\u200b", " ")
    visible = regex.sub(r"\p{Cf}", "", written)
    return unicodedata.normalize("NFC", " ".join(regex.sub(r"[^\p{L}\p{M}\p{N}']", " ", visible).upper().split()))


def as_words(text: str) -> str:
    """In a script without spaces, each character with its marks counts as a word."""
    return " ".join(regex.sub(rf"({UNSPACED}\p{{M}}*)", r" \1 ", text).split())


def without_optional_spaces(text: str) -> str:
    """In those scripts a space is a matter of style, and no error."""
    return regex.sub(rf"(?<={UNSPACED}\p{{M}}*) +| +(?={UNSPACED})", "", text)


def read_phones(value: Any, where: str) -> tuple[list[str], list[tuple[float, float]] | None]:
    """The phones, and each one's start and end in seconds if the value has them."""
    try:
        if isinstance(value, str):
            value = json.loads(value) if value.startswith("[") else value.split()
        if all(isinstance(item, str) for item in value):
            return list(value), None
        rows = [
            (item.get("phone", item.get("name")), item["start"], item["end"]) if isinstance(item, Mapping) else item
            for item in value
        ]
        return [str(name) for name, _, _ in rows], [(float(start), float(end)) for _, start, end in rows]
    except (ValueError, TypeError, KeyError, RecursionError):
        raise UserError(f"{where}: phones must be names between spaces, or a list of [name, start, end].") from None
