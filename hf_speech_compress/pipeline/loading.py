"""The models and the audio of a command, and what identifies them when it is run again."""

from __future__ import annotations

import hashlib
import math
import time
from collections.abc import Sequence
from dataclasses import replace

import torch
from transformers import set_seed

from ..checkpoints.families import compact_class, stock_config, to_stock
from ..checkpoints.loading import load_teacher
from ..checkpoints.processor import VOCABULARY_FILES
from ..checkpoints.shallow import ending_at
from ..checkpoints.speech_model import SpeechModel, load_model
from ..clock import Clock
from ..data.corpus import Corpus
from ..data.decoding import SAMPLING_RATE
from ..data.headers import trusted_header
from ..data.sources import DataOptions
from ..deploy.runtimes import open_runtime
from ..devices import REFERENCE_SECONDS, Timing, default_timing_batch, pick_device
from ..evaluation.codebook import read_codebook
from ..evaluation.profile import MAX_BATCH_SECONDS
from ..log import logger
from ..modeling.compact_front_end import frame_geometry
from ..options import require
from .config import CompressionConfig
from .context import Context
from .recipe import Recipe, load_recipe
from .run_folder import Equivalents, RunState
from .settings import Settings
from .speech import open_speech
from .targets import Target


def load(config: CompressionConfig, targets: Sequence[Target], began: float) -> Context:
    if config.runtime is not None:
        open_runtime(config.runtime)
    recipe = targets[0].recipe.adapted(config, targets[0].flag is not None)
    original = _load_teacher(config, recipe)
    settings = Settings(config, original.encoder.config, recipe.seconds_per_step, recipe.max_clip_seconds)
    original.to(settings.base.device)  # before any cut: a cut shares the weights, and would stay behind
    timing = fitted_timing(timing_of(config, settings.base.device), original)
    teacher = ending_at(original, max(config.wanted_layers), config.stock) if config.layers else original
    start = teacher if config.student is None else _load_student(config, teacher).to(settings.base.device)
    if start.encoder.config.num_hidden_layers < teacher.encoder.config.num_hidden_layers and _keeps_indices(start):
        teacher = ending_at(teacher, start.encoder.config.num_hidden_layers, start.encoder.config.final_norm)
    require(
        not config.stock or stock_config(start.encoder.config) is not None,
        "--stock needs a model of the stock class to start from; this one is already pruned or reshaped.",
    )
    codebook = None
    if config.codebook is not None:
        codebook = read_codebook(config.codebook, config.wanted_layers, teacher.encoder.config.hidden_size)
    for note in teacher.notes:
        logger.info("Note: %s", note)
    stored = next(filter(None, (target.folder.stored_state() for target in targets)), RunState())
    validates = any(stage.training and stage.training.checks for stage in recipe.stages)
    searches = targets[0].flag == "max_loss"
    speech = open_speech(config, settings.base, original.normalize, validates, searches, stored)
    clock = Clock(60 * (config.max_minutes or math.inf), time.monotonic() - began)
    folder = targets[0].folder
    return Context(
        config, settings, timing, original, teacher, start, speech, searches, clock, folder, folder, codebook
    )


def timing_of(config: CompressionConfig, training_device: torch.device) -> Timing:
    """The device and batch that speed is measured on, always in fp32, as `from_pretrained` loads a student."""
    named = "cpu" if config.runtime else config.timing_device
    device = training_device if named is None else pick_device(named)
    require(device.type == "cpu" or not config.timing_threads, "--timing_threads needs --timing_device cpu.")
    seconds = config.timing_seconds or REFERENCE_SECONDS
    batch_size = config.timing_batch_size or default_timing_batch(device, seconds)
    require(
        seconds * batch_size <= MAX_BATCH_SECONDS, f"A timed batch may hold {MAX_BATCH_SECONDS} s of audio at most."
    )
    has_whole_clips = config.timing_seconds is None and batch_size == 1
    return Timing(device, "fp32", config.timing_threads, seconds, batch_size, has_whole_clips)


def fitted_timing(timing: Timing, teacher: SpeechModel) -> Timing:
    if timing.batch_size * timing.seconds <= REFERENCE_SECONDS:
        return timing
    return timing.fitting(to_stock(teacher.on(timing.device).encoder))


def _keeps_indices(model: SpeechModel) -> bool:
    return bool(getattr(model.encoder.config, "keeps_layer_indices", False))


def _load_teacher(config: CompressionConfig, recipe: Recipe) -> SpeechModel:
    if config.teacher is None:
        require(not recipe.needs_teacher, f"The recipe {recipe.name} needs --teacher.")
        set_seed(0)
        model_class = compact_class("Hubert")
        return SpeechModel(model_class(model_class.config_class()).eval())  # only its shape, HuBERT Base, is used
    teacher = load_teacher(config.teacher, config.target_lang, config.processor)
    if teacher.head is None or teacher.head.is_saved or all(stage.keeps_interface for stage in recipe.stages):
        return teacher
    # A stock head can be refitted to hidden states of another number or width. A head of the user's own cannot.
    note = f"With {recipe.name} or --stock the student may have another shape, so your model's outputs do not guide it."
    return replace(teacher, head=None, notes=[*teacher.notes, note])


def _load_student(config: CompressionConfig, teacher: SpeechModel) -> SpeechModel:
    student = load_model(config.student)
    student_config = student.encoder.config
    its = teacher.encoder.config
    require(
        student_config.family == its.family and student.normalize == teacher.normalize,
        f"--student {student.name} was not made from this teacher: their families or their normalisation differ.",
    )
    if config.layers:
        require(
            frame_geometry(student_config) == frame_geometry(its), "--layers needs a student with the teacher's frames."
        )
        student = ending_at(student, max(config.wanted_layers), config.stock)
    head = student.head
    if teacher.head is not None and not teacher.head.is_saved:
        head = None
    if head is not None and (teacher.head is None or teacher.head.task != head.task):
        require(bool(config.layers), f"--student {student.name} has a task head that this teacher does not have.")
    if head is None and teacher.head is not None and not _keeps_indices(student):
        head = teacher.head.fitted_to(student.encoder.config)
    return replace(teacher, encoder=student.encoder, head=head)


def identity(context: Context, recipe: Recipe) -> tuple[dict[str, object], Equivalents]:
    """Besides its options, what must stay the same for a run to resume; and what stands for the same."""
    config = context.config
    corpus = context.speech.corpus
    held = context.speech.test.corpus
    vocabulary = b"".join(context.original.processor_files.get(name, b"") for name in VOCABULARY_FILES)
    found: dict[str, object] = {
        "teacher": config.teacher is not None and _fingerprint(context.original),
        "processor": [context.original.normalize, hashlib.sha256(vocabulary).hexdigest()[:32]],
        "data": corpus.signature,
        "eval_data": held.signature,
        "labels": [corpus.labels_signature, held.labels_signature],
        "recipe": recipe.to_dict(),
        "precision": config.precision,
    }
    if config.streaming and corpus.options.streaming_hours != DataOptions.streaming_hours:
        found["streamed_hours"] = corpus.options.streaming_hours
    if context.codebook is not None:
        found["codebook"] = hashlib.sha256(context.codebook.numpy().tobytes()).hexdigest()[:32]
    if config.student is not None:
        found["student"] = _fingerprint(context.start)
    return found, {
        "data": lambda stored: stored == corpus.fingerprint or _may_have_decoded_otherwise(context, corpus),
        "eval_data": lambda stored: stored == held.fingerprint or _may_have_decoded_otherwise(context, held),
        "recipe": lambda stored: load_recipe(stored).to_dict() == found["recipe"],  # newer options take their defaults
    }


def _may_have_decoded_otherwise(context: Context, corpus: Corpus) -> bool:
    """Whether a run folder before format 4 would have other samples for the same files, and so another signature.

    That holds for lossy and for resampled audio, which had another decoder then.
    """
    stored = context.first_folder.stored_state()
    if stored is None or stored["format"] >= 4:
        return False
    entries = (corpus.entry(index) for index in corpus.signed_entries)
    headers = (None if entry.row or entry.span else trusted_header(entry.path) for entry in entries)
    return any(header is None or header.rate != SAMPLING_RATE for header in headers)


def _fingerprint(model: SpeechModel) -> str:
    digest = hashlib.sha256()
    for name, tensor in sorted({**model.encoder.state_dict(), **(model.head.weights() if model.head else {})}.items()):
        digest.update(name.encode())
        digest.update(tensor.cpu().contiguous().flatten().view(torch.uint8).numpy().data)
    return digest.hexdigest()[:32]
