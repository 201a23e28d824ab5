"""One recording, or one segment of it, as a source lists it."""

from __future__ import annotations

import os
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import unquote

AUDIO_COLUMNS = (
    *("audio", "audio_filepath", "audio_path", "audio_file", "wav", "wav_path", "wav_filename", "wav_file"),
    *("path", "file_path", "file_name", "file", "speech", "recording", "clip", "input_values"),
)
_LABEL_ALIASES = {
    "text": ("sentence", "transcript", "transcription", "wrd", "normalized_text"),
    "speaker": ("speaker_id", "client_id", "spk_id", "spk"),
}


@dataclass
class Entry:
    """Attributes:
    path: The file; for audio held in a table, a name for messages.
    row: (table, row) for audio held in a dataset or a list.
    start, end: The segment, in seconds.
    problem: Why the source already knows that this entry is unusable.
    """

    path: str
    row: tuple[int, int] | None = None
    start: float = 0.0
    end: float | None = None
    labels: dict[str, Any] = field(default_factory=dict)
    problem: str | None = None
    channel: int | None = None


def column_key(name: object) -> str:
    """One spelling for `Audio Path`, `audio-path` and `AUDIO_PATH`."""
    return re.sub(r"[\W_]+", "_", str(name).casefold()).strip("_")


def find_audio_column(names: Iterable[Any], wanted: str | None) -> Any:
    """The name, as written, of the column that holds the audio; None if there is none."""
    written = {column_key(name).replace("_", ""): name for name in reversed(list(names))}
    candidates = (column_key(name).replace("_", "") for name in ([wanted] if wanted else AUDIO_COLUMNS))
    return next((written[key] for key in candidates if key in written), None)


def tidy_labels(row: dict[Any, Any]) -> dict[str, Any]:
    labels = {column_key(name): value.strip() if isinstance(value, str) else value for name, value in row.items()}
    labels = {name: value for name, value in labels.items() if name and value not in (None, "")}
    for name, aliases in _LABEL_ALIASES.items():
        alias = next((alias for alias in aliases if alias in labels), None)
        if alias and name not in labels:
            labels[name] = labels[alias]
    return labels


def locate(written: str, *bases: Path) -> str:
    """The file that a manifest means: relative to a base, with Windows separators or other Unicode composition."""
    name = written.strip()
    name = os.path.expanduser(unquote(name[len("file://") :]) if name.startswith("file://") else name)
    plain = os.path.join(bases[0], name)
    if "\0" in plain or os.path.exists(plain):
        return plain
    slashed = name.replace("\\", "/")
    spellings = dict.fromkeys([name, slashed, *(unicodedata.normalize(form, slashed) for form in ("NFC", "NFD"))])
    paths = (os.path.join(base, spelling) for base in bases for spelling in spellings)
    return next((path for path in paths if os.path.exists(path)), plain)
