"""Labels as manifests hold them."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping
from typing import Any

from ..errors import UserError

CLASS_COLUMNS = ("label", "labels", "class", "category", "keyword", "intent", "intent_class", "emotion", "language")


def plain_text(text: Any) -> str:
    """Upper case, without punctuation, as error rates are usually counted."""
    return " ".join(re.sub(r"[^\w']|_", " ", str(text).replace("\u2019", "'")).upper().split())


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
