"""`compress`: a teacher, audio and a budget in; a checkpoint out."""

from __future__ import annotations

import os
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
from ..checkpoints.loading import ModelSource, ProcessorSource, swap_encoder
from ..checkpoints.speech_model import load_model
from ..data.sources import Data, DataOptions
from ..devices import explain_out_of_memory
from ..errors import UserError, first_line
from ..files import read_json
from ..hub_access import reading_as
from ..options import require
from ..publish import hub
from ..recipes.schema import load_recipe
from ..report.schema import REPORT_FILE, Report
from .command import Command
from .flags import check_flags
from .plan import plan_runs, set_up
from .request import (
    Amounts,
    RecipeSource,
    Request,
    TimingFlags,
    budget_values,
    checked_constraints,
    make_targets,
    recipe_of_runs,
    streaming_hours,
)
from .speech import open_speech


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
    _surroundings: torch.nn.Module | None = field(default=None, repr=False, compare=False)

    @property
    def model(self) -> PreTrainedModel:
        """The checkpoint, loaded anew from disk, with its task head if it has one.

        For a teacher in memory with a head or a `forward` of its own, a copy of that model with the student in it.
        """
        if self._surroundings is not None:
            return swap_encoder(self._surroundings, self.output_dir)
        return load_model(self.output_dir).whole()


def compress(
    teacher: ModelSource | None = None,
    data: Data | None = None,
    *,
    output_dir: str | os.PathLike[str],
    recipe: RecipeSource = "fast",
    sparsity: Amounts = None,
    params: Amounts = None,
    macs: Amounts = None,
    speedup: Amounts = None,
    max_steps: int | None = None,
    max_minutes: float | None = None,
    eval_data: Data | None = None,
    precision: str | None = None,
    push_to_hub: bool = False,
    hub_model_id: str | None = None,
    hub_private_repo: bool | None = None,
    hub_token: str | None = None,
    keep: str | Sequence[str] | None = None,
    layers: int | Sequence[int] | None = None,
    stock: bool = False,
    student: ModelSource | None = None,
    device: str | torch.device | None = None,
    timing_device: str | torch.device | None = None,
    timing_threads: int | None = None,
    timing_seconds: float | None = None,
    timing_batch_size: int | None = None,
    max_loss: Amounts = None,
    runtime: str | None = None,
    int8: bool = False,
    target_lang: str | None = None,
    processor: ProcessorSource | None = None,
    _began: float | None = None,
    **options: Any,
) -> Any:
    """Compress `teacher` on `data`. Call it again with the same arguments to resume.

    Args:
        teacher: A Hub id, a folder or a model. Only pre-training recipes do without.
        data, eval_data: A path, Hub id, dataset or list of arrays, or a list of those. Without `eval_data`,
            some of the speakers of `data` are held out for the measurements.
        recipe: A packaged recipe's name, a YAML file, or the same as a mapping.
        sparsity, params, macs, speedup: One budget at most; default: the recipe's. Several values give a
            checkpoint each, in subfolders such as `sparsity-0.5`.
        max_loss: In place of those, a budget in quality: the fastest student that loses at most this many points.
        runtime, int8: "onnx" or "openvino" also writes `export/`. Speed and quality then hold for that file.
        target_lang: An MMS teacher's language.
        processor: A folder, Hub id or object with the tokenizer and feature extractor, if the teacher lacks them.
        max_steps: Training steps over all stages, for each checkpoint.
        max_minutes: From this call to the last saved checkpoint.
        precision: "fp32", "bf16" or "fp16". Default: the fastest that the device has.
        keep: Of "front_end", "frame_rate", "width", "positions" and "rank", those that stay as in the teacher.
        layers: The only hidden states that matter. The student ends at the highest.
        stock: Make a student that the stock class loads, with no remote code.
        student: A finished student to start from. Without a budget it keeps its size.
        device: Where to train. Default: the best available.
        timing_device, timing_threads, timing_seconds, timing_batch_size: What `speedup` and the report are timed on.
        **options: Fields of `DistillPruneArguments`, such as `seconds_per_batch` and `learning_rate`; and for
            datasets `dataset_config`, `dataset_split`, `eval_split`, `audio_column`, `streaming`, `streaming_hours`.

    Returns:
        A `CompressionResult`; for a list of budgets, a list of them.

    Raises:
        UserError: For bad input, before any long work where that is possible.
    """
    began = time.monotonic() if _began is None else _began
    has_hours = "streaming_hours" in options
    data_options, eval_split = DataOptions.take_from(options), options.pop("eval_split", None)
    check_flags(options, (*compress.__annotations__, *vars(data_options), "eval_split"))
    if data is None:
        raise UserError("Give some audio with --data.")
    require(
        bool(hub_model_id) or not push_to_hub, "--push_to_hub needs --hub_model_id, such as your-name/small-hubert."
    )
    budgets = {"sparsity": sparsity, "params": params, "macs": macs, "speedup": speedup, "max_loss": max_loss}
    method = load_recipe(recipe)
    flag, values = budget_values(budgets, method.sparsity if student is None else None)
    targets = make_targets(Path(output_dir).expanduser(), flag, values, hub_model_id if push_to_hub else None)
    if data_options.streaming and not has_hours:
        data_options = replace(data_options, streaming_hours=streaming_hours(max_minutes, device, targets))
    request = Request(
        teacher=teacher,
        student=student,
        data=data,
        eval_data=eval_data,
        data_options=data_options,
        eval_split=eval_split,
        recipe=recipe_of_runs(recipe, method, targets),
        targets=targets,
        constraints=checked_constraints(keep, layers, stock),
        timing=TimingFlags(timing_device, timing_threads, timing_seconds, timing_batch_size),
        max_steps=max_steps,
        max_minutes=max_minutes,
        precision=precision,
        device=device,
        flags=options,
        began=began,
        runtime=runtime,
        int8=bool(int8),
        target_lang=target_lang,
        processor=processor,
    )
    with reading_as(hub_token), torch.inference_mode(False), torch.enable_grad():  # whatever mode the caller is in
        results = _fulfil(request, hub.Access(hub_private_repo, hub_token))
    several = any(isinstance(value, list | tuple) for value in budgets.values())
    return results if several else results[0]


def _fulfil(request: Request, access: hub.Access) -> list[CompressionResult]:
    setup = set_up(request)
    repositories = {target.folder.output_dir: target.repository for target in request.targets if target.repository}
    if not processes.is_main():
        repositories = {}
    with _explaining_faults(request.targets[0].folder.output_dir, setup.settings.base.seconds_per_batch):
        runs = plan_runs(setup)
        for repository in repositories.values():
            hub.require_access(repository, *access)
        validates = any(stage.training and stage.training.checks for stage in setup.recipe.stages)
        speech = open_speech(request, setup.settings.base, setup.original.normalize, validates)
        Command(setup, speech).carry_out(runs)
    folders = [target.folder.output_dir for target in request.targets]
    results = [CompressionResult(folder, read_json(folder / REPORT_FILE)) for folder in folders]
    for result in results:
        if setup.teacher.surroundings is not None and all(stage.keeps_interface for stage in setup.recipe.stages):
            result._surroundings = setup.teacher.surroundings.model
        if result.output_dir in repositories:
            result.url = hub.push(result.output_dir, repositories[result.output_dir], *access)
    return results


@contextmanager
def _explaining_faults(folder: Path, seconds_per_batch: float) -> Iterator[None]:
    try:
        with explain_out_of_memory(seconds_per_batch):
            yield
    except (OSError, SafetensorError) as error:
        raise UserError(
            f"Reading or writing failed in the run for {folder}: {first_line(error)}. If the disk is full, free some "
            "space. The last good state is kept, and the same command goes on from it."
        ) from None
