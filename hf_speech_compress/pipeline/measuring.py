"""A student as its user will run it, in PyTorch or as a file in its runtime: exported, evaluated and timed."""

from __future__ import annotations

import shutil
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch

from ..checkpoints.speech_model import SpeechModel
from ..data.augment import at_8_khz, with_noise
from ..data.held_out import Clip, HeldOut, first_seconds
from ..deploy.exported import EXPORT_REPORT, Exported
from ..deploy.runtimes import open_runtime
from ..errors import UserError, first_line
from ..evaluation.profile import config_figures
from ..evaluation.quality import Assessment, Evaluator
from ..evaluation.subjects import OUTPUT, InPyTorch, Subject
from ..evaluation.timing import TIMED_SECONDS, time_models
from ..files import read_json, remove, write_json
from ..log import logger
from ..report.schema import HarderSpeech
from .candidates import Candidate
from .context import Context

# Seconds of audio for each job, and the share of a time limit that one pass of the teacher over it may take.
TEST_SECONDS = 1800.0
TEST_SHARE = 0.04
TEST_SHARE_IN_SEARCH = 0.12
PROBE_SECONDS = 600.0
PROBE_SHARE = 0.04
INT8_SECONDS = 160.0
INT8_SHARE = 0.015
GATE_SHARE = 0.02
HARDER_SECONDS = 50.0
HARDER_SHARE = 0.005
TIMED_SHARE = 0.01
CLUSTER_SECONDS = 60.0  # whatever the limit, so that a resumed run has the same clusters
MOST_MISSES = 12
HARDER_SPEECH = {"noisy": with_noise, "8_khz": at_8_khz}


class ExportFailed(UserError):
    """The exporter or the runtime raised an error. Whoever lets this pass has saved the student."""


def evaluator_of(context: Context, student: SpeechModel) -> Evaluator:
    """The run's evaluator for students with or without a head.

    The first call runs the teacher on the held-out audio.
    """
    has_head = student.head is not None and context.codebook is None
    if has_head in context.evaluators:
        return context.evaluators[has_head]
    config = context.config
    speech = context.speech
    teacher = context.teacher if has_head else replace(context.teacher, head=None)
    if config.runtime is not None and context.clock.is_limited:
        teacher = teacher.on("cpu")  # an export runs there, so that is the pace which the limit must allow for
    share = TEST_SHARE_IN_SEARCH if context.searches else TEST_SHARE
    evaluator = Evaluator(
        InPyTorch(teacher),
        _timed(context, _in_time(context, "test", speech.test.first(TEST_SECONDS), share)),
        partial(speech.sample, CLUSTER_SECONDS),
        config.wanted_layers or [OUTPUT] * (config.runtime is not None and not has_head),  # all that a file gives
        unseen_speakers=speech.test.unseen_speakers,
        is_learnt=speech.test.is_learnt,
        codebook=context.codebook,
        probe_clips=_in_time(context, "probes", speech.labelled().first(PROBE_SECONDS), PROBE_SHARE),
    )
    context.evaluators[has_head] = evaluator
    return evaluator


def _in_time(context: Context, name: str, clips: HeldOut, share: float) -> Iterator[Clip]:
    """The clips that there is time for. Their amount is stored, so that a resumed run measures on the same ones."""
    stored = context.first_folder.state.get("measured_seconds", {}).get(name)
    seconds = 0.0
    for clip in context.clock.within(clips, share) if stored is None else clips.first(stored):
        seconds += clip.seconds
        yield clip
    measured = context.folder.state.get("measured_seconds", {})
    context.folder.update(measured_seconds={**measured, name: stored or seconds - 1e-3})


def _timed(context: Context, clips: Iterator[Clip]) -> Iterator[Clip]:
    """Pass the clips on, and note how long the teacher takes over them."""
    began = time.monotonic()
    seconds = 0.0
    for clip in clips:
        yield clip
        seconds += clip.seconds
        context.pass_seconds = time.monotonic() - began
        context.pace = context.pass_seconds / seconds


def subject_of(context: Context, candidate: Candidate, student: SpeechModel) -> Subject:
    """The student as the user will run it."""
    if context.config.runtime is None:
        return InPyTorch(student)
    with context.timing.applied():  # a runtime takes its number of threads when it opens the file
        return Exported.open(candidate.export)


def measure(context: Context, candidate: Candidate, student: SpeechModel, same_space: bool) -> None:
    """Fill in the candidate's loss and speed. With a runtime they are its export's, which is written if need be."""
    try:
        if context.config.runtime is not None and not (candidate.export / EXPORT_REPORT).is_file():
            export(context, candidate, student, context.config.int8)
        subject = subject_of(context, candidate, student)
        assessment = evaluator_of(context, student).assess(subject, same_space)
        if not candidate.is_measured:
            candidate.teacher_seconds, candidate.seconds = speed_of(context, subject)
    except Exception as error:
        if context.config.runtime is None or isinstance(error, OSError):
            raise
        advice = "`hf-speech-compress evaluate` measures it, and `hf-speech-compress export` tries the export again."
        if not context.searches:
            advice = "The same command without --runtime and --int8 gives it its report."
        saved = f"The student is saved in {context.folder.output_dir}, and loads."
        raise ExportFailed(f"The export failed: {first_line(error)} {saved} {advice}") from error
    candidate.assessment = assessment
    candidate.macs = config_figures(student.encoder.config)["macs"]
    candidate.loss = assessment.loss
    candidate.bounds = tuple(assessment.interval(misses)[1] for misses in range(MOST_MISSES))


def speed_of(context: Context, subject: Subject) -> tuple[float, float]:
    """The seconds of the stock teacher in PyTorch, and of the subject, on the first held-out clips."""
    teacher_seconds, seconds = time_models([InPyTorch(context.original), subject], context.timing, timed_audio(context))
    return teacher_seconds, seconds


def timed_audio(context: Context) -> list[torch.Tensor]:
    clips = (clip.audio for clip in context.speech.test)
    return context.timing.batches(clips, context.affordable(TIMED_SECONDS, TIMED_SHARE))


def export(context: Context, candidate: Candidate, student: SpeechModel, int8: bool) -> None:
    """Write the candidate's export. int8 is calibrated on training audio, so that the held-out audio stays unseen."""
    from ..deploy.export import export_model  # these need an extra
    from ..deploy.merging import GATE_AUGMENT, GATE_SECONDS, fit_gate, turn_on

    logger.info("Exporting, and choosing the layers that bear int8." if int8 else "Exporting.")
    remove(candidate.export)
    batches = context.speech.sample(context.affordable(INT8_SECONDS, INT8_SHARE))
    speech = [clip[None] for batch in batches for clip in batch.cpu()]
    gate = None
    # A search evaluates each merging like a size. Under a budget in size, the export chooses as it does for int8.
    merges = int8 and not context.searches and may_merge(context, student)
    if merges or candidate.merged_frames is not None:
        gate = fit_gate(student, context.speech.sample(context.affordable(GATE_SECONDS, GATE_SHARE), GATE_AUGMENT))
    runtime = open_runtime(str(context.config.runtime))
    layers = context.config.wanted_layers
    export_model(student, candidate.export, speech, int8, "optional", runtime, layers, "training audio", gate, merges)
    if candidate.merged_frames is not None and candidate.merged_frames > 1:
        turn_on(candidate.export, candidate.merged_frames)
    record = read_json(candidate.export / EXPORT_REPORT)
    for key in ("verdict", "minutes_needed"):  # the one verdict is the run's, against the teacher
        record.get("int8_quality", {}).pop(key, None)
    write_json(candidate.export / EXPORT_REPORT, record)


def may_merge(context: Context, student: SpeechModel) -> bool:
    config = context.config
    if config.runtime is None:
        return False
    from ..deploy.merging import can_merge  # it needs an extra

    return can_merge(student, config.runtime, config.wanted_layers, config.kept_axes)


def copy_export(source: Path, candidate: Candidate) -> None:
    """Give the candidate the graph in `source`, with its own `merged_frames`."""
    from ..deploy.merging import turn_on

    assert candidate.merged_frames is not None
    shutil.copytree(source, candidate.export)
    turn_on(candidate.export, candidate.merged_frames)


def is_int8(context: Context, candidate: Candidate) -> bool:
    return context.config.int8 and read_json(candidate.export / EXPORT_REPORT)["precision"] == "int8"


def on_harder_speech(context: Context, assessment: Assessment, subject: Subject) -> dict[str, HarderSpeech]:
    """The loss on noisy and on narrow-band copies of the first held-out clips."""
    clips = first_seconds(assessment.counted, context.affordable(HARDER_SECONDS, HARDER_SHARE))
    found: dict[str, HarderSpeech] = {}
    for name, change in HARDER_SPEECH.items():
        evaluator = assessment.evaluator.on(_changed(clip, change, number) for number, clip in enumerate(clips))
        quality = evaluator.assess(subject, assessment.same_space).quality()
        found[name] = {key: quality[key] for key in HarderSpeech.__annotations__}  # type: ignore[literal-required,assignment]
    return found


def _changed(clip: Clip, change: Callable[[np.ndarray, np.random.Generator], np.ndarray], seed: int) -> Clip:
    wave = change(clip.audio[0].numpy(), np.random.default_rng(seed))
    return replace(clip, read=lambda: wave)
