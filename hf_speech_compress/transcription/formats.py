"""A transcript as text, a JSON line or subtitles."""

from __future__ import annotations

import html
import json
from collections.abc import Iterator
from typing import TypedDict

from .pieces import Word

SUFFIXES = {"text": ".txt", "jsonl": ".jsonl", "srt": ".srt", "vtt": ".vtt"}
CUE_CHARACTERS, CUE_SECONDS, CUE_PAUSE_SECONDS = 84, 6.0, 0.7  # two lines, as subtitlers have it


class Transcript(TypedDict):
    """`audio` is the file's name, and None for audio in memory."""

    audio: str | None
    text: str
    words: list[Word]


def formatted(transcript: Transcript, kind: str) -> str:
    if kind == "text":
        return f"{transcript['text']}\n"
    if kind == "jsonl":
        return json.dumps(transcript, ensure_ascii=False) + "\n"
    if kind == "srt":
        cues = enumerate(_cues(transcript), 1)
        return "".join(f"{n}\n{_time(start, ',')} --> {_time(end, ',')}\n{text}\n\n" for n, (start, end, text) in cues)
    escaped = ((start, end, html.escape(text, quote=False)) for start, end, text in _cues(transcript))
    return "WEBVTT\n\n" + "".join(
        f"{_time(start, '.')} --> {_time(end, '.')}\n{text}\n\n" for start, end, text in escaped
    )


def _cues(transcript: Transcript) -> Iterator[tuple[float, float, str]]:
    """Each one's start, end and stretch of the text."""
    text, words = transcript["text"], transcript["words"]
    first, begin, end = 0, 0, 0
    for position, word in enumerate(words):
        end = text.index(word["word"], end) + len(word["word"])
        after = words[position + 1] if position + 1 < len(words) else None
        if (
            after is None
            or after["start"] - word["end"] > CUE_PAUSE_SECONDS
            or after["end"] - words[first]["start"] > CUE_SECONDS
            or end + 1 + len(after["word"]) - begin > CUE_CHARACTERS
        ):
            yield words[first]["start"], word["end"], text[begin:end].strip()
            first, begin = position + 1, end


def _time(seconds: float, comma: str) -> str:
    whole, milliseconds = divmod(round(1000 * seconds), 1000)
    return f"{whole // 3600:02}:{whole // 60 % 60:02}:{whole % 60:02}{comma}{milliseconds:03}"
