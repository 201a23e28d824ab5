"""From a request to all that a run needs: the models, each budget's jobs, and the audio."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from transformers import set_seed

from ..checkpoints.families import compact_class, stock_config
from ..checkpoints.shallow import ending_at
from ..checkpoints.speech_model import SpeechModel, load_model
from ..data.batches import Batches, cut_windows, hold_out
from ..data.corpus import Corpus, open_corpora
from ..data.overlap import shared_share
from ..devices import Timing
from ..evaluation.report import Option
from ..log import logger
from ..modeling.compact_front_end import frame_geometry
from ..options import require
from ..pruning.budget.budget import Budget
from ..recipes.schema import Recipe
from ..training import ranks
from .adapt import adapted
from .jobs import Job, plan_jobs
from .request import Request, Target
from .settings import Settings

CALIBRATION_BATCH_SECONDS = 16.0
Identity = dict[str, object]  # JSON values


@dataclass(frozen=True)
class Plan:
    """How one checkpoint is made. `options` are the user's flags that shape it."""

    target: Target
    budget: Budget | None
    jobs: tuple[Job, ...]
    options: dict[str, Option]


@dataclass(frozen=True)
class Setup:
    """What the plans of a request share.

    Attributes:
        original: The user's teacher, which budgets and speeds refer to.
        teacher: What the student imitates: the original, or with --layers its lower part.
        start: The model that the first stage gets.
        recipe: The request's, as its flags change it.
    """

    request: Request
    recipe: Recipe
    settings: Settings
    timing: Timing
    original: SpeechModel
    teacher: SpeechModel
    start: SpeechModel


@dataclass(frozen=True)
class Speech:
    """Attributes:
    windows: The training windows of `corpus`.
    calibration: Small batches of them, the same on every rank.
    held_out_words: What the held-out audio is.
    """

    corpus: Corpus
    windows: np.ndarray
    calibration: Batches
    held_out: Batches
    held_out_words: str
    device: torch.device

    def sample(self, seconds: float) -> Iterator[Tensor]:
        return self.calibration.sample(seconds, self.device)


def set_up(request: Request) -> Setup:
    wishes, has_budget = request.wishes, request.targets[0].flag is not None
    recipe = adapted(request.recipe, wishes, request.student is not None, has_budget)
    original = _load_teacher(request)
    settings = Settings(request.flags, request.precision, request.device, recipe, original.encoder.config)
    timing = request.timing.resolved(settings.base.device, settings.precision)
    teacher = (
        ending_at(original.to(settings.base.device), max(wishes.layers), wishes.stock) if wishes.layers else original
    )
    start = teacher if request.student is None else _load_student(request, teacher)
    if start.encoder.config.num_hidden_layers < teacher.encoder.config.num_hidden_layers and _keeps_indices(start):
        teacher = ending_at(teacher, start.encoder.config.num_hidden_layers, start.encoder.config.final_norm)
    require(
        not wishes.stock or stock_config(start.encoder.config) is not None,
        "--stock needs a model of the stock class to start from; this one is already pruned or reshaped.",
    )
    return Setup(request, recipe, settings, timing, original, teacher, start)


def _keeps_indices(model: SpeechModel) -> bool:
    return bool(getattr(model.encoder.config, "keeps_layer_indices", False))


def _load_teacher(request: Request) -> SpeechModel:
    if request.teacher is not None:
        return load_model(request.teacher)
    require(not request.recipe.needs_teacher, f"The recipe {request.recipe.name} needs --teacher.")
    set_seed(0)
    model_class = compact_class("Hubert")
    return SpeechModel(model_class(model_class.config_class()).eval())  # only its shape, HuBERT Base, is used


def _load_student(request: Request, teacher: SpeechModel) -> SpeechModel:
    student, wishes = load_model(request.student), request.wishes
    own, its = student.encoder.config, teacher.encoder.config
    require(
        own.family == its.family and student.normalize == teacher.normalize,
        f"--student {student.name} was not made from this teacher: their families or their normalisation differ.",
    )
    if wishes.layers:
        require(frame_geometry(own) == frame_geometry(its), "--layers needs a student with the teacher's frames.")
        student = ending_at(student, max(wishes.layers), wishes.stock)
    head = student.head
    if head is not None and (teacher.head is None or teacher.head.task != head.task):
        require(bool(wishes.layers), f"--student {student.name} has a task head that this teacher does not have.")
    if head is None and teacher.head is not None and not _keeps_indices(student):
        head = teacher.head.fitted_to(student.encoder.config)
    return replace(teacher, encoder=student.encoder, head=head)


def make_plans(setup: Setup) -> list[Plan]:
    """Raises UserError for whatever can be seen to fail from the configs alone."""
    request, plans = setup.request, []
    setup.original.to(setup.settings.base.device)
    flags = {"max_steps": request.max_steps, "max_minutes": request.max_minutes, **request.wishes.as_options()}
    flags = {**flags, **request.timing.as_options(), **setup.settings.that_shape_the_result()}
    for target in request.targets:
        budget = _budget(target, setup)
        configs = setup.teacher.encoder.config, setup.start.encoder.config
        jobs = plan_jobs(setup.recipe, configs[0], budget, request.max_steps, configs[1], request.wishes.stock)
        options: dict[str, Option] = {} if target.flag is None else {target.flag: target.value}
        options.update({name: value for name, value in flags.items() if value is not None})
        plans.append(Plan(target, budget, tuple(jobs), options))
    return plans


def _budget(target: Target, setup: Setup) -> Budget | None:
    teacher = setup.original.encoder
    if target.flag == "speedup":
        return Budget.from_speedup(teacher, float(target.value), timing=setup.timing)
    if target.flag == "sparsity":
        return Budget.from_sparsity(teacher.config, float(target.value))
    if target.flag == "params":
        return Budget.from_params(teacher.config, target.value)
    return None if target.flag is None else Budget.from_macs(teacher.config, target.value)


def open_speech(setup: Setup) -> Speech:
    request, args, normalize = setup.request, setup.settings.base, setup.original.normalize
    with ranks.main_first():  # the others then find the index in the cache
        corpus, other = open_corpora(request.data, request.eval_data, request.data_options, request.eval_split)
    clip = min(args.max_clip_seconds, args.seconds_per_batch)
    windows = cut_windows(corpus.lengths, clip)
    if other is None:
        windows, held = hold_out(windows)
        words = "training audio" if held is windows else "held-out audio"
    else:
        held, words = cut_windows(other.lengths, clip), _evaluation_words(corpus, other)
    skipped = list(corpus.skipped())
    logger.info(
        "Data: %.2f hours in %d entries%s.",
        corpus.seconds / 3600,
        len(corpus) - len(skipped),
        f"; {len(skipped)} skipped, such as {skipped[0][0]} ({skipped[0][1]})" if skipped else "",
    )
    size = min(args.seconds_per_batch, CALIBRATION_BATCH_SECONDS)
    calibration = Batches(corpus, windows, size, normalize, args.seed)
    return Speech(corpus, windows, calibration, Batches(other or corpus, held, size, normalize), words, args.device)


def _evaluation_words(training: Corpus, evaluation: Corpus) -> str:
    share = shared_share(training, evaluation)
    if not share:
        return "the evaluation data"
    logger.warning("Warning: %.3g%% of the evaluation data is also training audio.", 100 * share)
    return "training audio" if share > 0.995 else f"evaluation data, {100 * share:.3g}% of which is training audio"


def identity(setup: Setup, speech: Speech) -> tuple[Identity, Identity]:
    """What must stay the same for a run to resume; and other values that stand for the same data."""
    request, held = setup.request, speech.held_out.reader.corpus
    found: Identity = {
        "teacher": request.teacher is not None and _fingerprint(setup.original),
        "data": speech.corpus.signature,
        "eval_data": held.signature,
        "recipe": request.recipe.to_dict(),
        "precision": request.precision,
    }
    if request.student is not None:
        found["student"] = _fingerprint(setup.start)
    return found, {"data": speech.corpus.fingerprint, "eval_data": held.fingerprint}


def _fingerprint(model: SpeechModel) -> str:
    digest = hashlib.sha256()
    for name, tensor in sorted({**model.encoder.state_dict(), **(model.head.weights() if model.head else {})}.items()):
        digest.update(name.encode())
        digest.update(tensor.cpu().contiguous().flatten().view(torch.uint8).numpy().data)
    return digest.hexdigest()[:32]
