"""The students that a budget in quality has judged. They wait in the run folder, so that a killed run repeats none."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from ..files import flush_to_disk, read_json, write_json
from ..report.schema import ShapeRecord

RECORD_FILE = "candidate.json"


@dataclass(frozen=True)
class Tried:
    """Attributes:
    limit: The latency, as a share of the teacher's, that it was built for.
    bounds: The upper end of its loss's interval after no miss, after one, and so on. Run folders of format 2 lack them.
    merged_frames: As in `Result`.
    misses, spent: From `rated`: the failures before it, and the share of the budget that it takes.
    """

    folder: Path
    limit: float
    shape: ShapeRecord
    speedup: float = 0.0
    macs: int = 0
    loss: float = 0.0
    bounds: tuple[float, ...] = ()
    trained: bool = False
    merged_frames: int | None = None
    misses: int = 0
    spent: float = 0.0

    @property
    def bound(self) -> float:
        return self.bounds[min(self.misses, len(self.bounds) - 1)]

    def record(self) -> None:
        """Its student counts from now on."""
        flush_to_disk(self.folder)
        write_json(self.folder / RECORD_FILE, {name: value for name, value in asdict(self).items() if name != "folder"})


def stored_in(folder: Path) -> list[Tried]:
    """In the order in which they were tried."""
    found = []
    for file in sorted(folder.glob(f"*/{RECORD_FILE}"), key=lambda file: int(file.parent.name)):
        values = {name: value for name, value in read_json(file).items() if name not in ("number", "bound")}
        found.append(Tried(file.parent, **values))
    return found


def rated(tried: Iterable[Tried], most_loss: float, most_bound: float) -> list[Tried]:
    """Test them in their order. Each one that fails makes the test stricter for those that follow."""
    found, misses = [], 0
    for each in tried:
        each = replace(each, misses=misses)
        found.append(replace(each, spent=max(each.loss / most_loss, each.bound / most_bound)))
        misses += found[-1].spent > 1
    return found


def fastest_within(tried: Iterable[Tried], share: float = 1.0) -> Tried | None:
    """Of those that take at most this share of the budget. Of equally fast ones, the better."""
    within = [each for each in tried if each.spent <= share]
    return max(within, key=lambda each: (each.speedup, -each.spent), default=None)


def one_a_size(tried: list[Tried]) -> list[Tried]:
    """Of a size's exports, which differ in their merging, the fastest that is within the budget, or else the first."""
    sizes = [[each for each in tried if each.limit == limit] for limit in dict.fromkeys(own.limit for own in tried)]
    return [fastest_within(exports) or exports[0] for exports in sizes]


def unbeaten(tried: list[Tried]) -> list[Tried]:
    """Without those that lose more than a smaller one. That is noise, or a worse shape: no guide to the next."""
    return [own for own in tried if not any(each.limit < own.limit and each.spent <= own.spent for each in tried)]
