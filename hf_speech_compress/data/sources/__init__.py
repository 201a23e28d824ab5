"""What `--data` may name. Each layout has a file here, and yields raw rows and nothing more."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from ...errors import UserError
from ...log import logger
from ..columns import split_of
from ..decoding import AUDIO_SUFFIXES
from ..entry import Row
from ..text import COMPRESSED_SUFFIXES
from .archives import ARCHIVE_SUFFIXES
from .hub import read_hub_dataset
from .local import Listing, read_path
from .options import DataOptions, kind_of, names_split
from .streams import download
from .tables import ListTable, Table, dataset_rows

Data = str | os.PathLike[str] | Iterable[object]  # a source, a dataset, or a list of sources or of clips
MANIFEST_SUFFIXES = (".csv", ".tsv", ".txt", ".json", ".jsonl", ".scp", ".parquet", ".list", ".lst")


def _is_dataset(source: object) -> bool:
    return any(cls.__module__.startswith("datasets.") for cls in type(source).__mro__)


def as_sources(data: Data) -> list[object]:
    """A list of paths or datasets is several sources; any other list is one source of clips."""
    if not isinstance(data, list | tuple) or not all(isinstance(x, str | os.PathLike) or _is_dataset(x) for x in data):
        return [data]
    if len(data) > 1 and all(str(item).lower().endswith(AUDIO_SUFFIXES) for item in data):
        return [data]  # a file missing from a list of clips is skipped, not fatal
    return list(data)


def _is_hub_id(source: object) -> bool:
    if not isinstance(source, str) or os.path.exists(source) or not re.fullmatch(r"\w[\w.-]*(/[\w.-]+)?", source):
        return False
    return not source.lower().endswith(MANIFEST_SUFFIXES + AUDIO_SUFFIXES + ARCHIVE_SUFFIXES + COMPRESSED_SUFFIXES)


def is_dataset_with_splits(source: object) -> bool:
    if isinstance(source, str | os.PathLike) and not _is_hub_id(source):
        return Path(source, "dataset_dict.json").is_file() or any(Path(source).glob("*.parquet"))
    return _is_hub_id(source) or (_is_dataset(source) and isinstance(source, Mapping))


def hub_ids(data: Data) -> list[str]:
    return [str(source) for source in as_sources(data) if _is_hub_id(source)]


def name_of(source: object) -> str:
    return (
        os.fspath(source)
        if isinstance(source, str | os.PathLike)
        else "the dataset"
        if _is_dataset(source)
        else "the list"
    )


def _list(source: object, options: DataOptions, tables: list[Table]) -> Listing:
    name = name_of(source)
    if not name.strip():
        raise UserError(
            f"{'--eval_data' if options.for_evaluation else '--data'} is empty. Is a shell variable not set?"
        )
    if _is_hub_id(source):
        return read_hub_dataset(name, options, tables)
    if isinstance(source, str | os.PathLike):
        return read_path(Path(source).expanduser().absolute(), options, tables)
    if _is_dataset(source):
        dataset = source[options.choose_split(name, list(source))] if isinstance(source, Mapping) else source
        is_split = isinstance(source, Mapping) or str(getattr(source, "split", None)) == options.dataset_split
        splits = frozenset(map(str, source) if isinstance(source, Mapping) else ())
        if not hasattr(dataset, "__len__"):
            return Listing(iter(download(lambda: dataset, name, options)), is_split, splits)
        return Listing(dataset_rows(dataset, name, Path.cwd(), options, tables), is_split, splits)
    if isinstance(source, Sequence) or getattr(source, "ndim", 0) in (1, 2):
        tables.append(ListTable([source] if getattr(source, "ndim", 0) == 1 else source, options.audio_column))  # type: ignore[arg-type]
        return Listing(tables[-1].rows(len(tables) - 1))
    raise UserError(f"data: expected a path, a Hub id, a Dataset or a list of arrays, found {type(source).__name__}.")


def _default_rows(rows: Iterator[Row], name: str, options: DataOptions, splits: set[str]) -> Iterator[Row]:
    """By their split column. Rows of the best kind pass at once; the others wait until all values are known."""
    waiting: list[tuple[str, Row]] = []
    values: set[str] = set()
    for row in rows:
        row_split = split_of(row.cells)
        values.update(() if row_split is None else [row_split])
        if (
            row_split is None
            or options.ignores_splits
            or (not waiting and kind_of(row_split) == options.kinds[0] == "train")
        ):
            yield row
        else:
            waiting.append((row_split, row))
    splits |= values
    taken = options.default_splits(name, values)
    yield from (row for row_split, row in waiting if row_split in taken)


def read_rows(
    source: object, options: DataOptions, tables: list[Table], may_lack_splits: bool, splits: set[str]
) -> Iterator[Row]:
    """The rows of one source. One that holds its audio in rows is appended to `tables`.

    Args:
        may_lack_splits: The split that was asked for may be meant for another source of the same command.
        splits: Gets the names of all that the source has.
    """
    listing = _list(source, options, tables)
    name = name_of(source)
    wanted = options.dataset_split
    splits |= listing.splits
    if listing.is_split:
        yield from listing.rows
        return
    if wanted is None:
        if len(listing.splits) > 1:
            logger.warning(
                f"Warning: all splits of {name} are taken, {sorted(listing.splits)}; {options.split_flag} picks one."
            )
        yield from _default_rows(listing.rows, name, options, splits)
        return
    is_named_so = names_split(os.path.basename(os.path.abspath(name)), wanted)
    found = set(listing.splits)
    has_rows = False
    for position, row in enumerate(listing.rows):
        row_split = split_of(row.cells)
        if row_split is None and not row.problem and not is_named_so:
            if found or not may_lack_splits:
                options.refuse_split(name, found)
            if not position:
                logger.warning("Warning: %s has no splits, so all of it is taken.", name)
        if row_split is None or row_split.casefold() == wanted.casefold():
            has_rows |= not row.problem
            yield row
        elif len(found) < 100:
            found.add(row_split)
    splits |= {*found, wanted}
    if not has_rows and found:
        options.refuse_split(name, found)
