"""The index of a corpus: every entry on disk, and only its length in memory."""

from __future__ import annotations

import hashlib
import json
import os
import tempfile
import threading
from array import array
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from ..checkpoints.speech_model import SAMPLING_RATE
from ..errors import UserError
from ..files import atomic, cache_root
from . import audio
from .audio import BadAudio
from .entry import Entry
from .sources import DataOptions, Table, as_sources, list_entries
from .tables import file_stamp

INDEX_VERSION = 1
MIN_SECONDS = 0.25
SIGNED_ENTRIES = 64
PROBE_THREADS, PROBE_BLOCK = 4, 512
_file_duration = lru_cache(maxsize=64)(lambda path, stamp: audio.duration(path))  # segments share a recording


class Corpus:
    """Attributes:
    lengths: (entries,) samples at 16 kHz; 0 for an entry that is skipped.
    fingerprint: Changes whenever an entry or its file does.
    on_skip: Told the name and the reason of an entry that fails while it is read.
    """

    def __init__(self, data: Any, options: DataOptions | None = None) -> None:
        self._tables: list[Table] = []
        self._listing = tempfile.TemporaryFile()  # noqa: SIM115 - lives as long as the corpus
        self._offsets, self._lock = array("q", [0]), threading.Lock()
        self.on_skip: Callable[[str, str], None] | None = None
        digest = hashlib.sha256(f"{INDEX_VERSION} {MIN_SECONDS}".encode())
        for source in as_sources(data):
            for entry in list_entries(source, options or DataOptions(), self._tables):
                if os.path.basename(entry.path).startswith("._"):
                    continue
                line = json.dumps(vars(entry), default=str).encode()
                self._offsets.append(self._offsets[-1] + self._listing.write(line))
                stamp = None if entry.row else file_stamp(entry.path)
                digest.update(ascii((entry.path, entry.start, entry.end, entry.problem, stamp)).encode())
        for table in self._tables:
            digest.update(table.fingerprint().encode())
        self.fingerprint = digest.hexdigest()[:32]
        self.lengths, self._problems = self._cached_index()
        self._require_mostly_good()

    def __len__(self) -> int:
        return len(self._offsets) - 1

    @property
    def seconds(self) -> float:
        return float(self.lengths.sum()) / SAMPLING_RATE

    def entry(self, index: int) -> Entry:
        with self._lock:
            self._listing.seek(self._offsets[index])
            line = self._listing.read(self._offsets[index + 1] - self._offsets[index])
        return Entry(**json.loads(line))

    def read(self, index: int, start: int = 0, length: int | None = None) -> np.ndarray | None:
        """(length,) samples of one entry, or None, with the entry noted as skipped, if they cannot be read."""
        entry = self.entry(index)
        length = int(self.lengths[index]) - start if length is None else length
        try:
            return audio.read(self._audio(entry), round(entry.start * SAMPLING_RATE) + start, length)
        except BadAudio as error:
            if index not in self._problems and self.on_skip:
                self.on_skip(entry.path, str(error))
            self._problems[index] = str(error)
            self._require_mostly_good()
            return None

    def sound(self, index: int) -> str:
        """A digest of an entry's length and its middle second; empty if it is silent or cannot be read."""
        entry, length = self.entry(index), int(self.lengths[index])
        size = min(length, SAMPLING_RATE)
        try:
            wave = audio.read(self._audio(entry), round(entry.start * SAMPLING_RATE) + (length - size) // 2, size)
        except BadAudio:
            return ""
        return (
            f"{length} {hashlib.sha256(np.round(wave * 2**15).astype(np.int64).tobytes()).hexdigest()}"
            if wave.any()
            else ""
        )

    @cached_property
    def signature(self) -> str:
        """The same for the same audio wherever it lies: all lengths, and the sound of some entries."""
        usable = np.flatnonzero(self.lengths)
        sounds = [self.sound(index) for index in usable[:: -(-len(usable) // SIGNED_ENTRIES)].tolist()]
        return hashlib.sha256(self.lengths.tobytes() + ascii(sounds).encode()).hexdigest()[:32]

    def skipped(self) -> Iterator[tuple[str, str]]:
        """The name and the reason of each entry found unusable so far."""
        return ((self.entry(index).path, reason) for index, reason in sorted(self._problems.items()))

    def _audio(self, entry: Entry) -> audio.Audio:
        return entry.path if entry.row is None else self._tables[entry.row[0]].audio(entry.row[1])

    def _probe(self, index: int) -> int | str:
        """An entry's length in samples, or why it has none."""
        entry = self.entry(index)
        if entry.problem:
            return entry.problem
        try:
            if entry.end is not None and entry.row is None:
                seconds = min(entry.end, _file_duration(entry.path, file_stamp(entry.path)))
            else:
                seconds = audio.duration(self._audio(entry))
        except BadAudio as error:
            return str(error)
        except ValueError:
            return "not an array of samples"
        seconds -= entry.start
        usable = entry.start >= 0 and seconds >= MIN_SECONDS
        return round(seconds * SAMPLING_RATE) if usable else f"too short (under {MIN_SECONDS} s)"

    def _cached_index(self) -> tuple[np.ndarray, dict[int, str]]:
        file = cache_root() / "index" / f"{self.fingerprint}.npy"
        try:
            lengths = np.load(file)
        except (OSError, ValueError, EOFError):
            lengths = np.zeros(len(self), dtype=np.int64)
        # Entries that failed are probed again: a file, its permissions or a decoder may have come since.
        pending, problems = np.flatnonzero(lengths == 0), {}
        blocks = [pending[start : start + PROBE_BLOCK] for start in range(0, len(pending), PROBE_BLOCK)]
        with ThreadPoolExecutor(PROBE_THREADS) as pool:
            for block, results in zip(blocks, pool.map(lambda block: list(map(self._probe, block)), blocks)):
                for index, result in zip(block.tolist(), results):
                    if isinstance(result, str):
                        problems[index] = result
                    else:
                        lengths[index] = result
        if len(problems) < len(pending):
            with suppress(OSError), atomic(file, shared=True) as scratch, scratch.open("wb") as handle:
                np.save(handle, lengths)
        return lengths, problems

    def _require_mostly_good(self) -> None:
        if not len(self):
            raise UserError("The data lists no audio.")
        if 2 * len(self._problems) > len(self):
            problems = dict(self._problems)
            reasons = Counter(problems.values()).most_common(3)
            example = next(index for index, reason in problems.items() if reason == reasons[0][0])
            counted = "; ".join(f"{count} {reason}" for reason, count in reasons)
            raise UserError(
                f"{len(problems)} of {len(self)} audio entries cannot be used: {counted}. "
                f"For example: {self.entry(example).path}"
            )


def open_corpora(
    data: Any, eval_data: Any, options: DataOptions, eval_split: str | None
) -> tuple[Corpus, Corpus | None]:
    """The training and the evaluation corpus. `eval_split` alone names another split of `data`."""
    corpus, other = Corpus(data, options), data if eval_data is None and eval_split else eval_data
    return corpus, None if other is None else Corpus(other, replace(options, dataset_split=eval_split))
