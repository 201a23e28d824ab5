"""The `transcribe` and `predict` commands. On an export they need neither torch, Transformers nor rich."""

from __future__ import annotations

import json
import os
import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from tqdm import tqdm

from ..files import atomic
from ..log import logger, progress
from ..options import require
from ..transcription.formats import SUFFIXES, formatted
from ..transcription.predictor import Predictor
from ..transcription.recordings import STANDARD_INPUT, Recording, names_many, recordings_in
from ..transcription.runner import Result, Runner
from ..transcription.transcriber import Transcriber


def run_transcribe(
    model: str, audio: list[str], format: str = "text", output_dir: Path | None = None, **options: Any
) -> None:
    recordings = recordings_in(audio)
    require(
        len(recordings) == 1 or output_dir is not None or format in ("text", "jsonl"),
        f"Subtitles are a file for each recording, and there are {len(recordings)}. Give them an --output_dir.",
    )
    batch = _Batch(recordings, format, output_dir, is_named=len(audio) > 1 or names_many(audio[0]))
    transcriber = Transcriber(model, **options, expected=len(batch.pending))
    scores = []
    for recording, text in batch.finished_texts():
        scores.append(transcriber.score(text, str(recording.text)))
    for results in batch.run(transcriber):
        scores += [
            transcriber.score(result["text"], result["reference"]) for result in results if "reference" in result
        ]
    if scores:
        errors, words = map(sum, zip(*scores))
        counts = f"{errors:,} errors in {words:,} words of {len(scores):,} clips"
        logger.info("WER: %.2f%% (%s).", 100 * errors / max(words, 1), counts)
    batch.require_no_failure()


def run_predict(model: str, audio: list[str], output_dir: Path | None = None, **options: Any) -> None:
    batch = _Batch(recordings_in(audio), "jsonl", output_dir, is_named=False)
    for _ in batch.run(Predictor(model, **options, expected=len(batch.pending))):
        pass
    batch.require_no_failure()


class _Batch:
    """Recordings, and where their results go. In an `output_dir`, those that are there already are not done again.

    Args:
        is_named: A line of text begins with its recording's name.
    """

    def __init__(self, recordings: Sequence[Recording], kind: str, output_dir: Path | None, is_named: bool) -> None:
        self.recordings = recordings
        self.kind = kind
        self.is_named = is_named
        self.targets = _targets(recordings, output_dir, SUFFIXES[kind]) if output_dir else []
        self.finished = {number for number, target in enumerate(self.targets) if os.path.lexists(target)}
        self.pending = [number for number in range(len(recordings)) if number not in self.finished]
        self.failures = 0
        if self.finished:
            logger.info(
                "%d of %d results are in %s already, and are kept.", len(self.finished), len(recordings), output_dir
            )

    def finished_texts(self) -> Iterator[tuple[Recording, str]]:
        """The earlier transcripts of the recordings that have a reference, where the format keeps them whole."""
        for number in sorted(self.finished) if self.kind in ("text", "jsonl") else ():
            if self.recordings[number].text is not None:
                for line in self.targets[number].read_text("utf-8", "replace").splitlines():
                    text = line.rpartition("\t")[2] if self.kind == "text" else json.loads(line)["text"]
                    yield self.recordings[number], text

    def run(self, runner: Runner) -> Iterator[list[Result]]:
        """Write each pending recording's results, and yield them. A bad one is named, and the others go on."""
        every = runner.each([self.recordings[number] for number in self.pending])
        has_bar = sys.stderr.isatty() and len(self.pending) > 1
        with tqdm(total=len(self.pending), unit="file", disable=not has_bar, leave=False) as bar:
            for number, results in zip(self.pending if has_bar else progress(self.pending, "Files"), every):
                with bar.external_write_mode():
                    fault = results[0].get("error") or self._write(number, results)
                    if fault:
                        logger.error("error: %s", fault)
                        self.failures += 1
                bar.update()
                if not fault:
                    yield results

    def _write(self, number: int, results: list[Result]) -> str | None:
        """Returns why it could not be written, if so."""
        text = formatted(results, self.kind)
        if self.targets:
            try:
                with atomic(self.targets[number]) as scratch:
                    scratch.write_text(text, "utf-8", "backslashreplace")
            except OSError as error:
                return f"{self.targets[number]} cannot be written: {error.strerror}"
            return None
        if self.kind == "text" and self.is_named:
            name = _with_segment(str(self.recordings[number].name), self.recordings[number])
            text = "".join(f"{name}\t{line}\n" for line in text.split("\n")[:-1])
        sys.stdout.buffer.write(text.encode("utf-8", "backslashreplace"))  # whatever the console's code page
        sys.stdout.buffer.flush()
        return None

    def require_no_failure(self) -> None:
        require(not self.failures, f"{self.failures} of {len(self.recordings)} files could not be read or written.")


def _with_segment(name: str, recording: Recording) -> str:
    """The name, made distinct for each segment and channel that a manifest takes from one file."""
    if recording.segment is not None:
        name += "_{:.3f}-{:.3f}".format(*recording.segment)
    return name if recording.channel is None else f"{name}_channel{recording.channel}"


def _targets(recordings: Sequence[Recording], folder: Path, suffix: str) -> list[Path]:
    """A file in `folder` for each recording, at its place below the folder that all the recordings share."""
    names = ["stdin" if each.name == STANDARD_INPUT else str(each.name) for each in recordings]
    paths = [Path(os.path.abspath(os.path.expanduser(name))) for name in names]  # which leaves no ".."
    root = os.path.commonpath([path.parent for path in paths])
    files_of_stem = Counter(path.with_suffix("") for path in set(paths))
    targets = []
    for path, recording in zip(paths, recordings):
        name = path.stem if files_of_stem[path.with_suffix("")] == 1 else path.name  # a.wav beside a.mp3
        targets.append(folder / path.parent.relative_to(root) / f"{_with_segment(name, recording)}{suffix}")
    return targets
