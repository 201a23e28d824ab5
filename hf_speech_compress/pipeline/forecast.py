"""Tell the user, before a run starts, what it will do and what disk and memory it needs."""

from __future__ import annotations

import os
import shutil
from collections import Counter
from pathlib import Path

from ..files import cache_root
from ..log import logger
from .config import GOOD
from .context import Context
from .memory import activation_bytes, state_bytes, weight_bytes
from .size_search import MAX_SIZES, MERGED_FRAMES
from .targets import Target

HOW_TO_BOUND = "No bound is set: --max_minutes 30 or --max_steps 2000 sets one, also when you resume."


def announce(context: Context, target: Target) -> None:
    """Say what the target's jobs will do, and warn of a disk that is too small for them."""
    config = context.config
    trainings = [job.stage.training for job in target.jobs if job.steps and job.stage.training]
    if target.value == GOOD:
        logger.info("Looking for the fastest student that is still good. --max_loss or --speedup asks for another.")
    if trainings:
        _announce_training(context, target)
    needs = disk_bytes(context, target)
    logger.info("Expect at most %.2g GB of disk.", sum(needs.values()) / 1e9)
    _warn_of_full_disks(needs)
    if target.flag in ("speedup", "max_loss"):
        timing = context.timing
        advice = " For a student that will run on a CPU, add --timing_device cpu." * (timing.device.type != "cpu")
        logger.info(f"Speed is timed in fp32 at batch {timing.batch_size} ({timing.hardware()}).{advice}")
    is_endless = any(not training.while_it_pays for training in trainings)
    if is_endless and config.max_minutes is None and config.max_steps is None:
        logger.info(HOW_TO_BOUND)


def _announce_training(context: Context, target: Target) -> None:
    config = context.config
    args = context.settings.base
    teacher = context.teacher.encoder.config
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
        + (f", and {cache:g} GB for cached targets." if cache else ".")
    )


def disk_bytes(context: Context, target: Target) -> dict[Path, float]:
    """The most that the run writes to its output folder, and to the cache folder."""
    exports = context.config.runtime is not None
    models = 3  # a stage's, the result, and the copy that replaces it
    if context.searches:
        candidates = MAX_SIZES + len(MERGED_FRAMES) * exports
        models += candidates * max(len(context.config.budget()[1]), 1)
    copies = models * (2 if exports else 1)
    if any(job.steps for job in target.jobs):
        copies += 6  # two states, with Adam's moments
    caches = [job.stage.one_shot.cache_bytes(context) for job in target.jobs if job.stage.one_shot]
    return {
        target.folder.path: copies * weight_bytes(context.teacher.encoder.config),
        cache_root(): max(caches, default=0.0),
    }


def _warn_of_full_disks(needs: dict[Path, float]) -> None:
    """Folders on one disk share its free space."""
    totals: Counter[int] = Counter()
    for folder, size in needs.items():
        existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        disk = os.stat(existing).st_dev
        totals[disk] += round(size)
        free = shutil.disk_usage(existing).free
        if size and free < totals[disk]:
            advice = " HF_SPEECH_COMPRESS_CACHE names another folder for it." * (folder == cache_root())
            sizes = f"may need {totals[disk] / 1e9:.2g} GB, and its disk has {free / 1e9:.2g} GB free"
            logger.warning("Warning: %s %s.%s", folder, sizes, advice)
