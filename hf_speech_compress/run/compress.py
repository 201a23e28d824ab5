"""`compress`: a teacher, audio and a budget in; a checkpoint out."""

from __future__ import annotations

import hashlib
import math
import os
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError
from transformers import set_seed

from ..checkpoints.families import compact_class
from ..checkpoints.speech_model import SpeechModel, load_model
from ..data.batches import Batches, cut_windows, hold_out
from ..data.corpus import Corpus, open_corpora
from ..data.sources import DataOptions, as_sources, is_hub_id
from ..devices import explain_out_of_memory
from ..errors import UserError, first_line
from ..evaluation.summary import REPORT_FILE
from ..files import read_json
from ..modeling.compact_backbone import CompactBackbone
from ..modeling.configuration_compact import CompactConfig
from ..options import require
from ..pruning.budget import Budget
from ..publish import hub
from ..recipes.schema import Recipe, load_recipe
from ..training import ranks
from ..training.progress import logger
from .finish import finish
from .jobs import plan_jobs
from .run_folder import RunFolder, foreign_files
from .runner import run_jobs
from .settings import Settings, check_flags
from .stages import CALIBRATION_BATCH_SECONDS, Bench
from .timing import TimePlan

Amounts = float | str | Sequence[float | str] | None
Request = tuple[str, Any] | None  # a budget's flag and one of its values


@dataclass
class CompressionResult:
    """Attributes:
    output_dir: The finished checkpoint.
    report: The contents of its `compression_report.json`.
    url: Where it was pushed, if it was.
    """

    output_dir: Path
    report: dict[str, Any]
    url: str | None = None

    @property
    def model(self) -> CompactBackbone:
        """The checkpoint, loaded anew from disk, with its task head if it has one."""
        return load_model(self.output_dir).whole()


def compress(
    teacher: str | os.PathLike[str] | CompactBackbone | None = None,
    data: Any = None,
    *,
    output_dir: str | os.PathLike[str],
    recipe: str | os.PathLike[str] | Mapping[str, Any] = "fast",
    sparsity: Amounts = None,
    params: Amounts = None,
    macs: Amounts = None,
    speedup: Amounts = None,
    max_steps: int | None = None,
    max_minutes: float | None = None,
    eval_data: Any = None,
    precision: str | None = None,
    push_to_hub: bool = False,
    hub_model_id: str | None = None,
    hub_private_repo: bool | None = None,
    hub_token: str | None = None,
    _began: float | None = None,
    **options: Any,
) -> Any:
    """Compress `teacher` on `data`. Call it again with the same arguments to resume.

    Args:
        teacher: A Hub id, a folder or a model. Only pre-training recipes do without.
        data, eval_data: A path, Hub id, dataset or list of arrays, or a list of those. Without `eval_data`,
            up to two minutes of `data` are held out for the measurements.
        recipe: A packaged recipe's name, a YAML file, or the same as a mapping.
        sparsity, params, macs, speedup: One budget at most; default: the recipe's. Several values give a
            checkpoint each, in subfolders such as `sparsity-0.5`.
        max_steps: Training steps over all stages, for each checkpoint.
        max_minutes: From this call to the last saved checkpoint.
        precision: "fp32", "bf16" or "fp16". Default: the fastest that the device has.
        **options: Fields of `DistillPruneArguments`, such as `seconds_per_batch` and `learning_rate`; and for
            datasets `dataset_config`, `dataset_split`, `eval_split`, `audio_column`, `streaming`, `streaming_hours`.

    Returns:
        A `CompressionResult`; for several budgets, a list of them.

    Raises:
        UserError: For bad input, before any long work where that is possible.
    """
    began = time.monotonic() if _began is None else _began
    data_options, eval_split = DataOptions.take_from(options), options.pop("eval_split", None)
    check_flags(options, (*compress.__annotations__, *vars(data_options), "eval_split"))
    require(data is not None, "Give some audio with --data.")
    require(max_steps is None or max_steps >= 0, f"--max_steps: expected 0 or more, found {max_steps}.")
    require(max_minutes is None or 0 < max_minutes < math.inf, f"--max_minutes: expected above 0, found {max_minutes}.")
    method = load_recipe(recipe)
    requests, several = _requests(method, sparsity=sparsity, params=params, macs=macs, speedup=speedup)
    root = Path(output_dir).expanduser()
    folders = _folders(root, requests)
    repositories = _repositories(hub_model_id, folders) if push_to_hub else []

    original = _load_teacher(teacher, method)
    settings = Settings(options, precision, method, original.encoder.config)
    with _explaining_faults(root, settings):
        original.to(settings.base.device)
        budgets = [_budget(request, original.encoder, settings.precision) for request in requests]
        plans = [plan_jobs(method, original.encoder.config, budget, max_steps) for budget in budgets]
        for repository in repositories if ranks.is_main() else ():
            hub.require_access(repository, hub_private_repo, hub_token)
        with ranks.main_first():  # the others then find the index in the cache
            corpora = open_corpora(data, eval_data, data_options, eval_split)
        bench, held_out = _set_up(*corpora, original, settings)
        flags = {"max_steps": max_steps, "max_minutes": max_minutes, **settings.that_shape_the_result()}
        identity = {
            "teacher": teacher is not None and _fingerprint(original),
            "data": bench.corpus.fingerprint,
            "eval_data": bench.held_out.reader.corpus.fingerprint,
            "recipe": method.to_dict(),
            "precision": precision,
        }
        facts = {"has_teacher": teacher is not None, "held_out": held_out}
        facts["datasets"] = [source for source in as_sources(data) if is_hub_id(source)]
        results = []
        for done, (request, budget, jobs, folder) in enumerate(zip(requests, budgets, plans, folders)):
            chosen = {name: value for name, value in [*filter(None, [request]), *flags.items()] if value is not None}
            with folder.opened({**identity, **chosen}):
                if folder.is_finished:
                    logger.info("%s is already finished, with these settings.", folder.output_dir)
                else:
                    start = time.monotonic() if done else began
                    minutes = max_minutes and (max_minutes - (start - began) / 60) / (len(requests) - done)
                    bench.time = TimePlan(start, minutes, original.encoder)
                    bench.corpus.on_skip = folder.note_skipped
                    run_jobs(bench, jobs, folder, by_clock_alone=max_steps is None and max_minutes is not None)
                    if ranks.is_main():
                        finish(bench, folder, budget, {**facts, "options": chosen})
                    ranks.barrier()
            results.append(CompressionResult(folder.output_dir, read_json(folder.output_dir / REPORT_FILE)))
    for result, repository in zip(results, repositories if ranks.is_main() else ()):
        result.url = hub.push(result.output_dir, repository, hub_private_repo, hub_token)
    return results if several else results[0]


def _requests(recipe: Recipe, **budgets: Amounts) -> tuple[list[Request], bool]:
    given = {name: value for name, value in budgets.items() if value is not None}
    require(len(given) <= 1, f"Give one budget, not {' and '.join(f'--{name}' for name in given)}.")
    if not given:
        return [None if recipe.sparsity is None else ("sparsity", recipe.sparsity)], False
    ((name, value),) = given.items()
    several = isinstance(value, list | tuple)
    values: Any = value if several else [value]
    require(bool(values), f"--{name} needs a value.")
    if name in ("sparsity", "speedup"):
        try:
            values = [float(each) for each in values]
        except ValueError:
            raise UserError(
                f"--{name}: expected a number such as {0.75 if name == 'sparsity' else 4}, found {value!r}."
            ) from None
    return [(name, each) for each in dict.fromkeys(values)], several


def _budget(request: Request, teacher: CompactBackbone, precision: str) -> Budget | None:
    if request is None:
        return None
    name, value = request
    if name == "speedup":
        return Budget.from_speedup(teacher, value, precision)
    return {"sparsity": Budget.from_sparsity, "params": Budget.from_params, "macs": Budget.from_macs}[name](
        teacher.config, value
    )


def _folders(root: Path, requests: list[Request]) -> list[RunFolder]:
    names = [f"{name}-{value}".removesuffix(".0") for name, value in filter(None, requests)]
    if len(requests) > 1 and (files := [n for n in foreign_files(root, set()) if not (root / n / "run").is_dir()]):
        require(
            set(files) <= set(names),
            f"{root} already holds other files, such as {files[0]}. Choose another --output_dir.",
        )
    folders = [RunFolder(root / name) for name in names] if len(requests) > 1 else [RunFolder(root)]
    for folder in folders:
        folder.require_usable()
    return folders


def _repositories(hub_model_id: str | None, folders: list[RunFolder]) -> list[str]:
    require(bool(hub_model_id), "--push_to_hub needs --hub_model_id, such as your-name/small-hubert.")
    return (
        [f"{hub_model_id}-{folder.output_dir.name}" for folder in folders] if len(folders) > 1 else [f"{hub_model_id}"]
    )


def _load_teacher(teacher: CompactConfig, recipe: Recipe) -> SpeechModel:
    if teacher is not None:
        return load_model(teacher)
    require(not recipe.needs_teacher, f"The recipe {recipe.name} needs --teacher.")
    set_seed(0)
    model_class = compact_class("Hubert")
    return SpeechModel(model_class(model_class.config_class()).eval())  # only its shape, HuBERT Base, is used


def _fingerprint(model: SpeechModel) -> str:
    digest = hashlib.sha256()
    for name, tensor in sorted({**model.encoder.state_dict(), **(model.head.weights() if model.head else {})}.items()):
        digest.update(name.encode())
        digest.update(tensor.cpu().contiguous().flatten().view(torch.uint8).numpy().data)
    return digest.hexdigest()[:32]


def _set_up(corpus: Corpus, other: Corpus | None, teacher: SpeechModel, settings: Settings) -> tuple[Bench, str]:
    """The bench, and in words what its held-out audio is."""
    args = settings.base
    clip = min(args.max_clip_seconds, args.seconds_per_batch)
    windows = cut_windows(corpus.lengths, clip)
    windows, held = hold_out(windows) if other is None else (windows, cut_windows(other.lengths, clip))
    words = "the evaluation data" if other else "training audio" if held is windows else "held-out audio"
    held_out = Batches(other or corpus, held, min(args.seconds_per_batch, CALIBRATION_BATCH_SECONDS), teacher.normalize)
    skipped = list(corpus.skipped())
    logger.info(
        "Data: %.2f hours in %d entries%s.",
        corpus.seconds / 3600,
        len(corpus) - len(skipped),
        f"; {len(skipped)} skipped, such as {skipped[0][0]} ({skipped[0][1]})" if skipped else "",
    )
    logger.info(
        f"A step: {args.seconds_per_batch:.4g} s of audio x {args.gradient_accumulation_steps} passes x "
        f"{args.world_size} devices ({args.device.type}, {settings.precision})."
    )
    unbounded = TimePlan(time.monotonic(), None, teacher.encoder)
    return Bench(teacher, teacher, teacher, corpus, windows, held_out, settings, unbounded), words


@contextmanager
def _explaining_faults(folder: Path, settings: Settings) -> Iterator[None]:
    try:
        with explain_out_of_memory(settings.base.seconds_per_batch):
            yield
    except (OSError, SafetensorError) as error:
        raise UserError(
            f"Reading or writing failed in the run for {folder}: {first_line(error)}. If the disk is full, free some "
            "space. The last good state is kept, and the same command goes on from it."
        ) from None
