"""What a source yields, and the one record that every row becomes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple


class Row(NamedTuple):
    """One raw row of a source.

    Attributes:
        where: Its name in messages, such as "train.csv, row 3".
        cells: By column name, as written. A layout without columns uses `audio`, `start`, `end`, `text` and so on.
        bases: The folders that a relative path may start from.
        table: (table, row), if the audio is held in a dataset or a list and not named in a cell.
        problem: Why the source already knows that this row is unusable.
    """

    where: str
    cells: Mapping[str, object] = {}
    bases: tuple[Path, ...] = ()
    table: tuple[int, int] | None = None
    problem: str | None = None


@dataclass
class Entry:
    """One recording, or one segment of it.

    Attributes:
        path: The file; for audio held in a table, a name for messages.
        row: (table, row) for audio held in a dataset or a list.
        start, end: The segment, in seconds.
        problem: Why it is already known to be unusable.
        channel: None for the mix of all.
        span: (offset, size) in bytes, for audio that lies inside `path`.
    """

    path: str
    row: tuple[int, int] | None = None
    start: float = 0.0
    end: float | None = None
    labels: dict[str, Any] = field(default_factory=dict)
    problem: str | None = None
    channel: int | None = None
    span: tuple[int, int] | None = None
