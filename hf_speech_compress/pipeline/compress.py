"""`compress`: load, split the audio, shrink, save, export, judge, report."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError
from transformers import PreTrainedModel

from .. import processes
from ..checkpoints.loading import ModelSource, swap_encoder
from ..checkpoints.speech_model import load_model
from ..data.sources import Data
from ..devices import explain_out_of_memory
from ..errors import UserError, first_line
from ..files import read_json, remove
from ..hub_access import reading_as
from ..log import logger
from ..options import require
from ..publish import hub
from ..report.schema import REPORT_FILE, Report
from . import evaluator, to_loss, to_size
from .config import CompressionConfig
from .context import Context
from .flags import check_flags
from .forecast import begin, require_enough_time
from .loading import identity, load
from .report import write_report
from .targets import Target, plan, targets_of


@dataclass
class CompressionResult:
    """Attributes:
    output_dir: The finished checkpoint.
    report: The contents of its `compression_report.json`.
    url: Where it was pushed, if it was.
    """

    output_dir: Path
    report: Report
    url: str | None = None
    _wrapper: torch.nn.Module | None = field(default=None, repr=False, compare=False)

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
        UserError: For bad input, before any long work where that is possible.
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
    with reading_as(config.hub_token), torch.inference_mode(False), torch.enable_grad(), _explaining_faults(config):
        context = load(config, targets, began)
        for target in targets:
            plan(context, target)
        require_enough_time(context, targets)
        for target in targets:
            if target.repository and processes.is_main():
                hub.require_access(target.repository, config.hub_private_repo, config.hub_token)
        settings, equivalents = identity(context, targets[0].recipe)
        for target in targets:
            with target.folder.opened({**settings, **target.options}, equivalents):
                if target.folder.is_finished:
                    logger.info("%s is already finished, with these settings.", target.folder.output_dir)
                else:
                    begin(context, target, len(targets))
                    _make_checkpoint(context, target)
        if processes.is_main():
            remove(context.first_folder.candidates)
        return [_result(context, target) for target in targets]


def _make_checkpoint(context: Context, target: Target) -> None:
    with explain_out_of_memory(context.settings.base.seconds_per_batch):
        shrink = to_loss.shrink if target.flag == "max_loss" else to_size.shrink
        result = shrink(context, target)
        if result is not None:  # on the first process
            faults = target.folder.keep(result.student)
            if context.config.teacher is not None:
                evaluator.export_and_judge(context, result)
            write_report(context, target, result, faults)
    processes.barrier()


def _result(context: Context, target: Target) -> CompressionResult:
    config, folder = context.config, target.folder.output_dir
    result = CompressionResult(folder, read_json(folder / REPORT_FILE))
    if context.teacher.wrapper is not None and all(job.stage.keeps_interface for job in target.jobs):
        result._wrapper = context.teacher.wrapper.model
    if target.repository and processes.is_main():
        result.url = hub.push(folder, target.repository, config.hub_private_repo, config.hub_token)
    return result


@contextmanager
def _explaining_faults(config: CompressionConfig) -> Iterator[None]:
    try:
        yield
    except (OSError, SafetensorError) as error:
        raise UserError(
            f"Reading or writing failed in the run for {config.output_dir}: {first_line(error)}. If the disk is full, "
            "free some space. The last good state is kept, and the same command goes on from it."
        ) from None
