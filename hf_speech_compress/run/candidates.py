"""The sizes that a quality budget has tried. They wait in the run folder, so that a killed run repeats none."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from pathlib import Path

from ..checkpoints.speech_model import SpeechModel
from ..evaluation.quality import Decisions
from ..files import flush_to_disk, read_json, remove, write_json
from ..report.schema import ShapeRecord

RECORD_FILE = "candidate.json"


@dataclass(frozen=True)
class Tried:
    """Attributes:
    limit: The latency, as a share of the teacher's, that it was built for.
    bound: The one-sided upper bound of its loss.
    """

    number: int
    limit: float
    shape: ShapeRecord
    speedup: float
    macs: int
    loss: float
    bound: float


class Candidates:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.decisions: dict[int, Decisions] = {}  # of those that this process has judged

    def path(self, number: int) -> Path:
        return self.folder / str(number)

    def all(self) -> list[Tried]:
        found = [Tried(**read_json(file)) for file in self.folder.glob(f"*/{RECORD_FILE}")]
        return sorted(found, key=lambda each: each.number)

    def begin(self, student: SpeechModel) -> int:
        """Store a student. It counts only once it is recorded."""
        number = len(self.all())
        remove(self.path(number))
        student.save(self.path(number))
        return number

    def record(self, tried: Tried) -> None:
        flush_to_disk(self.path(tried.number))
        write_json(self.path(tried.number) / RECORD_FILE, asdict(tried))


def fastest_within(tried: list[Tried], bound: float) -> Tried | None:
    return max((each for each in tried if each.bound <= bound), key=lambda each: each.speedup, default=None)


def unbeaten(tried: list[Tried]) -> list[Tried]:
    """Without those that lose more than a smaller one. That is noise, or a worse shape: no guide to the next."""
    return [own for own in tried if not any(each.limit < own.limit and each.bound <= own.bound for each in tried)]
