"""The recordings that files, folders, manifests and Python objects stand for."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..data import audio as decoder
from ..data.decoding import AUDIO_SUFFIXES, SAMPLING_RATE, Note
from ..data.paths import without_secrets
from ..errors import UserError
from ..files import walk

STANDARD_INPUT = "-"
LISTING_SUFFIXES = (
    *(".csv", ".tsv", ".txt", ".json", ".jsonl", ".scp", ".parquet", ".list", ".lst"),
    *(".gz", ".bz2", ".xz", ".zst", ".tar", ".tgz", ".zip"),
)
LISTING_FILES = ("wav.scp", "metadata.csv", "metadata.jsonl", "metadata.parquet")  # a folder with one is a dataset


class Recording(NamedTuple):
    """One thing to run a model on.

    Attributes:
        name: Its file; None for audio in memory.
        blocks: Given whom to tell of damage, yields its samples (samples, channels) at 16 kHz.
        text: What a manifest says is spoken in it.
        segment: Its start and end in that file, in seconds, if a manifest cuts it out.
        channel: The file's one channel that a manifest names.
    """

    name: str | None
    blocks: Callable[[Note], Iterator[np.ndarray]]
    text: str | None = None
    segment: tuple[float, float] | None = None
    channel: int | None = None


def recording_of(value: object) -> Recording:
    """A path, taken as it is given, or any audio in memory."""
    name = os.fspath(value) if isinstance(value, str | os.PathLike) else None
    return Recording(name, lambda note: decoder.blocks(decoder.as_audio(value, None), note))


def names_many(name: str) -> bool:
    """Whether this is a folder or a manifest, and not one recording."""
    path = os.path.expanduser(name)
    return os.path.isdir(path) or (os.path.isfile(path) and name.lower().endswith(LISTING_SUFFIXES))


def recordings_in(names: Iterable[str]) -> list[Recording]:
    """In the order given, with each folder's audio files and each manifest's rows in its place."""
    found = []
    for name in names:
        folder = Path(name).expanduser()
        if name == STANDARD_INPUT:
            found.append(recording_of(sys.stdin.buffer)._replace(name=name))
        elif not names_many(name):
            found.append(recording_of(name))
        elif not folder.is_dir() or any((folder / file).is_file() for file in LISTING_FILES):
            found += _rows_of(name)
        else:
            inside = [os.path.join(name, file) for file in walk(folder) if file.lower().endswith(AUDIO_SUFFIXES)]
            found += map(recording_of, inside) if inside else _rows_of(name)
    return found


def _rows_of(name: str) -> list[Recording]:
    try:
        from ..data.corpus import Corpus
        from ..data.sources import DataOptions

        corpus = Corpus(name, DataOptions(ignores_splits=True), tolerates_all=True)
    except ImportError as error:
        raise UserError(f"Reading {name} needs a package: pip install {error.name}") from None
    found = []
    for index in range(len(corpus)):
        entry = corpus.entry(index)
        is_cut = bool(entry.start) or entry.end is not None
        end = entry.start + float(corpus.lengths[index]) / SAMPLING_RATE
        segment = (round(entry.start, 3), round(end, 3)) if is_cut else None
        text = str(entry.labels["text"]) if "text" in entry.labels else None
        shown = without_secrets(entry.path) + (f":{entry.span[0]}" if entry.span else "")
        found.append(Recording(shown, partial(corpus.blocks, index), text, segment, entry.channel))
    return found
