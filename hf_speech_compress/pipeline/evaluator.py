"""A student as its user will run it, judged and timed: in PyTorch, or as a file in its runtime."""

from __future__ import annotations

import shutil
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..checkpoints.speech_model import SpeechModel
from ..data.augment import at_8_khz, with_noise
from ..data.held_out import Clip
from ..deploy.exported import EXPORT_REPORT, Exported
from ..deploy.runtimes import open_runtime
from ..errors import UserError, first_line
from ..evaluation.profile import time_models
from ..evaluation.quality import Decisions, Judge
from ..evaluation.subjects import OUTPUT, InPyTorch, Subject
from ..files import read_json, remove, write_json
from ..log import logger
from ..modeling.configuration_compact import SAMPLING_RATE
from ..report.schema import Candidate, HarderSpeech, ShapeRecord
from .context import Context

INT8_SECONDS, GATE_SECONDS, GATE_AUGMENT = 160.0, 450.0, 0.3
HARDER_SPEECH = {"noisy": with_noise, "8_khz": at_8_khz}


@dataclass
class Result:
    """A student, and what is known of it so far.

    Attributes:
        same_space: Its hidden states were held to the teacher's, so they are compared as they are.
        export: Where its export is, or will be, if the run makes one.
        merged_frames: The most that its export merges into one; None if that is to have no gate.
        misses: The students that failed on the same audio before it was tried.
        candidates, shape: Under a budget in quality, all that were tried, and its own shape.
    """

    student: SpeechModel
    same_space: bool
    export: Path
    decisions: Decisions | None = None
    merged_frames: int | None = None
    misses: int = 0
    candidates: list[Candidate] | None = None
    shape: ShapeRecord | None = None
    notes: list[str] = field(default_factory=list)


def judge_of(context: Context, student: SpeechModel) -> Judge:
    """On as much held-out audio as the time allows, and more where that alone stands in the way of a proof."""
    has_head = student.head is not None and context.codebook is None
    clock, test = context.clock, context.speech.test
    if has_head in context.judges:
        return context.judges[has_head]
    teacher = InPyTorch(context.teacher if has_head else replace(context.teacher, head=None))
    states = context.config.wanted_layers or [OUTPUT] * bool(context.config.runtime)  # all that a file gives
    other_audio = partial(context.speech.sample, 2 * clock.judging_seconds("similarity"))

    def on(seconds: float) -> Judge:
        facts: dict[str, Any] = {
            "unseen_speakers": test.unseen_speakers,
            "is_learnt": test.is_learnt,
            "codebook": context.codebook,
        }
        return Judge(teacher, test.first(seconds), other_audio, states, **facts)

    # Losses from before and after a stop, and those of a command's several runs, must be of the same clips.
    if (seconds := context.first_folder.test_seconds) is not None:
        judge = on(seconds)
    else:
        clock.follow_pace(together=False)
        judge = on(seconds := clock.judging_seconds("test"))
        if judge.shortfall() > 1 and seconds < min(test.seconds, clock.judging_seconds("proof")):
            judge = on(seconds := min(1.5 * judge.shortfall() * seconds, clock.judging_seconds("proof")))
    context.folder.test_seconds = seconds
    context.judges[has_head] = judge
    return judge


def subject_of(context: Context, result: Result) -> Subject:
    if context.config.runtime is None:
        return InPyTorch(result.student)
    with context.timing.applied():  # a runtime takes its number of threads when it opens the file
        return Exported.open(result.export)


def export(context: Context, result: Result, int8: bool) -> None:
    """int8 is calibrated and chosen on training audio, so that the test audio stays unseen."""
    from ..deploy.export import export_model  # these need an extra
    from ..deploy.merging import fit_gate, turn_on

    config, student, gate = context.config, result.student, None
    speech = [clip[None] for batch in context.speech.sample(INT8_SECONDS) for clip in batch.cpu()]
    logger.info("Exporting%s.", ", and choosing what bears int8" * int8)
    remove(result.export)
    runtime = open_runtime(str(config.runtime))
    if result.merged_frames is not None:
        gate = fit_gate(student, context.speech.sample(GATE_SECONDS, GATE_AUGMENT))
    export_model(
        student, result.export, speech, int8, "optional", runtime, config.wanted_layers, "training audio", gate
    )
    if result.merged_frames and result.merged_frames > 1:
        turn_on(result.export, result.merged_frames)
    record = read_json(result.export / EXPORT_REPORT)
    for key in ("verdict", "minutes_needed"):  # the one verdict is the run's, against the teacher
        record.get("int8_quality", {}).pop(key, None)
    write_json(result.export / EXPORT_REPORT, record)
    result.decisions = None


def may_merge(context: Context, student: SpeechModel) -> bool:
    config = context.config
    if config.runtime != "onnx" or config.wanted_layers or "frame_rate" in config.kept_axes:
        return False
    from ..deploy.merging import can_merge

    return can_merge(student)


def copy_export(context: Context, source: Path, result: Result) -> float:
    """The same graph with the result's `merged_frames`. Returns its speed over that of the source."""
    from ..deploy.merging import turn_on

    assert result.merged_frames
    shutil.copytree(source, result.export)
    turn_on(result.export, result.merged_frames)
    return _in_turn(context, subject_of(context, replace(result, export=source)), result)[1]


def judge(context: Context, result: Result) -> Decisions:
    """With a runtime, the export is what counts. It is written first if it is not there."""
    if context.config.runtime is not None and not (result.export / EXPORT_REPORT).is_file():
        export(context, result, context.config.int8)
    if result.decisions is None:
        own = judge_of(context, result.student)
        is_teacher = context.config.runtime is None and result.student is context.teacher
        result.decisions = own.teachers if is_teacher else own.decisions(subject_of(context, result), result.same_space)
    return result.decisions


def export_and_judge(context: Context, result: Result) -> None:
    """For the student that is handed over, which is on disk by now. int8 may not cost it a good verdict."""
    own = judge_of(context, result.student)
    try:
        verdict = own.quality(judge(context, result), result.misses)["verdict"]
        may_blame_int8 = verdict in ("fair", "poor") and result.candidates is None and is_int8(context, result)
        in_float = own.decisions(InPyTorch(result.student), result.same_space) if may_blame_int8 else None
        if in_float is not None and own.quality(in_float)["verdict"] == "good":
            fall_back_to_float(context, result)
    except Exception as error:
        if context.config.runtime is None or isinstance(error, OSError):
            raise
        raise UserError(
            f"The export failed: {first_line(error)} The student is saved in {context.folder.output_dir}, and loads. "
            "The same command without --runtime and --int8 gives it its report."
        ) from error


def is_int8(context: Context, result: Result) -> bool:
    return context.config.int8 and read_json(result.export / EXPORT_REPORT)["precision"] == "int8"


def fall_back_to_float(context: Context, result: Result) -> None:
    export(context, result, int8=False)
    judge(context, result)
    result.notes.append("int8 lost too much on the held-out audio, so the export is in float.")


def speed_of(context: Context, result: Result) -> tuple[float, float]:
    """The student's seconds for the timed batch, and its speed over the stock teacher's, in turn."""
    return _in_turn(context, InPyTorch(context.original), result)


def _in_turn(context: Context, rival: Subject, result: Result) -> tuple[float, float]:
    timing = context.timing.on(clip.audio for clip in context.speech.test) if context.config.runtime else context.timing
    theirs, ours = time_models([rival, subject_of(context, result)], timing, min(12.0, 0.01 * context.clock.limit))
    return ours, theirs / ours


def on_harder_speech(context: Context, result: Result) -> dict[str, HarderSpeech]:
    """The loss on changed copies of the first held-out clips."""
    whole, subject = judge_of(context, result.student), subject_of(context, result)
    ends = np.cumsum([clip.audio.numel() for clip in whole.counted]) / SAMPLING_RATE
    clips = whole.counted[: np.searchsorted(ends, context.clock.judging_seconds("harder")) + 1]
    found = {}
    for name, change in HARDER_SPEECH.items():
        own = whole.on(_changed(clip, change, number) for number, clip in enumerate(clips))
        quality = own.quality(own.decisions(subject, result.same_space))
        found[name] = {key: quality[key] for key in HarderSpeech.__annotations__}  # type: ignore[literal-required]
    return found  # type: ignore[return-value]


def _changed(clip: Clip, change: Callable[[np.ndarray, np.random.Generator], np.ndarray], seed: int) -> Clip:
    return clip._replace(audio=torch.from_numpy(change(clip.audio[0].numpy(), np.random.default_rng(seed)))[None])
