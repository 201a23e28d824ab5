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

import numpy as np

from .. import log
from ..errors import UserError
from ..files import atomic, cache_root
from . import audio
from .columns import ColumnReader
from .decoding import SAMPLING_RATE, BadAudio, InFile, Note
from .entry import Entry
from .paths import file_stamp, without_secrets
from .sources import Data, DataOptions, as_sources, is_dataset_with_splits, name_of, read_rows
from .sources.options import kind_of
from .sources.tables import Table

INDEX_VERSION = 3
MIN_SECONDS = 0.25
SIGNED_ENTRIES = 64
PROBE_THREADS = 4
PROBE_BLOCK = 512
MAX_OVERSHOOT = 2.0  # a segment that ends at this many times its file's length is not in seconds
PAST_THE_END = (
    "the segment lies past the end of the audio (if it is not in seconds, use names such as end_ms or end_sample)"
)
_file_facts = lru_cache(maxsize=64)(lambda source, stamp: audio.facts(source))  # segments share a recording


class Corpus:
    """The entries of some sources of audio, measured and ready to read.

    Args:
        tolerates_all: Otherwise it is an error if most entries are unusable.

    Attributes:
    lengths: (entries,) samples at 16 kHz; 0 for an entry that is skipped.
    fingerprint: Changes whenever an entry or its file does. Run folders of format 1 may hold it.
    with_dev: The sources that have a dev split beside the one that was taken to train on.
    on_skip: Told the name and the reason of an entry that fails while it is read.
    """

    def __init__(self, data: Data, options: DataOptions | None = None, tolerates_all: bool = False) -> None:
        self.options = options or DataOptions()
        self._tolerates_all = tolerates_all
        self._tables: list[Table] = []
        self._listing = tempfile.TemporaryFile()  # noqa: SIM115 - lives as long as the corpus
        self._offsets = array("q", [0])
        self._lock = threading.Lock()
        self._counts_from_one: list[range] = []  # entries whose source numbers its channels from 1
        self._without_start: set[int] = set()
        self.with_dev: list[object] = []
        self._labels = hashlib.sha256()
        self.on_skip: Callable[[str, str], None] | None = None
        self._digest = hashlib.sha256(f"1 {MIN_SECONDS}".encode())
        sources = as_sources(data)
        for source in sources:
            self._add(source, self.options, any(map(is_dataset_with_splits, sources)))
        for table in self._tables:
            self._digest.update(table.fingerprint().encode())
        self.fingerprint = self._digest.hexdigest()[:32]
        self.cache_key = f"{self.fingerprint}-{INDEX_VERSION}"
        index, self._problems = self._cached_index()
        self.lengths = index[:, 0].copy()
        self._is_cut = index[:, 1].astype(bool)
        self._is_seekable = index[:, 2].astype(bool)
        self._require_mostly_good()

    def _add(self, source: object, options: DataOptions, may_lack_splits: bool) -> None:
        name = name_of(source)
        first = len(self)
        columns = ColumnReader(name, options.audio_column, lambda entry: self._facts(entry).rate)
        counter = log.Counter("Indexing: {:,} entries listed.")
        by_channel = dict[int, Entry]()
        without_start = []
        splits = set[str]()
        for row in read_rows(source, options, self._tables, may_lack_splits, splits):
            entry = columns.entry(row)
            if os.path.basename(entry.path).startswith("._"):
                continue
            if columns.lacked_start:
                without_start.append(len(self))
            line = json.dumps(vars(entry), default=str).encode()
            self._offsets.append(self._offsets[-1] + self._listing.write(line))
            stamp = None if entry.row else file_stamp(entry.path)
            inside = [value for value in (entry.channel, entry.span) if value is not None]
            self._digest.update(ascii((entry.path, entry.start, entry.end, entry.problem, stamp, *inside)).encode())
            self._labels.update(ascii(sorted(item for item in entry.labels.items() if not _is_path(*item))).encode())
            if entry.channel is not None:
                by_channel.setdefault(entry.channel, entry)
            counter.show(len(self._offsets) - 1)
        if {"train", "dev"} <= set(map(kind_of, splits)) and kind_of(options.dataset_split or "train") == "train":
            self.with_dev.append(source)
        if columns.has_starts and without_start:  # where no row has one, all segments begin at 0
            self._without_start.update(without_start)
            self._digest.update(ascii(without_start).encode())
        with suppress(BadAudio):
            if (
                by_channel
                and 0 not in by_channel
                and self._facts(by_channel[max(by_channel)]).channels == max(by_channel)
            ):
                self._counts_from_one.append(range(first, len(self)))

    def __len__(self) -> int:
        return len(self._offsets) - 1

    @property
    def seconds(self) -> float:
        return float(self.lengths.sum()) / SAMPLING_RATE

    def entry(self, index: int) -> Entry:
        entry = self._listed(index)
        if self._is_cut[index]:
            entry.start = 0.0
            entry.end = None
        return entry

    def _listed(self, index: int) -> Entry:
        with self._lock:
            self._listing.seek(self._offsets[index])
            line = self._listing.read(self._offsets[index + 1] - self._offsets[index])
        entry = Entry(**json.loads(line))
        if entry.channel is not None and any(index in entries for entries in self._counts_from_one):
            entry.channel -= 1
        return entry

    def _samples(self, index: int, start: int, length: int) -> np.ndarray:
        entry = self.entry(index)
        first = round(entry.start * SAMPLING_RATE) + start
        return audio.read(self._audio(entry), first, length, entry.channel, bool(self._is_seekable[index]))

    def blocks(self, index: int, note: Note) -> Iterator[np.ndarray]:
        """One entry from start to end, as `audio.blocks` gives a recording.

        Raises:
            BadAudio: If the entry is one that is skipped.
        """
        entry = self.entry(index)
        if index in self._problems:
            raise BadAudio(self._problems[index])
        source = self._audio(entry)
        if entry.start or entry.end is not None:
            first = round(entry.start * SAMPLING_RATE)
            found = audio.stretch(source, first, int(self.lengths[index]), bool(self._is_seekable[index]), note)
        else:
            found = audio.blocks(source, note)
        return found if entry.channel is None else (audio.mono(block, entry.channel)[:, None] for block in found)

    def read(self, index: int, start: int = 0, length: int | None = None) -> np.ndarray | None:
        """(length,) samples of one entry, or None, with the entry noted as skipped, if they cannot be read."""
        entry = self.entry(index)
        try:
            return self._samples(index, start, int(self.lengths[index]) - start if length is None else length)
        except BadAudio as error:
            if index not in self._problems and self.on_skip:
                self.on_skip(without_secrets(entry.path), str(error))
            self._problems[index] = str(error)
            self._require_mostly_good()
            return None

    def sound(self, index: int) -> str:
        """A digest of an entry's length and its middle second; empty if it is silent or cannot be read."""
        length = int(self.lengths[index])
        size = min(length, SAMPLING_RATE)
        try:
            wave = self._samples(index, (length - size) // 2, size)
        except BadAudio:
            return ""
        return (
            f"{length} {hashlib.sha256(np.round(wave * 2**15).astype(np.int64).tobytes()).hexdigest()}"
            if wave.any()
            else ""
        )

    @property
    def signed_entries(self) -> list[int]:
        """A few usable entries, evenly spread."""
        usable = np.flatnonzero(self.lengths)
        return list(map(int, usable[:: -(-len(usable) // SIGNED_ENTRIES)]))

    @cached_property
    def signature(self) -> str:
        """The same for the same audio wherever it lies: all lengths, and the sound of some entries."""
        sounds = [self.sound(index) for index in self.signed_entries]
        return hashlib.sha256(self.lengths.tobytes() + ascii(sounds).encode()).hexdigest()[:32]

    @property
    def labels_signature(self) -> str:
        return self._labels.hexdigest()[:32]

    def skipped(self) -> Iterator[tuple[str, str]]:
        """The name and the reason of each entry found unusable so far."""
        return ((without_secrets(self.entry(index).path), reason) for index, reason in sorted(self._problems.items()))

    def _audio(self, entry: Entry) -> audio.Audio:
        if entry.row is not None:
            return self._tables[entry.row[0]].audio(entry.row[1])
        return entry.path if entry.span is None else InFile(entry.path, *entry.span)

    def _facts(self, entry: Entry) -> audio.Facts:
        if entry.row is None and entry.end is not None:
            return _file_facts(self._audio(entry), file_stamp(entry.path))
        return audio.facts(self._audio(entry))

    def _probe(self, index: int) -> tuple[int, bool, bool] | str:
        """An entry's length, whether it is already cut to its segment, and is seekable; or why it is unusable."""
        entry = self._listed(index)
        if entry.problem:
            return entry.problem
        if index in self._without_start:
            return "the segment has an end and no start"
        try:
            whole, _, channels, is_seekable = self._facts(entry)
        except BadAudio as error:
            return str(error)
        except ValueError:
            return "not an array of samples"
        if entry.channel is not None and entry.channel >= channels > 1:
            return f"has no channel {entry.channel}; they count from 0"
        end = whole if entry.end is None else entry.end
        # Many datasets hold cut clips, and beside them the times in the recording that they came from.
        if end > whole + 0.05 and abs(end - entry.start - whole) <= 0.05 and whole >= MIN_SECONDS:
            return round(whole * SAMPLING_RATE), True, is_seekable
        if whole >= MIN_SECONDS and (entry.start >= whole or end > MAX_OVERSHOOT * whole + 60):
            return PAST_THE_END
        seconds = min(end, whole) - entry.start
        if seconds < MIN_SECONDS:
            return f"too short (under {MIN_SECONDS} s)"
        return round(seconds * SAMPLING_RATE), False, is_seekable

    def _cached_index(self) -> tuple[np.ndarray, dict[int, str]]:
        file = cache_root() / "index" / f"{self.cache_key}.npy"
        try:
            lengths = np.load(file)
        except (OSError, ValueError, EOFError):
            lengths = np.zeros((len(self), 3), dtype=np.int64)
        # Entries that failed are probed again: a file, its permissions or a decoder may have come since.
        pending = np.flatnonzero(lengths[:, 0] == 0)
        problems = {}
        blocks = [pending[start : start + PROBE_BLOCK] for start in range(0, len(pending), PROBE_BLOCK)]
        counter = log.Counter(f"Indexing: {{:,}} of {len(self):,} entries measured.")
        with ThreadPoolExecutor(PROBE_THREADS) as pool:
            for block, results in zip(blocks, pool.map(lambda block: list(map(self._probe, block)), blocks)):
                counter.show(block[0])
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
        if 2 * len(self._problems) > len(self) and not self._tolerates_all:
            problems = dict(self._problems)
            reasons = Counter(problems.values()).most_common(3)
            example = next(index for index, reason in problems.items() if reason == reasons[0][0])
            counted = "; ".join(f"{count} {reason}" for reason, count in reasons)
            raise UserError(
                f"{len(problems)} of {len(self)} audio entries cannot be used: {counted}. "
                f"For example: {without_secrets(self.entry(example).path)}"
            )


def _is_path(name: str, value: object) -> bool:
    """Such a label changes when the corpus moves."""
    return name != "text" and isinstance(value, str) and os.path.isabs(value)


def open_corpora(
    data: Data | Corpus, eval_data: Data | Corpus | None, options: DataOptions, eval_split: str | None
) -> tuple[Corpus, Corpus | None]:
    """The training and the evaluation corpus. Without `eval_data`, that is `eval_split` of `data`, or its dev split."""
    if isinstance(data, Corpus):  # a Trainer has opened them already
        return data, eval_data if isinstance(eval_data, Corpus) else None
    for_evaluation = replace(options, dataset_split=eval_split, for_evaluation=True)
    if eval_data is not None:
        assert not isinstance(eval_data, Corpus)
        return Corpus(data, options), Corpus(eval_data, for_evaluation)
    if eval_split:
        other = Corpus(data, for_evaluation)
        return Corpus(data, replace(options, dataset_split=options.dataset_split or "train")), other
    corpus = Corpus(data, options)
    if not corpus.with_dev or options.ignores_splits:
        return corpus, None
    return corpus, Corpus(data if len(as_sources(data)) == 1 else corpus.with_dev, for_evaluation)
