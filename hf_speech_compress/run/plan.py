"""From a request to all that a run needs: the models, each budget's jobs, and the audio."""

from __future__ import annotations

import hashlib
import os
from dataclasses import dataclass, replace

import torch
from transformers import set_seed

from ..checkpoints.families import compact_class, stock_config, to_stock
from ..checkpoints.loading import load_teacher
from ..checkpoints.shallow import ending_at
from ..checkpoints.speech_model import SpeechModel, load_model
from ..checkpoints.stored_report import keeps_states
from ..data.sources import DataOptions
from ..data.speech import Speech
from ..deploy.runtimes import open_runtime
from ..devices import REFERENCE_SECONDS, Timing
from ..log import logger
from ..modeling.compact_front_end import frame_geometry
from ..options import require
from ..pruning.budget.budget import Budget
from ..pruning.budget.latency import LatencyMeter
from ..recipes.schema import Recipe
from ..report.schema import Option
from ..stages.stage import Constraints, Job
from .jobs import plan_jobs
from .request import Request, Target
from .settings import Settings
from .size_search import reshaping_of

Identity = dict[str, object]  # JSON values


@dataclass(frozen=True)
class Run:
    """How one checkpoint is made. `options` are the user's flags that shape it."""

    target: Target
    budget: Budget | None
    jobs: tuple[Job, ...]
    options: dict[str, Option]

    @property
    def max_loss(self) -> float | None:
        """Under a budget in quality, `budget` only says how cost is measured."""
        return float(self.target.value) if self.target.flag == "max_loss" else None


@dataclass(frozen=True)
class Setup:
    """What the runs of a request share.

    Attributes:
        original: The user's teacher, which budgets and speeds refer to.
        teacher: What the student imitates: the original, or with --layers its lower part.
        start: The model that the first stage gets.
        start_keeps_states: False for a --student whose report says that its hidden states were not held.
        recipe: The request's, as its flags change it.
    """

    request: Request
    recipe: Recipe
    settings: Settings
    timing: Timing
    original: SpeechModel
    teacher: SpeechModel
    start: SpeechModel
    start_keeps_states: bool = True


def set_up(request: Request) -> Setup:
    constraints, has_budget = request.constraints, request.targets[0].flag is not None
    recipe = request.recipe.adapted(constraints, request.student is not None, has_budget)
    original = _load_teacher(request)
    if original.head is not None and not all(stage.keeps_interface for stage in recipe.stages):
        original = _for_another_interface(original, recipe)
    settings = Settings(request.flags, request.precision, request.device, recipe, original.encoder.config)
    flags = replace(request.timing, timing_device="cpu") if request.runtime else request.timing
    timing = flags.resolved(settings.base.device, settings.precision)
    original.to(settings.base.device)  # before any cut: a cut shares the weights, and would stay behind
    timing = fitted_timing(timing, original)
    teacher = ending_at(original, max(constraints.layers), constraints.stock) if constraints.layers else original
    start = teacher if request.student is None else _load_student(request, teacher).to(settings.base.device)
    if start.encoder.config.num_hidden_layers < teacher.encoder.config.num_hidden_layers and _keeps_indices(start):
        teacher = ending_at(teacher, start.encoder.config.num_hidden_layers, start.encoder.config.final_norm)
    require(
        not constraints.stock or stock_config(start.encoder.config) is not None,
        "--stock needs a model of the stock class to start from; this one is already pruned or reshaped.",
    )
    for note in teacher.notes:
        logger.info("Note: %s", note)
    given = request.student
    is_held = not isinstance(given, str | os.PathLike) or keeps_states(os.path.expanduser(given))
    return Setup(request, recipe, settings, timing, original, teacher, start, is_held)


def _for_another_interface(teacher: SpeechModel, recipe: Recipe) -> SpeechModel:
    """A stock head can be refitted to hidden states of another number or width. A head of the user's own cannot."""
    if teacher.head is None or teacher.head.is_saved:
        return teacher
    note = f"With {recipe.name} or --stock the student may have another shape, so your model's outputs do not guide it."
    return replace(teacher, head=None, notes=[*teacher.notes, note])


def fitted_timing(timing: Timing, teacher: SpeechModel) -> Timing:
    if timing.batch_size * timing.seconds <= REFERENCE_SECONDS:
        return timing
    return timing.fitting(to_stock(teacher.on(timing.device).encoder))


def _keeps_indices(model: SpeechModel) -> bool:
    return bool(getattr(model.encoder.config, "keeps_layer_indices", False))


def _load_teacher(request: Request) -> SpeechModel:
    if request.teacher is not None:
        return load_teacher(request.teacher, request.target_lang, request.processor)
    require(not request.recipe.needs_teacher, f"The recipe {request.recipe.name} needs --teacher.")
    set_seed(0)
    model_class = compact_class("Hubert")
    return SpeechModel(model_class(model_class.config_class()).eval())  # only its shape, HuBERT Base, is used


def _load_student(request: Request, teacher: SpeechModel) -> SpeechModel:
    student, constraints = load_model(request.student), request.constraints
    own, its = student.encoder.config, teacher.encoder.config
    require(
        own.family == its.family and student.normalize == teacher.normalize,
        f"--student {student.name} was not made from this teacher: their families or their normalisation differ.",
    )
    if constraints.layers:
        require(frame_geometry(own) == frame_geometry(its), "--layers needs a student with the teacher's frames.")
        student = ending_at(student, max(constraints.layers), constraints.stock)
    head = student.head
    if teacher.head is not None and not teacher.head.is_saved:
        head = None
    if head is not None and (teacher.head is None or teacher.head.task != head.task):
        require(bool(constraints.layers), f"--student {student.name} has a task head that this teacher does not have.")
    if head is None and teacher.head is not None and not _keeps_indices(student):
        head = teacher.head.fitted_to(student.encoder.config)
    return replace(teacher, encoder=student.encoder, head=head)


def plan_runs(setup: Setup) -> list[Run]:
    """Raises UserError for whatever can be seen to fail from the configs alone."""
    request, runs = setup.request, []
    flags = {"max_steps": request.max_steps, "max_minutes": request.max_minutes, **_as_options(request.constraints)}
    flags = {**flags, **request.timing.as_options(), **setup.settings.that_shape_the_result()}
    flags.update(runtime=request.runtime, int8=request.int8 or None, target_lang=request.target_lang)
    if request.targets[0].flag == "max_loss":
        reshaping_of(setup.recipe)
    meter = _meter(setup) if request.targets[0].flag in ("speedup", "max_loss") else None
    for target in request.targets:
        budget = _budget(target, setup, meter)
        configs = setup.teacher.encoder.config, setup.start.encoder.config
        jobs = plan_jobs(setup.recipe, configs[0], budget, request.max_steps, configs[1], request.constraints.stock)
        options: dict[str, Option] = {} if target.flag is None else {target.flag: target.value}
        options.update({name: value for name, value in flags.items() if value is not None})
        runs.append(Run(target, budget, tuple(jobs), options))
    return runs


def _as_options(constraints: Constraints) -> dict[str, Option]:
    keep, layers = list(constraints.keep), list(constraints.layers)
    return {"keep": keep or None, "layers": layers or None, "stock": constraints.stock or None}


def _meter(setup: Setup) -> LatencyMeter:
    request, teacher = setup.request, setup.original.encoder
    if request.runtime is None:
        return LatencyMeter(teacher, setup.timing)
    from ..deploy.latency import RuntimeLatencyMeter  # it needs an extra

    return RuntimeLatencyMeter(teacher, setup.timing, open_runtime(request.runtime), request.int8)


def _budget(target: Target, setup: Setup, meter: LatencyMeter | None) -> Budget | None:
    teacher = setup.original.encoder
    if target.flag == "max_loss":
        return Budget("latency", 1.0, 1.0, meter, is_exact=False)
    if target.flag == "speedup":
        return replace(Budget.from_speedup(teacher, float(target.value), timing=setup.timing), meter=meter)
    if target.flag == "sparsity":
        return Budget.from_sparsity(teacher.config, float(target.value))
    if target.flag == "params":
        return Budget.from_params(teacher.config, target.value)
    return None if target.flag is None else Budget.from_macs(teacher.config, target.value)


def identity(setup: Setup, speech: Speech) -> tuple[Identity, Identity]:
    """What must stay the same for a run to resume; and other values that stand for the same data."""
    request, held = setup.request, speech.test.corpus
    found: Identity = {
        "teacher": request.teacher is not None and _fingerprint(setup.original),
        "data": speech.corpus.signature,
        "eval_data": held.signature,
        "recipe": request.recipe.to_dict(),
        "precision": request.precision,
    }
    if request.data_options.streaming and request.data_options.streaming_hours != DataOptions.streaming_hours:
        found["streamed_hours"] = request.data_options.streaming_hours
    if request.student is not None:
        found["student"] = _fingerprint(setup.start)
    return found, {"data": speech.corpus.fingerprint, "eval_data": held.fingerprint}


def _fingerprint(model: SpeechModel) -> str:
    digest = hashlib.sha256()
    for name, tensor in sorted({**model.encoder.state_dict(), **(model.head.weights() if model.head else {})}.items()):
        digest.update(name.encode())
        digest.update(tensor.cpu().contiguous().flatten().view(torch.uint8).numpy().data)
    return digest.hexdigest()[:32]
