"""Datasets on the Hub. Only the split that is wanted is downloaded."""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import TYPE_CHECKING

from ... import hub_access
from ...errors import UserError
from ...log import Counter
from ..audio import duration
from ..decoding import AUDIO_SUFFIXES, BadAudio, InFile
from ..entry import Row
from .archives import ARCHIVE_SUFFIXES
from .folders import read_folder
from .local import Listing, archive_rows
from .options import DataOptions
from .streams import download
from .tables import Table, dataset_rows

if TYPE_CHECKING:
    from datasets import Dataset, DatasetBuilder

READ_AS_FILES = ("audiofolder", "webdataset")  # their own builders need torchcodec


def read_hub_dataset(name: str, options: DataOptions, tables: list[Table]) -> Listing:
    try:
        return hub_access.from_hub(lambda: _read(name, options, tables), f"The data {name}")
    except UserError:
        raise
    except Exception as error:
        reason = " ".join(str(error).split())[:300]
        raise UserError(
            f"The data {name} is not a file or folder, and could not be loaded from the Hub: {reason} "
            "Check the path, --dataset_config and --dataset_split; a private dataset needs `hf auth login`."
        ) from None


def _read(name: str, options: DataOptions, tables: list[Table]) -> Listing:
    import datasets

    arguments = {"path": name, "name": options.dataset_config, "token": hub_access.token()}
    builder = datasets.load_dataset_builder(**arguments)
    files = dict(builder.config.data_files or {})
    split = options.dataset_split
    splits = frozenset(map(str, files))
    if files and not re.search(r"[+\[]", split or ""):  # else it is a slice or a sum, which datasets resolves
        split = options.choose_split(name, [str(each) for each in files])
        if builder.info.builder_name in READ_AS_FILES:
            return Listing(iter(_download(name, list(files[split]), options)), True, splits)
        if len(files) > 1 and not options.streaming and not _is_prepared(builder):
            arguments.update(data_files={split: list(files[split])}, verification_mode="no_checks")  # type: ignore[call-overload]

    def load() -> Dataset:
        dataset = datasets.load_dataset(**arguments, split=split, streaming=options.streaming)
        return dataset[options.choose_split(name, list(dataset))] if isinstance(dataset, dict) else dataset

    if not options.streaming:
        return Listing(dataset_rows(load(), name, Path.cwd(), options, tables), True, splits)
    # The files' addresses hold the repository's commit.
    version = ascii((name, split, sorted(map(list, files.values()))))
    return Listing(iter(download(load, name, options, version)), True, splits)


def _is_prepared(builder: DatasetBuilder) -> bool:
    return os.path.isfile(os.path.join(builder.cache_dir, "dataset_info.json"))


def _download(name: str, addresses: list[str], options: DataOptions) -> list[Row]:
    """Loose audio files and archives, through the Hub's own cache. A stream stops once it has its hours."""
    from huggingface_hub import HfFileSystem, hf_hub_download
    from huggingface_hub.hf_file_system import HfFileSystemResolvedRepositoryPath

    system = HfFileSystem(token=hub_access.token())
    token = hub_access.token()
    rows = list[Row]()
    audio = list[str]()
    others = list[str]()
    seconds = 0.0
    root = Path()
    counter = Counter(f"Downloading {name}: {{:,}} of {len(addresses):,} files.")
    has_sound = (*AUDIO_SUFFIXES, *ARCHIVE_SUFFIXES)
    for done, address in enumerate(sorted(addresses, key=lambda address: address.lower().endswith(has_sound))):
        counter.show(done, at_once=done == 0)
        place = system.resolve_path(address)
        assert isinstance(place, HfFileSystemResolvedRepositoryPath)
        inside = place.path_in_repo
        file = Path(hf_hub_download(place.repo_id, inside, repo_type="dataset", revision=place.revision, token=token))
        root = file.parents[inside.count("/")]
        if inside.lower().endswith(ARCHIVE_SUFFIXES):
            new = list(archive_rows(file, options.audio_column))
            rows += new
            seconds += sum(_seconds(str(row.cells.get("audio"))) for row in new if options.streaming)
        elif inside.lower().endswith(AUDIO_SUFFIXES):
            audio.append(os.path.normpath(inside))
            seconds += _seconds(str(file)) if options.streaming else 0
        else:
            others.append(os.path.normpath(inside))
        if seconds >= 3600 * options.streaming_hours:
            break
    return [*read_folder(root, audio, others, options.audio_column, with_missing=not options.streaming), *rows]


def _seconds(written: str) -> float:
    sliced = re.fullmatch(r"(.+):(\d+):(\d+)", written)
    try:
        return duration(InFile(sliced[1], int(sliced[2]), int(sliced[3])) if sliced else written)
    except BadAudio:
        return 0.0
