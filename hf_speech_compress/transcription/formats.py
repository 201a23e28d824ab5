"""Results as text, JSON lines or subtitles."""

from __future__ import annotations

import html
import json
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from .runner import Result

SUFFIXES = {"text": ".txt", "jsonl": ".jsonl", "srt": ".srt", "vtt": ".vtt"}
# As subtitlers have it.
LINE_CHARACTERS = 42
CUE_LINES = 2
# In seconds.
SHORTEST_CUE = 0.5
LONGEST_CUE = 6.0
CUE_PAUSE = 0.7


class Cue(NamedTuple):
    start: float
    end: float
    lines: list[str]


def formatted(results: Sequence[Result], kind: str) -> str:
    """The results of one recording: one, or one for each channel."""
    if kind == "jsonl":
        return "".join(json.dumps(result, ensure_ascii=False) + "\n" for result in results)
    if kind == "text":
        return "".join(_speaker(result, results, "{}\t") + result["text"] + "\n" for result in results)
    cues = sorted(cue for result in results for cue in _cues(result, _speaker(result, results, "[{}] ")))
    if kind == "srt":
        blocks = ((str(number), _times(cue, ","), *cue.lines) for number, cue in enumerate(cues, 1))
        return "".join("\n".join(block) + "\n\n" for block in blocks)
    escaped = ([_times(cue, "."), *(html.escape(line, quote=False) for line in cue.lines)] for cue in cues)
    return "WEBVTT\n\n" + "".join("\n".join(block) + "\n\n" for block in escaped)


def _speaker(result: Result, results: Sequence[Result], template: str) -> str:
    return template.format(result["channel"]) if len(results) > 1 else ""


def _cues(result: Result, prefix: str) -> Iterator[Cue]:
    """Cues that end at pauses, and that last long enough to be read. Each begins with `prefix`."""
    earliest = 0.0
    for cue in _grouped(result, prefix):
        start = max(cue.start, earliest)
        earliest = max(cue.end, start + SHORTEST_CUE)
        yield Cue(start, earliest, cue.lines)


def _grouped(result: Result, prefix: str) -> Iterator[Cue]:
    text = result["text"]
    cue = None
    position = 0
    for word in result["words"]:
        end = text.index(word["word"], position) + len(word["word"])
        written = text[position:end]  # with the space before it, in a script that has one
        position = end
        if cue is not None:
            fits = len(cue.lines[-1] + written) <= LINE_CHARACTERS
            lines = [*cue.lines[:-1], cue.lines[-1] + written] if fits else [*cue.lines, word["word"]]
            is_near = word["start"] - cue.end <= CUE_PAUSE and word["end"] - cue.start <= LONGEST_CUE
            if is_near and len(lines) <= CUE_LINES:
                cue = Cue(cue.start, word["end"], lines)
                continue
            yield cue
        cue = Cue(word["start"], word["end"], [prefix + word["word"]])
    if cue is not None:
        yield cue


def _times(cue: Cue, comma: str) -> str:
    return f"{_time(cue.start, comma)} --> {_time(cue.end, comma)}"


def _time(seconds: float, comma: str) -> str:
    whole, milliseconds = divmod(round(1000 * seconds), 1000)
    return f"{whole // 3600:02}:{whole // 60 % 60:02}:{whole % 60:02}{comma}{milliseconds:03}"
