"""A student as the user will run it, timed and judged: in PyTorch, or as a file in its runtime."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from ..checkpoints.speech_model import SpeechModel
from ..deploy.exported import EXPORT_REPORT, Exported
from ..deploy.runtimes import open_runtime
from ..evaluation.quality import Decisions, Judge
from ..evaluation.report import ExportRecord
from ..evaluation.subjects import InPyTorch, Subject
from ..files import read_json, remove
from .stages import Context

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


def write_export(context: Context, student: SpeechModel, folder: Path, quantise: bool) -> None:
    """int8 is calibrated and chosen on training audio, so the test audio stays unseen."""
    from ..deploy.export import export_model  # it needs an extra

    request = context.setup.request
    assert request.runtime is not None
    speech = [clip[None] for batch in context.audio(INT8_SECONDS) for clip in batch.cpu()]
    remove(folder)
    options = {"runtime": open_runtime(request.runtime), "layers": request.wishes.layers}
    export_model(student, folder, speech, quantise, audio_words="training audio", **options)  # type: ignore[arg-type]
    for model in (student, context.setup.original):  # exporting moved it, and it may share the teacher's weights
        model.to(context.speech.device)


def judged(
    context: Context, student: SpeechModel, export: Path, same_space: bool = True, quantise: bool | None = None
) -> Judged:
    """With a runtime, the file in the folder `export` is what counts; it is written first if it is not there."""
    request, judge = context.setup.request, context.judge("test", student.head is not None)
    subject: Subject = InPyTorch(student)
    if request.runtime is not None:
        if not (export / EXPORT_REPORT).is_file():
            write_export(context, student, export, request.int8 if quantise is None else quantise)
        subject = Exported.open(export)
    return Judged(student, export if request.runtime else None, judge, judge.decisions(subject, same_space))


def time_against_teacher(context: Context, student: SpeechModel, export: Path | None) -> tuple[float, float]:
    """The student's seconds for the timed batch, and its speed over the stock teacher's, in turn."""
    setup, timing = context.setup, context.setup.timing
    with timing.applied():  # a runtime takes its number of threads when it opens the file
        own = (InPyTorch(student) if export is None else Exported.open(export)).timed_call(timing)
    teacher = InPyTorch(setup.original).timed_call(timing)
    times = timing.in_turn({"teacher": teacher, "student": own}, rounds=25, seconds=4.0)
    for model in (setup.original, setup.teacher, student):
        model.to(context.speech.device)
    return times["student"], times["teacher"] / times["student"]


def export_record(context: Context, result: Judged) -> ExportRecord:
    assert result.export is not None
    own, (seconds, speedup) = (
        read_json(result.export / EXPORT_REPORT),
        time_against_teacher(context, result.student, result.export),
    )
    return {
        "runtime": own["runtime"],
        "precision": own["precision"],
        "file": f"export/{own['file']}",
        "bytes": own["bytes"][own["precision"]],
        "seconds": seconds,
        "speedup": speedup,
    }
