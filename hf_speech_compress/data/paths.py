"""From a path as a manifest spells it to the file that it means."""

from __future__ import annotations

import os
import re
import unicodedata
from pathlib import Path
from urllib.parse import unquote

PLACEHOLDER = re.compile(r"(\$\{?\w+\}?|\{\w+\}|<\w+>|%\w+%)[\\/]")
WINDOWS_ROOT = re.compile(r"[A-Za-z]:[\\/]|\\\\")


def locate(written: str, *bases: Path) -> str:
    """Relative to a base, with Windows separators, in another Unicode form, or below a root that is not here."""
    name = written.strip()
    name = os.path.expanduser(unquote(name[len("file://") :]) if name.startswith("file://") else name)
    plain = os.path.join(bases[0], name)
    if "\0" in plain or os.path.exists(plain):
        return plain
    slashed = name.replace("\\", "/")
    spellings = [name, slashed, *(unicodedata.normalize(form, slashed) for form in ("NFC", "NFD"))]
    if PLACEHOLDER.match(name) or WINDOWS_ROOT.match(name):
        parts = slashed.split("/")
        spellings += [os.path.expandvars(slashed), *("/".join(parts[first:]) for first in range(1, len(parts)))]
    paths = (os.path.join(base, spelling) for spelling in dict.fromkeys(spellings) for base in bases)
    return next((path for path in paths if os.path.exists(path)), plain)


def why_missing(written: str) -> str | None:
    """For a path that was not found, a better reason than "missing", if there is one."""
    if placeholder := PLACEHOLDER.match(written):
        return f"missing ({placeholder[1]} needs a value: replace it, or put the manifest in that folder)"
    if WINDOWS_ROOT.match(written) and os.name != "nt":
        return "missing (a Windows path, whose end is not beside the manifest)"
    return None


def file_stamp(path: str) -> tuple[int, int] | None:
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return None
    return status.st_size, status.st_mtime_ns


def without_secrets(name: str) -> str:
    """For messages: an address may hold a password, and a signature in its query."""
    return re.sub(r"(?<=:/)(/?)(?:[^/]*@)?([^?#]*).*", r"\1\2", name) if re.search(r"\w\w:/", name) else name
