"""Kaldi data folders: wav.scp, with segments, text and utt2spk where they exist."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

from ..errors import UserError
from .entry import Entry, locate
from .text import read_lines


def _pairs(path: Path) -> Iterator[tuple[int, str, str]]:
    for number, line in read_lines(path) if path.is_file() else ():
        if (parts := line.split(None, 1)) and not line.startswith("#"):
            yield number, parts[0], "".join(parts[1:]).strip()


def read_kaldi(scp: Path) -> Iterator[Entry]:
    folder = scp.absolute().parent
    recordings = {}
    for number, name, target in _pairs(scp):
        if target.endswith("|") or target.startswith("|"):
            raise UserError(
                f"{scp}, line {number}: {target[:80]!r} is a piped command, and commands are never run. "
                "List the audio files themselves; FLAC, MP3 and SPHERE are read directly."
            )
        recordings[name] = locate(target.strip('"'), folder, Path.cwd())  # Kaldi's own paths start at the recipe
    tables = {
        label: {name: value for _, name, value in _pairs(folder / file)}
        for label, file in (("text", "text"), ("speaker", "utt2spk"))
    }

    def labels(utterance: str) -> dict[str, str]:
        return {label: table[utterance] for label, table in tables.items() if utterance in table}

    segments = folder / "segments"
    if not segments.is_file():
        yield from (Entry(path, labels=labels(name)) for name, path in recordings.items())
    for number, name, rest in _pairs(segments):
        try:
            _, start, end = rest.replace(",", ".").split()[:3]
            recording, times = rest.split()[0], (float(start), None if float(end) < 0 else float(end))
        except ValueError:
            raise UserError(f"{segments}, line {number}: expected `utterance recording start end`.") from None
        problem = None if recording in recordings else "its recording is not in wav.scp"
        yield Entry(recordings.get(recording, name), None, *times, labels=labels(name), problem=problem)
