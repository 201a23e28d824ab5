"""Work out what kind of source `--data` names, and list its entries."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from ..errors import UserError, first_line
from ..files import cache_root
from .audio import AUDIO_SUFFIXES
from .entry import Entry
from .kaldi import read_kaldi
from .manifests import read_manifest
from .tables import DatasetTable, ListTable, spool_stream
from .text import read_lines

Data = str | os.PathLike[str] | Iterable[object]  # a source, a dataset, or a list of sources or of clips
Table = DatasetTable | ListTable
MANIFEST_SUFFIXES = (".csv", ".tsv", ".txt", ".json", ".jsonl", ".scp", ".parquet", ".list", ".lst")


@dataclass(frozen=True)
class DataOptions:
    """How datasets are opened. `streaming_hours` bounds what is taken from a stream."""

    dataset_config: str | None = None
    dataset_split: str | None = None
    audio_column: str | None = None
    streaming: bool = False
    streaming_hours: float = 100.0

    @classmethod
    def take_from(cls, options: dict[str, Any]) -> DataOptions:
        """Remove these fields from `options`."""
        return cls(**{field.name: options.pop(field.name) for field in fields(cls) if field.name in options})


def _is_dataset(source: Any) -> bool:
    return any(cls.__module__.startswith("datasets.") for cls in type(source).__mro__)


def as_sources(data: Any) -> list[Any]:
    """A list of paths or datasets is several sources; any other list is one source of clips."""
    several = isinstance(data, (list, tuple)) and all(
        isinstance(item, (str, os.PathLike)) or _is_dataset(item) for item in data
    )
    if several and len(data) > 1 and all(str(item).lower().endswith(AUDIO_SUFFIXES) for item in data):
        return [data]  # a file missing from a list of clips is skipped, not fatal
    return list(data) if several else [data]


def is_hub_id(source: Any) -> bool:
    if not isinstance(source, str) or os.path.exists(source) or not re.fullmatch(r"\w[\w.-]*(/[\w.-]+)?", source):
        return False
    return not source.lower().endswith(MANIFEST_SUFFIXES + AUDIO_SUFFIXES)


def hub_ids(data: Data) -> list[str]:
    return [source for source in as_sources(data) if is_hub_id(source)]


def list_entries(source: Any, options: DataOptions, tables: list[Table]) -> Iterator[Entry]:
    """The entries of one source. A source that holds its audio in rows is appended to `tables`."""
    if is_hub_id(source):
        return _dataset_entries(_load_from_hub(source, options), source, Path.cwd(), options, tables)
    if isinstance(source, (str, os.PathLike)):
        return _path_entries(Path(source).expanduser().absolute(), options, tables)
    if _is_dataset(source):
        return _dataset_entries(source, "the dataset", Path.cwd(), options, tables)
    if isinstance(source, Sequence) or getattr(source, "ndim", 0) in (1, 2):
        tables.append(ListTable([source] if getattr(source, "ndim", 0) == 1 else source, options.audio_column))
        return tables[-1].entries(len(tables) - 1)
    raise UserError(f"data: expected a path, a Hub id, a Dataset or a list of arrays, found {type(source).__name__}.")


def _path_entries(path: Path, options: DataOptions, tables: list[Table]) -> Iterator[Entry]:
    if not path.exists():
        raise UserError(f"The data {path} does not exist.")
    suffix = path.suffix.lower()
    if path.is_file() and suffix in AUDIO_SUFFIXES:
        return iter([Entry(str(path))])
    if (path / "wav.scp").is_file() or (path.is_file() and suffix == ".scp"):
        return read_kaldi(path if path.is_file() else path / "wav.scp")
    if path.is_file() and suffix != ".parquet":
        return read_manifest(path, options.audio_column)
    saved = (path / "dataset_dict.json").is_file() or all(
        (path / n).is_file() for n in ("state.json", "dataset_info.json")
    )
    if path.is_dir() and not saved and next(_walk(path, AUDIO_SUFFIXES), None):
        return _folder_entries(path)
    shards = [str(path)] if path.is_file() else list(_walk(path, (".parquet",)))
    if not saved and not shards:
        raise UserError(f"{path} holds no audio files ({' '.join(AUDIO_SUFFIXES)}) and no dataset.")
    return _dataset_entries(_load_local(path, shards, options), str(path), path.parent, options, tables)


def _walk(folder: Path, suffixes: tuple[str, ...]) -> Iterator[str]:
    """Files in a fixed order, through links, without hidden files such as ._x.wav."""
    seen = set()
    for root, folders, files in os.walk(folder, followlinks=True):
        if (real := os.path.realpath(root)) in seen:
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith(".") and name != "__MACOSX")
        yield from (os.path.join(root, n) for n in sorted(files) if n.lower().endswith(suffixes) and n[0] != ".")


def _folder_entries(folder: Path) -> Iterator[Entry]:
    transcripts: dict[str, str] = {}
    current = None
    for file in _walk(folder, AUDIO_SUFFIXES):
        parent, name = os.path.split(file)
        utterance = re.fullmatch(r"((\d+)-\d+)-\d+", stem := os.path.splitext(name)[0])
        if utterance is None:
            yield Entry(file)
            continue
        if (listing := Path(parent, f"{utterance[1]}.trans.txt")) != current:  # LibriSpeech's layout
            lines = (line.strip().partition(" ") for _, line in read_lines(listing)) if listing.is_file() else ()
            current, transcripts = listing, {key: text for key, _, text in lines}
        yield Entry(
            file, labels={"speaker": utterance[2], **({"text": transcripts[stem]} if stem in transcripts else {})}
        )


def _load_local(path: Path, shards: list[str], options: DataOptions) -> Any:
    import datasets

    datasets.disable_progress_bars()
    try:
        if not shards:
            return datasets.load_from_disk(str(path))
        split = options.dataset_split or "train"
        shards = [shard for shard in shards if split in os.path.relpath(shard, path)] or shards
        return datasets.Dataset.from_parquet([glob.escape(shard) for shard in shards])
    except Exception as error:
        raise UserError(f"The dataset {path} could not be read: {first_line(error.__cause__ or error)}") from None


def _load_from_hub(name: str, options: DataOptions) -> Any:
    import datasets

    try:
        return datasets.load_dataset(
            name, options.dataset_config, split=options.dataset_split, streaming=options.streaming
        )
    except Exception as error:
        reason = " ".join(str(error).split())[:300]
        raise UserError(
            f"The data {name} is not a file or folder, and could not be loaded from the Hub: {reason} "
            "Check the path, the connection, and --dataset_config and --dataset_split."
        ) from None


def _dataset_entries(dataset: Any, name: str, base: Path, options: DataOptions, tables: list[Table]) -> Iterator[Entry]:
    if isinstance(dataset, Mapping):
        split = options.dataset_split or ("train" if len(dataset) != 1 else next(iter(dataset)))
        if split not in dataset:
            raise UserError(f"{name} has no split {split!r}; it has {list(dataset)}. Name one with --dataset_split.")
        dataset = dataset[split]
    if not hasattr(dataset, "__len__"):
        return spool_stream(dataset, options.audio_column, name, cache_root() / "streams", options.streaming_hours)
    tables.append(DatasetTable(dataset, options.audio_column, name, base))
    return tables[-1].entries(len(tables) - 1)
