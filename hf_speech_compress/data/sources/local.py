"""Which layout a local file or folder has."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from ...errors import UserError, first_line
from ...files import walk
from ...log import logger
from ..decoding import AUDIO_SUFFIXES
from ..entry import Row
from .archives import ARCHIVE_SUFFIXES, expanded, rows_in_place
from .folders import METADATA_FILES, MLS_TRANSCRIPTS, read_folder
from .kaldi import read_kaldi
from .manifests import read_manifest
from .options import SPLIT_KINDS, DataOptions, in_split, splits_in
from .split_tables import read_split_table, split_tables
from .tables import Table, dataset_rows

FEW_LOOSE_FILES = 10  # beside shards, so few are samples
LHOTSE_MANIFEST = r"(.*[_-])?{}([_.-].*)?\.jsonl?(\.gz)?"


class Listing(NamedTuple):
    """The rows of a local source, and what is known of it as a whole.

    Attributes:
        is_split: Whether the rows are already those of the split that was asked for.
        splits: Those that the source has, as far as that is known before its rows are read.
    """

    rows: Iterator[Row]
    is_split: bool = False
    splits: frozenset[str] = frozenset()


def read_path(path: Path, options: DataOptions, tables: list[Table]) -> Listing:
    if not path.exists():
        raise UserError(f"The data {path} does not exist.")
    name = path.name.lower()
    if path.is_dir():
        return _read_directory(path, options, tables)
    if name.endswith(AUDIO_SUFFIXES):
        return Listing(iter([Row(path.name, {"audio": str(path)})]))
    if name.endswith(".parquet"):
        return Listing(_dataset(path, [str(path)], options, tables), splits=frozenset(splits_in([name])))
    if name.endswith(ARCHIVE_SUFFIXES):
        rows = rows_in_place(path)
        return _read_directory(expanded(path), options, tables, str(path)) if rows is None else Listing(iter(rows))
    if name.endswith(".tsv"):
        return Listing(read_split_table(path, options.audio_column))
    if name == MLS_TRANSCRIPTS and (path.parent / "audio").is_dir():
        return _read_directory(path.parent, options, tables)
    return Listing(
        read_kaldi(path) if name.endswith((".scp", ".scp.gz")) else read_manifest(path, options.audio_column)
    )


def archive_rows(path: Path, column: str | None) -> Iterator[Row]:
    return read_path(path, DataOptions(audio_column=column), []).rows


def _read_directory(folder: Path, options: DataOptions, tables: list[Table], shown: str = "") -> Listing:
    if (folder / "wav.scp").is_file():
        return Listing(read_kaldi(folder / "wav.scp"))
    if (folder / "dataset_dict.json").is_file():
        saved = frozenset(path.parent.name for path in folder.glob("*/state.json"))
        return Listing(_dataset(folder, [], options, tables), True, saved)
    if (folder / "state.json").is_file() and (folder / "dataset_info.json").is_file():
        return Listing(_dataset(folder, [], options, tables))
    names = list(walk(folder))
    audio = [name for name in names if name.lower().endswith(AUDIO_SUFFIXES)]
    others = [name for name in names if not name.lower().endswith(AUDIO_SUFFIXES)]
    kind, shards = _shards(others)
    if not options.ignores_splits and (listed := split_tables(folder, others, options.dataset_split)):
        kind = "tables"
        shards = listed
        audio = []
    if audio and shards:
        takes_shards = (
            len(audio) <= FEW_LOOSE_FILES
            and kind != "manifests"
            and not any(name.endswith(METADATA_FILES) for name in others)
        )
        taken = f"{len(shards)} {kind}"
        left = f"{len(audio)} audio files"
        taken, left = (taken, left) if takes_shards else (left, taken)
        logger.warning(f"Warning: {folder} holds both; its {taken} are taken, not its {left}. To choose, name them.")
        audio, shards = ([], shards) if takes_shards else (audio, [])
    if not audio and not shards:
        raise UserError(f"{shown or folder} holds no audio files ({' '.join(AUDIO_SUFFIXES)}) and no dataset.")
    if audio:  # a file's own name says nothing of its split
        folders = sorted({os.path.dirname(name) for name in audio})
        if options.dataset_split:
            chosen = set(in_split(folders, options.dataset_split))
        else:
            chosen = options.default_splits(shown or str(folder), folders)
        is_split = bool(chosen) and (bool(options.dataset_split) or len(chosen) < len(folders))
        audio = [name for name in audio if not is_split or os.path.dirname(name) in chosen]
        rows = read_folder(folder, audio, others, options.audio_column, with_missing=not is_split)
        return Listing(rows, is_split, frozenset(splits_in(folders)))
    splits = splits_in(shards)
    picked = _pick_shards(shards, str(folder), options)
    paths = [folder / name for name in picked or shards]
    if kind == "Parquet shards":
        rows = _dataset(folder, list(map(str, paths)), options, tables)
    else:
        rows = chain.from_iterable(archive_rows(path, options.audio_column) for path in paths)
    return Listing(rows, bool(picked), frozenset(splits))


def _shards(names: Sequence[str]) -> tuple[str, list[str]]:
    """The first kind of file that holds or lists many clips, and those files."""
    kinds = [
        (
            "Parquet shards",
            [name for name in names if name.lower().endswith(".parquet") and not name.endswith(METADATA_FILES)],
        ),
        ("archives", [name for name in names if name.lower().endswith(ARCHIVE_SUFFIXES)]),
    ]
    for word in ("cuts", "supervisions", "recordings"):
        kinds.append(("manifests", [name for name in names if re.fullmatch(LHOTSE_MANIFEST.format(word), name)]))
    return next(((kind, found) for kind, found in kinds if found), ("", []))


def _pick_shards(shards: Sequence[str], name: str, options: DataOptions) -> list[str]:
    if options.dataset_split:
        return in_split(shards, options.dataset_split)
    for split in (word for kind in options.kinds for word in SPLIT_KINDS[kind]):
        if picked := in_split(shards, split):
            if len(picked) < len(shards):
                logger.info("Taking the split %r of %s; %s names another.", split, name, options.split_flag)
            return picked
    return []


def _dataset(path: Path, shards: list[str], options: DataOptions, tables: list[Table]) -> Iterator[Row]:
    import datasets

    datasets.disable_progress_bars()
    try:
        dataset = (
            datasets.Dataset.from_parquet(list(map(glob.escape, shards)))
            if shards
            else datasets.load_from_disk(str(path))
        )
    except Exception as error:
        raise UserError(f"The dataset {path} could not be read: {first_line(error.__cause__ or error)}") from None
    base = path if path.is_dir() and shards else path.parent
    yield from dataset_rows(dataset, str(path), base, options, tables)
