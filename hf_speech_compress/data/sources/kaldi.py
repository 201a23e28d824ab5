"""Kaldi data folders: wav.scp, with segments, text and utt2spk where they exist."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

from ...errors import UserError
from ..entry import Row
from ..text import read_lines
from .pipes import decoded_file


def _pairs(path: Path) -> Iterator[tuple[int, str, str]]:
    if path.is_file():
        for number, line in read_lines(path):
            if (parts := line.split(None, 1)) and not line.startswith("#"):
                yield number, parts[0], "".join(parts[1:]).strip()


def _recording(where: str, target: str) -> dict[str, object]:
    if not target.endswith("|") and not target.startswith("|"):
        return {"audio": target.strip('"')}
    if (decoded := decoded_file(target)) is None:
        raise UserError(
            f"{where}: {target[:80]!r} is a piped command that does more than decode one file, and commands are "
            "never run. List the audio files themselves; FLAC, MP3 and SPHERE are read directly."
        )
    return {"audio": decoded[0], "channel": decoded[1]}


def read_kaldi(scp: Path) -> Iterator[Row]:
    folder = scp.absolute().parent
    bases = (folder, Path.cwd(), *folder.parents[:2])  # Kaldi's own paths start at the recipe, above data/
    recordings = {name: _recording(f"{scp}, line {number}", target) for number, name, target in _pairs(scp)}
    files = {"text": "text", "speaker": "utt2spk"}
    tables = {label: {name: value for _, name, value in _pairs(folder / file)} for label, file in files.items()}

    def labels(utterance: str) -> dict[str, object]:
        return {label: table[utterance] for label, table in tables.items() if utterance in table}

    segments = folder / "segments"
    if not segments.is_file():
        yield from (Row(name, {**cells, **labels(name)}, bases) for name, cells in recordings.items())
    for number, name, rest in _pairs(segments):
        recording, *times = rest.split() or [""]
        if len(times) < 2:
            raise UserError(f"{segments}, line {number}: expected `utterance recording start end`.")
        if recording not in recordings:
            yield Row(name, problem="its recording is not in wav.scp")
            continue
        bounds = dict(zip(("start_s", "end_s", "channel"), times))
        yield Row(name, {**recordings[recording], **bounds, **labels(name)}, bases)
