"""Labels as manifests hold them."""

from __future__ import annotations

import json
import math
import unicodedata
from collections.abc import Mapping
from typing import Any

import regex

from ..data.columns import CLASS_NUMBER, column_key
from ..errors import UserError
from ..transcription.spelling import UNSPACED

CLASS_COLUMNS = ("label", "labels", "class", "category", "keyword", "intent", "intent_class", "emotion", "language")
NUMBER_COLUMNS = ("score", "mos", "rating", "target", "value", "label", "labels")
SILENCES = {"SIL", "sil", "sp", "h#", "pau", "<sil>"}


def plain_text(text: object) -> str:
    """Put text in upper case without punctuation, for the probes. Combining marks stay with their letters."""
    written = unicodedata.normalize("NFKC", str(text)).replace("\u2019", "'").replace("\u200b", " ")
    visible = regex.sub(r"\p{Cf}", "", written)
    return unicodedata.normalize("NFC", " ".join(regex.sub(r"[^\p{L}\p{M}\p{N}']", " ", visible).upper().split()))


def without_optional_spaces(text: str) -> str:
    """Remove spaces in scripts where they are a matter of style, and no error."""
    return regex.sub(rf"(?<={UNSPACED}\p{{M}}*) +| +(?={UNSPACED})", "", text)


def class_index(labels: Mapping[str, object], names: Mapping[int, str]) -> int | None:
    """The head's class for an entry: any column that holds one of its names, or a class column's number.

    A dataset's own numbers arrive as its names. Only a head without names takes those by their number.
    """
    by_name = {str(name).casefold(): int(index) for index, name in names.items()}
    is_unnamed = all(name == f"LABEL_{index}" for index, name in names.items())
    for column in dict.fromkeys([*(name for name in CLASS_COLUMNS if name in labels), *labels]):
        value = str(labels[column]).casefold()
        number = labels.get(f"{column}{CLASS_NUMBER}")
        if value in by_name and (column in (*CLASS_COLUMNS, "speaker") or not value.isdigit()):
            return by_name[value]
        if number is not None:
            value = str(number) if is_unnamed else ""
        if column in CLASS_COLUMNS and value.isdecimal() and int(value) < len(names):
            return int(value)
    return None


def class_set(labels: Mapping[str, object], names: Mapping[int, str]) -> list[bool] | None:
    """Read which classes an entry has, from a list of names or numbers, or from one 0 or 1 a class."""
    column = next((name for name in CLASS_COLUMNS if name in labels), None)
    if column is None:
        return None
    items = [item for part in regex.split(r"[,;|]", str(labels[column])) if (item := part.strip(" []()'\""))]
    if len(items) == len(names) > 2 and set(items) <= {"0", "1", "0.0", "1.0"}:
        return [float(item) > 0 for item in items]
    found = [class_index({column: item}, names) for item in items]
    return None if None in found else [index in found for index in range(len(names))]


def number_in(labels: Mapping[str, object], name: str, is_only_output: bool) -> float | None:
    """An entry's value for the output of this name. A head's only output also takes a column such as `score`."""
    for column in (column_key(name), *(NUMBER_COLUMNS if is_only_output else ())):
        try:
            value = float(str(labels[column]))
        except (KeyError, ValueError):
            continue
        return value if math.isfinite(value) else None
    return None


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
