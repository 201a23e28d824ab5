"""`compress`: load, split the audio, shrink, save, export, evaluate, report."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError
from transformers import PreTrainedModel

from .. import processes
from ..checkpoints.loading import ModelSource, swap_encoder
from ..checkpoints.speech_model import load_model
from ..clock import Clock
from ..data.sources import Data
from ..devices import explain_out_of_memory
from ..errors import NothingCompressed, UserError, first_line
from ..files import read_json, remove
from ..hub_access import reading_as
from ..log import logger
from ..options import require
from ..publish import hub
from ..publish.card import inherited_metadata
from ..report.schema import REPORT_FILE, Report
from ..report.wording import minutes
from . import measuring, to_loss, to_size
from .closing import closing_lines
from .config import CompressionConfig
from .context import Context
from .flags import check_flags
from .forecast import announce
from .loading import identity, load
from .report import finish
from .stages.stage import Job
from .targets import Target, plan, targets_of


@dataclass
class CompressionResult:
    """A finished run: its folder, report and model. Printing it gives the speed, size and verdict.

    Attributes:
    output_dir: The finished checkpoint.
    report: The contents of its `compression_report.json`.
    url: Where it was pushed, if it was.
    """

    output_dir: Path
    report: Report
    url: str | None = None
    _wrapper: torch.nn.Module | None = field(default=None, repr=False, compare=False)

    def __str__(self) -> str:
        """The lines that a command ends with."""
        return "\n".join(closing_lines(self.report, self.output_dir, self.url))

    @property
    def model(self) -> PreTrainedModel:
        """The checkpoint, loaded anew from disk, with its task head if it has one.

        For a teacher in memory with a head or a `forward` of its own, a copy of that model with the student in it.
        """
        if self._wrapper is not None:
            return swap_encoder(self._wrapper, self.output_dir)
        return load_model(self.output_dir).whole()


def compress(teacher: CompressionConfig | ModelSource | None = None, data: Data | None = None, **flags: Any) -> Any:
    """Compress a teacher on some audio. Call it again with the same arguments to resume.

    Args:
        teacher, data, **flags: The fields of `CompressionConfig` and of `DistillPruneArguments`; or a config alone.

    Returns:
        A `CompressionResult`; for a list of budgets, a list of them.

    Raises:
        UserError: For bad input, before any long work where that is possible; and if no student is within a budget
            in quality.
    """
    if isinstance(teacher, CompressionConfig):
        require(data is None and not flags, "Give a CompressionConfig or keywords, not both.")
        config = teacher
    else:
        config = CompressionConfig.from_keywords(teacher=teacher, data=data, **flags)
    results = run(config, time.monotonic())
    flag = config.budget()[0]
    return results if flag and isinstance(getattr(config, flag), list | tuple) else results[0]


def run(config: CompressionConfig, began: float) -> list[CompressionResult]:
    """A checkpoint for each value of the budget. `began` is when the command started, on the monotonic clock."""
    check_flags(config)
    targets = targets_of(config)
    with reading_as(config.hub_token), torch.inference_mode(False), torch.enable_grad(), explaining_faults(config):
        context = load(config, targets, began)
        for target in targets:
            plan(context, target)
        _require_enough_time(context, targets)
        for target in targets:
            processes.on_main(require_pushable, context, target)
        settings, equivalents = identity(context, targets[0].recipe)
        whole_clock = context.clock
        failures = []
        for target in targets:
            with target.folder.opened({**settings, **target.options}, equivalents):
                if target.folder.is_finished:
                    logger.info("%s is already finished, with these settings.", target.folder.output_dir)
                    continue
                context.folder = target.folder
                context.clock = _clock_for(target, whole_clock, len(targets))
                try:
                    _make_checkpoint(context, target)
                except NothingCompressed as failure:  # a looser budget of the same command may still be met
                    failures.append(failure)
        if failures:
            raise failures[0]
        if processes.is_main():
            remove(context.first_folder.candidates)
        return [result_of(context, target) for target in targets]


def _require_enough_time(context: Context, targets: Sequence[Target]) -> None:
    """Refuse a limit that loading and closing alone would pass. A run that has begun is finished, however late."""
    if not context.clock.is_limited or any(target.folder.stored_state() for target in targets):
        return
    needed = processes.largest(context.clock.used() + len(targets) * context.closing_seconds(is_evaluated=False))[0]
    require(
        needed <= context.clock.limit,
        f"--max_minutes {context.config.max_minutes:g} is too short. Loading, saving and evaluating alone take about "
        f"{minutes(math.ceil(1.2 * needed / 60))} here.",
    )


def _clock_for(target: Target, whole: Clock, targets: int) -> Clock:
    """The target's part of the time that is left. Targets share it equally, unless one supernet serves them all."""
    sharing = 1 if any(job.stage.keeps_input for job in target.jobs) else targets - target.position
    loading = whole.used() if target.position == 0 else 0.0
    limit = processes.smallest(max(whole.left() + loading, 0.1) / sharing)
    return Clock(limit, loading + target.folder.state["seconds"])


def _make_checkpoint(context: Context, target: Target) -> None:
    context.speech.corpus.on_skip = target.folder.note_skipped
    with explain_out_of_memory(context.settings.base.seconds_per_batch):
        if context.config.teacher is not None:
            processes.on_main(measuring.evaluator_of, context, context.start)
            context.pass_seconds, context.pace = processes.largest(context.pass_seconds, context.pace)
        target.jobs = _without_useless_training(context, target.jobs)
        announce(context, target)
        if context.searches:
            result = to_loss.shrink(context, target, trains=any(job.steps for job in target.jobs))
        else:
            result = to_size.shrink(context, target)
        processes.on_main(finish, context, target, result)


def _without_useless_training(context: Context, jobs: Sequence[Job]) -> list[Job]:
    """The jobs, with no steps for a training that may be left out and that this device is too slow for."""
    useless = [job for job in jobs if job.steps and job.stage.training and not job.stage.training.pays(job, context)]
    if useless:
        logger.info("This device is too slow for training to add much, so there is none. --max_steps asks for some.")
    return [replace(job, steps=0) if job in useless else job for job in jobs]


def require_pushable(context: Context, target: Target) -> None:
    """Check, before the work, that the Hub will take the result."""
    if target.repository:
        hub.require_access(target.repository, context.config.hub_private_repo, context.config.hub_token)
        hub.require_valid_metadata(inherited_metadata(context.original.name), context.config.hub_token)


def result_of(context: Context, target: Target) -> CompressionResult:
    """The finished checkpoint, pushed if that was asked for."""
    config = context.config
    folder = target.folder.output_dir
    result = CompressionResult(folder, read_json(folder / REPORT_FILE))
    if context.teacher.wrapper is not None and all(job.stage.keeps_interface for job in target.jobs):
        result._wrapper = context.teacher.wrapper.model
    if target.repository and processes.is_main():
        result.url = hub.push(folder, target.repository, config.hub_private_repo, config.hub_token)
    return result


@contextmanager
def explaining_faults(config: CompressionConfig) -> Iterator[None]:
    try:
        yield
    except (OSError, SafetensorError) as error:
        raise UserError(
            f"Reading or writing failed in the run for {config.output_dir}: {first_line(error)}. If the disk is full, "
            "free some space. The last good state is kept, and the same command goes on from it."
        ) from None
