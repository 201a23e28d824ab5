"""What a run will do and take, said before it starts."""

from __future__ import annotations

import math
import shutil
from collections.abc import Sequence

from .. import processes
from ..log import logger
from ..options import require
from ..report.wording import minutes
from .config import GOOD
from .context import Context
from .memory import activation_bytes, state_bytes, weight_bytes
from .targets import Target
from .to_loss import MAX_CANDIDATES, MERGED_FRAMES

HOW_TO_BOUND = "No bound is set: --max_minutes 30 or --max_steps 2000 sets one, also when you resume."


def _tell_the_clock(context: Context, target: Target) -> None:
    clock = context.clock
    clock.calibrations, clock.searches = sum(job.stage.calibrates for job in target.jobs), target.flag == "max_loss"
    clock.follow_pace()


def require_enough_time(context: Context, targets: Sequence[Target]) -> None:
    """A run that has begun is finished, however late."""
    clock = context.clock
    if not clock.is_limited or any(target.folder.stored_state() for target in targets):
        return
    for _ in range(2):  # one hiccup must not refuse a run
        _tell_the_clock(context, targets[0])
        needed = processes.largest(clock.used() + len(targets) * clock.least_seconds())[0]
        if needed <= clock.limit:
            break
    require(
        needed <= clock.limit,
        f"--max_minutes {context.config.max_minutes:g} is too short. At this machine's present pace, loading, pruning "
        f"and judging take about {minutes(math.ceil(1.2 * needed / 60))}, which cannot be left out.",
    )


def begin(context: Context, target: Target, targets: int) -> None:
    """The time that is left is shared equally, unless one supernet serves all runs."""
    config, clock, context.folder = context.config, context.clock, target.folder
    sharing = 1 if any(job.stage.keeps_input for job in target.jobs) else targets - target.position
    clock.begin(sharing, target.folder.state["seconds"])
    context.speech.corpus.on_skip = target.folder.note_skipped
    if target.value == GOOD:
        logger.info("Looking for the fastest student that is proved good. --max_loss or --speedup asks for another.")
    _tell_the_clock(context, target)
    trainings = [
        job for job in target.jobs if job.steps and job.stage.training and job.stage.training.pays(job, context)
    ]
    clock.trains, disk = bool(trainings), _disk_bytes(context, target, bool(trainings))
    if trainings:
        _announce_training(context, target, disk)
    elif any(job.steps for job in target.jobs):
        logger.info("At this device's pace training would add little, so there is none; --max_steps asks for some.")
    if not trainings:
        logger.info("The run does not train. Expect at most %.2g GB of disk.", disk / 1e9)
    if (free := shutil.disk_usage(target.folder.output_dir).free) < disk:
        logger.warning("Warning: only %.2g GB of disk are free.", free / 1e9)
    if target.flag in ("speedup", "max_loss"):
        timing = context.timing
        advice = " For a student that will run on a CPU, add --timing_device cpu." * (timing.device.type != "cpu")
        logger.info(f"Speed is timed at batch {timing.batch_size} ({timing.hardware()}).{advice}")
    is_endless = any(not job.stage.training.while_it_pays for job in trainings if job.stage.training)
    if is_endless and config.max_minutes is None and config.max_steps is None:
        logger.info(HOW_TO_BOUND)


def _announce_training(context: Context, target: Target, disk: float) -> None:
    config, args, teacher = context.config, context.settings.base, context.teacher.encoder.config
    logger.info(
        f"A step: {args.seconds_per_batch:.4g} s of audio x {args.gradient_accumulation_steps} passes x "
        f"{args.world_size} devices ({args.device.type}, {context.settings.precision})."
    )
    length = f"{sum(job.steps for job in target.jobs):,} steps"
    if config.max_minutes is not None:
        length = f"{config.max_minutes:g} minutes" + ("" if config.max_steps is None else f" or {length}")
    clip = min(args.max_clip_seconds, args.seconds_per_batch)
    memory = state_bytes(teacher) + args.seconds_per_batch * activation_bytes(teacher, clip)
    trainings = filter(None, (job.stage.training for job in target.jobs))
    cache = max([args.teacher_cache_gb, *(training.teacher_cache_gb for training in trainings)])
    logger.info(
        f"The run: at most {length}. Expect at most {memory / 1e9:.2g} GB of memory for training"
        + (f", {cache:g} GB for cached targets," if cache else "")
        + f" and {disk / 1e9:.2g} GB of disk."
    )


def _disk_bytes(context: Context, target: Target, trains: bool) -> float:
    models = 3  # a stage's, the result, and the copy that replaces it
    if context.clock.searches:
        candidates = MAX_CANDIDATES + len(MERGED_FRAMES) * context.clock.exports
        models += candidates * max(len(context.config.budget()[1]), 1)
    copies = models * (2 if context.clock.exports else 1) + 6 * trains  # two states, with Adam's moments
    caches = [job.stage.one_shot.cache_bytes(context) for job in target.jobs if job.stage.one_shot]
    return copies * weight_bytes(context.teacher.encoder.config) + max(caches, default=0.0)
