"""Telling the user early what a run will take."""

from __future__ import annotations

import shutil

from ..log import logger
from ..stages.timetable import Timetable
from .memory import activation_bytes, state_bytes, weight_bytes
from .plan import Run, Setup
from .size_search import MAX_CANDIDATES

HOW_TO_BOUND = "No bound is set: --max_minutes 30 or --max_steps 2000 sets one, also when you resume."


def announce(setup: Setup, run: Run, timetable: Timetable) -> None:
    request, steps, disk = setup.request, sum(job.steps for job in run.jobs), _disk_bytes(setup, run, timetable)
    if steps:
        _announce_training(setup, run, steps, disk)
    else:
        logger.info("The run does not train. Expect at most %.2g GB of disk.", disk / 1e9)
    if (free := shutil.disk_usage(run.target.folder.output_dir).free) < disk:
        logger.warning("Warning: only %.2g GB of disk are free.", free / 1e9)
    if run.budget is not None and run.budget.meter is not None:
        advice = " For a student that will run on a CPU, add --timing_device cpu." * (setup.timing.device.type != "cpu")
        logger.info(f"Speed is timed at batch {setup.timing.batch_size} ({setup.timing.hardware()}).{advice}")
    if steps and request.max_minutes is None and request.max_steps is None:
        logger.info(HOW_TO_BOUND)


def _announce_training(setup: Setup, run: Run, steps: int, disk: float) -> None:
    request, args, config = setup.request, setup.settings.base, setup.teacher.encoder.config
    logger.info(
        f"A step: {args.seconds_per_batch:.4g} s of audio x {args.gradient_accumulation_steps} passes x "
        f"{args.world_size} devices ({args.device.type}, {setup.settings.precision})."
    )
    training = f"{steps:,} steps"
    if request.max_minutes is not None:
        training = f"{request.max_minutes:g} minutes" + ("" if request.max_steps is None else f" or {training}")
    clip = min(args.max_clip_seconds, args.seconds_per_batch)
    memory = state_bytes(config) + args.seconds_per_batch * activation_bytes(config, clip)
    trainings = filter(None, (job.stage.training for job in run.jobs))
    cache = max([args.teacher_cache_gb, *(training.teacher_cache_gb for training in trainings)])
    logger.info(
        f"The run: {training}. Expect at most {memory / 1e9:.2g} GB of memory for training"
        + (f", {cache:g} GB for cached targets," if cache else "")
        + f" and {disk / 1e9:.2g} GB of disk."
    )


def _disk_bytes(setup: Setup, run: Run, timetable: Timetable) -> float:
    teacher, work = setup.teacher.encoder, timetable.work
    models = 2  # a stage's, and the result
    if work.searches:
        models += MAX_CANDIDATES * len(setup.request.targets)
    copies = models * (2 if work.exports else 1)
    if work.trains:
        copies += 6  # two states, with Adam's moments
    return copies * weight_bytes(teacher.config) + max(job.stage.cache_bytes(teacher, timetable) for job in run.jobs)
