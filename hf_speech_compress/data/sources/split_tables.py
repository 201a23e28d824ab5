"""Corpora with a table for each split beside their audio: Common Voice and FLEURS."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from ..entry import Row
from .archives import expanded
from .manifests import read_manifest

SPLIT_TABLES = ("train.tsv", "dev.tsv", "test.tsv")


def _audio_of(table: Path) -> Path | None:
    """Common Voice has all its clips in one folder. FLEURS has a folder or an archive for each split."""
    names = ("clips", f"audio/{table.stem}", f"audio/{table.stem}.tar.gz", f"{table.stem}.tar.gz")
    return next((table.parent / name for name in names if (table.parent / name).exists()), None)


def split_tables(folder: Path, names: Sequence[str], split: str | None) -> list[str]:
    """Those of these relative paths that are such tables. A small release of Common Voice has only `validated`."""
    for wanted in ((*SPLIT_TABLES, f"{split}.tsv"), ("validated.tsv",)):
        found = [name for name in names if os.path.basename(name) in wanted and _audio_of(folder / name)]
        if found := [name for name in found if next(read_manifest(folder / name), None)]:
            return found
    return []


def read_split_table(table: Path, column: str | None) -> Iterator[Row]:
    """Any other table is read as it is."""
    rows = read_manifest(table, column)
    audio = _audio_of(table)
    if audio is None:
        return rows
    bases = (audio,) if audio.is_dir() else (expanded(audio) / table.stem, expanded(audio))
    return (row._replace(bases=(*row.bases, *bases)) for row in rows)
