"""A student as the user will run it, timed and judged: in PyTorch, or as a file in its runtime."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ..checkpoints.speech_model import SpeechModel
from ..deploy.exported import EXPORT_REPORT, Exported
from ..deploy.runtimes import open_runtime
from ..devices import Timing
from ..distillation.objective import Audio
from ..evaluation.quality import Decisions, Judge
from ..evaluation.subjects import InPyTorch, Subject
from ..files import read_json, remove
from ..report.schema import ExportRecord
from ..stages.judges import Judges

INT8_SECONDS = 160.0


@dataclass(frozen=True)
class Judged:
    """Attributes:
    export: Its folder, if the run makes one.
    """

    student: SpeechModel
    export: Path | None
    judge: Judge
    decisions: Decisions


@dataclass(frozen=True)
class Examiner:
    """Attributes:
    original: Speeds refer to it.
    audio: Training audio, on which int8 is calibrated and chosen, so that the test audio stays unseen.
    layers: Hidden states that an export must give.
    """

    original: SpeechModel
    judges: Judges
    timing: Timing
    audio: Audio
    runtime: str | None
    int8: bool
    layers: Sequence[int]

    def judged(self, student: SpeechModel, export: Path, same_space: bool = True) -> Judged:
        """With a runtime, the file in the folder `export` is what counts; it is written first if it is not there."""
        judge = self.judges.test(student)
        if self.runtime is None and student is self.judges.teacher:
            return Judged(student, None, judge, judge.teachers)
        if self.runtime is None:
            return Judged(student, None, judge, judge.decisions(InPyTorch(student), same_space))
        if not (export / EXPORT_REPORT).is_file():
            from ..deploy.export import export_model  # it needs an extra

            speech = [clip[None] for batch in self.audio(INT8_SECONDS) for clip in batch.cpu()]
            remove(export)
            runtime = open_runtime(self.runtime)
            export_model(student, export, speech, self.int8, "optional", runtime, self.layers, "training audio")
        return Judged(student, export, judge, judge.decisions(Exported.open(export), same_space))

    def timed(self, result: Judged) -> tuple[float, float]:
        """The student's seconds for the timed batch, and its speed over the stock teacher's, in turn."""
        with self.timing.applied():  # a runtime takes its number of threads when it opens the file
            student: Subject = InPyTorch(result.student) if result.export is None else Exported.open(result.export)
        calls = {
            "teacher": InPyTorch(self.original).timed_call(self.timing),
            "student": student.timed_call(self.timing),
        }
        times = self.timing.in_turn(calls, rounds=25, seconds=12.0)  # sizes a tenth apart must be told apart
        return times["student"], times["teacher"] / times["student"]

    def export_record(self, result: Judged) -> ExportRecord:
        assert result.export is not None
        own = read_json(result.export / EXPORT_REPORT)
        seconds, speedup = self.timed(result)
        return {
            "runtime": own["runtime"],
            "precision": own["precision"],
            "file": f"export/{own['file']}",
            "bytes": own["bytes"][own["precision"]],
            "seconds": seconds,
            "speedup": speedup,
        }
