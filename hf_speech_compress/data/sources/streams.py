"""A streamed dataset, copied to disk so that it can be shuffled, shared and resumed."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import soundfile

from ... import hub_access
from ...files import atomic, cache_root
from ...log import Counter
from ..audio import Audio, Samples, as_audio, duration
from ..columns import find_audio_column
from ..decoding import BadAudio
from ..entry import Row
from .options import DataOptions
from .tables import undecoded, with_class_names

if TYPE_CHECKING:
    from datasets import IterableDataset

LISTING_VERSION = 2


def download(
    open_stream: Callable[[], IterableDataset], name: str, options: DataOptions, version: str | None = None
) -> list[Row]:
    """The first `streaming_hours`, as rows that name files.

    Args:
        version: Identifies the stream's content. With it, the rows are remembered, and nothing is fetched twice.
    """
    source = (LISTING_VERSION, version, options.audio_column, options.streaming_hours)
    key = hashlib.sha256(ascii(source).encode()).hexdigest()[:32]
    listing = cache_root() / "streams" / f"{key}.json"
    if version is not None and listing.is_file():
        rows = [Row(where, cells, problem=problem) for where, cells, problem in json.loads(listing.read_bytes())]
        if all(row.problem or os.path.exists(str(next(iter(row.cells.values())))) for row in rows):
            return rows
    rows = list(_copy(open_stream(), name, options))
    if version is not None:
        with atomic(listing, shared=True) as scratch:
            scratch.write_text(json.dumps([(row.where, row.cells, row.problem) for row in rows], default=str))
    return rows


def _copy(stream: IterableDataset, name: str, options: DataOptions) -> Iterator[Row]:
    stream, column, label_columns = undecoded(stream, options.audio_column, name)
    label_columns = [other for other in label_columns if not find_audio_column([other], options.audio_column)]
    seconds = 0.0
    counter = Counter(f"Streaming {name}: {{:,.0f}} minutes of audio so far.")
    for row, cells in enumerate(stream):
        try:
            audio = _fetch(cells[column], cells.get("sampling_rate"))
            seconds += duration(audio)
        except BadAudio as error:
            yield Row(f"{name}, row {row}", problem=str(error))
        else:
            path = _store(audio) if isinstance(audio, bytes | Samples) else audio
            labels = with_class_names({key: cells[key] for key in label_columns}, stream.features)
            yield Row(f"{name}, row {row}", {"audio": path, **labels})
        counter.show(seconds / 60, at_once=row == 0)
        if seconds >= 3600 * options.streaming_hours or (row >= 1000 and not seconds):
            return


def _fetch(cell: object, rate: int | None) -> Audio:
    path = cell.get("path") if isinstance(cell, Mapping) and not cell.get("bytes") else None
    if isinstance(path, str) and path.startswith(("hf://", "zip://")):
        from datasets import DownloadConfig
        from datasets.utils.file_utils import xopen

        with xopen(path, "rb", download_config=DownloadConfig(token=hub_access.token())) as file:
            return bytes(file.read())
    return as_audio(cell, Path.cwd(), rate)


def _store(audio: bytes | Samples) -> str:
    content = audio if isinstance(audio, bytes) else audio.array.tobytes() + str(audio.rate).encode()
    name = hashlib.sha256(content).hexdigest()[:32]
    target = cache_root() / "streams" / name[:2] / name
    if not target.exists():
        with atomic(target, shared=True) as scratch:
            if isinstance(audio, bytes):
                scratch.write_bytes(audio)
            else:
                soundfile.write(
                    scratch, (audio.array / audio.full_scale).astype(np.float32), audio.rate, "FLOAT", format="WAV"
                )
    return str(target)
