"""The one record of a student, from its build to the report, and its mirror in the run folder."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from pathlib import Path

from ..evaluation.quality import Assessment
from ..files import flush_to_disk, read_json, write_json
from ..report.schema import ShapeRecord

RECORD_FILE = "candidate.json"
STORED = ("limit", "shape", "macs", "trained", "merged_frames")
MEASURED = ("teacher_seconds", "seconds", "loss", "bounds")


@dataclass
class Candidate:
    """A student, and what has been measured of it so far.

    Attributes:
        folder: Where its weights are saved; None for a size that was not built.
        limit: The cost that it was built for, as a share of the stock teacher's time.
        merged_frames: The most frames that its export merges into one; None if that cannot merge.
        teacher_seconds, seconds: For the same audio, in the runtime that the user will run the student in.
        bounds: The upper end of its loss's interval after no failed student on the same audio, after one, and so on.
        assessment: All that the loss was computed from. It is not stored.
    """

    folder: Path | None
    limit: float = 1.0
    shape: ShapeRecord | None = None
    macs: int = 0
    trained: bool = False
    merged_frames: int | None = None
    teacher_seconds: float = 0.0
    seconds: float = math.inf
    loss: float = math.inf
    bounds: tuple[float, ...] = (math.inf,)
    assessment: Assessment | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def speedup(self) -> float:
        return self.teacher_seconds / self.seconds

    @property
    def is_measured(self) -> bool:
        return math.isfinite(self.seconds)

    @property
    def weights(self) -> Path:
        """The folder of a candidate that was built."""
        assert self.folder is not None
        return self.folder

    @property
    def export(self) -> Path:
        return self.weights / "export"

    def store(self) -> None:
        """Write the record beside the weights. From now on, a resumed run does not build this student again."""
        flush_to_disk(self.weights)
        write_json(self.weights / RECORD_FILE, {name: getattr(self, name) for name in (*STORED, *MEASURED)})


def stored_in(folder: Path) -> list[Candidate]:
    """The candidates below `folder`, in the order in which they were tried.

    Those of run folders before format 4 have another measure of loss and of speed, so they come back unmeasured.
    """
    found = []
    for file in sorted(folder.glob(f"*/{RECORD_FILE}"), key=lambda file: int(file.parent.name)):
        record = read_json(file)
        names = (*STORED, *MEASURED) if "teacher_seconds" in record else STORED
        found.append(Candidate(file.parent, **{name: record[name] for name in names if name in record}))
    return found
