"""--max_loss: hand over the fastest student that is proved within the loss."""

from __future__ import annotations

import math
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from ..checkpoints.speech_model import SpeechModel
from ..evaluation.profile import size_figures
from ..files import remove
from ..report.schema import Candidate, ShapeRecord, StageRecord
from ..report.wording import points
from .candidates import Tried, fastest_within
from .judging import Judged
from .size_search import SizeSearch


class Certified(NamedTuple):
    """Attributes:
    shape: Of the student that is handed over; None for the teacher's own.
    """

    result: Judged
    candidates: list[Candidate]
    shape: ShapeRecord | None
    notes: list[str]


def _row(tried: Tried, trained: bool = False) -> Candidate:
    bound = math.ceil(100 * tried.bound) / 100  # so that one just over the budget does not seem within it
    figures = {"speedup": round(tried.speedup, 2), "loss": round(tried.loss, 2), "bound": bound}
    return {**figures, "macs": tried.macs, "trained": trained, "chosen": False}  # type: ignore[typeddict-item]


def certify(
    sizes: SizeSearch,
    student: SpeechModel,
    start: SpeechModel,
    records: list[StageRecord],
    export: Path,
    same_space: bool,
) -> Certified:
    """`student` if its bound is within the allowed loss; else the fastest untrained size that is; else `start`."""
    tried, examiner, notes = sizes.store.all(), sizes.examiner, []
    rows, safe = list(map(_row, tried)), fastest_within(tried, sizes.allowed)
    if any(record.get("kept_step", record.get("steps", 0)) for record in records):
        result = examiner.judged(student, export, same_space)
        spread, speedup = result.judge.bootstrap(result.decisions), examiner.timed(result)[1]
        macs = size_figures(student)["macs"]
        own = Tried(-1, 0, records[0]["shape"], speedup, macs, spread.estimate, spread.upper_bound())
        rows.append(_row(own, trained=True))
        if own.bound <= sizes.allowed and speedup > 1:
            rows[-1]["chosen"] = True
            return Certified(result, rows, own.shape, [])
        notes.append("The trained student could not be proved within the loss, so this one is untrained.")
        remove(export)
    if safe is not None and safe.speedup > 1:
        rows[safe.number]["chosen"] = True
        return Certified(_stored(sizes, safe.number, start, same_space), rows, safe.shape, notes)
    notes = [f"No smaller model was proved to lose at most {points(sizes.allowed)}, so this one is not pruned."]
    result = examiner.judged(start, export)
    if examiner.int8 and result.judge.bootstrap(result.decisions).upper_bound() > sizes.allowed:
        remove(export)
        result = replace(examiner, int8=False).judged(start, export)
        notes.append("Nor was int8, so the export is in float.")
    return Certified(result, rows, None, notes)


def _stored(sizes: SizeSearch, number: int, like: SpeechModel, same_space: bool) -> Judged:
    student, export = like.reloaded(sizes.store.path(number)), sizes.store.path(number) / "export"
    if number not in sizes.store.decisions:
        return sizes.examiner.judged(student, export, same_space)
    judge = sizes.examiner.judges.test(student)
    return Judged(student, export if export.is_dir() else None, judge, sizes.store.decisions[number])
