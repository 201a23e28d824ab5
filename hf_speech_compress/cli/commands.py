"""One function a command. Each takes the parsed flags, calls the library and prints."""

from __future__ import annotations

import json
import shlex
import sys
from collections.abc import Mapping, Sequence
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

from ..files import atomic
from ..options import require
from . import tables

JUDGED_SECONDS = 160.0
REPEATED_FLAGS = (
    *("teacher", "data", "eval_data", "dataset_config", "dataset_split", "eval_split", "audio_column", "streaming"),
    *("target_lang", "processor"),
    *("streaming_hours", "layers", "keep", "stock", "runtime", "int8", "device", "timing_device", "timing_threads"),
)


def run_compress(**options: Any) -> None:
    from .. import processes
    from ..run.compress import compress

    try:
        results = compress(**options)
        if processes.is_main():
            for result in results if isinstance(results, list) else [results]:
                tables.print_result(result, _without_budget(options))
    finally:
        processes.leave()


def _without_budget(options: Mapping[str, object]) -> str:
    """The command again, with the flags that say what to compress, and on what."""
    words = ["hf-speech-compress", "compress"]
    for name in REPEATED_FLAGS:
        if value := options.get(name):
            words += [f"--{name}", *map(str, value if isinstance(value, list) else [] if value is True else [value])]
    return shlex.join(words)


def run_demo(output_dir: str = "demo-student") -> None:
    from ..demo import DESCRIPTION, compress_demo

    print(DESCRIPTION, file=sys.stderr)
    tables.print_result(compress_demo(output_dir))
    print(f"Load it with: AutoModel.from_pretrained({output_dir!r}, trust_remote_code=True)")


def run_recipes(name: str | None) -> None:
    from ..recipes.catalog import find_recipe, packaged, read_recipe

    if name is not None:
        print(find_recipe(name).read_text(encoding="utf-8", errors="replace"), end="")
        return
    tables.print_table(["Recipe", "What it does"], [(n, read_recipe(n)[0]["description"]) for n in packaged()], False)
    print("To edit one: hf-speech-compress recipes NAME > my.yaml, then compress --recipe my.yaml")


def run_profile(
    models: list[str],
    device: str | None = None,
    precision: str = "fp32",
    seconds: float = 10.0,
    batch_size: int = 1,
    as_json: bool = False,
) -> None:
    from ..checkpoints.speech_model import load_model
    from ..devices import pick_device
    from ..evaluation.profile import profile_models

    with redirect_stdout(sys.stderr):
        results = profile_models(list(map(load_model, models)), pick_device(device), precision, seconds, batch_size)
    if as_json:
        print(json.dumps(results, indent=2))
    else:
        tables.print_profiles(results)


def run_evaluate(
    models: list[str],
    data: list[str],
    eval_data: list[str] | None = None,
    eval_split: str | None = None,
    teacher: str | None = None,
    device: str | None = None,
    report: Path | None = None,
    update_card: bool = False,
    as_json: bool = False,
    target_lang: str | None = None,
    **options: Any,
) -> None:
    from ..checkpoints.speech_model import load_model
    from ..checkpoints.stored_report import training_curves
    from ..data.corpus import open_corpora
    from ..data.sources import DataOptions
    from ..deploy.exported import Exported, is_export
    from ..devices import describe, pick_device
    from ..evaluation.page import comparison_page, comparison_rows
    from ..evaluation.subjects import InPyTorch, Subject
    from ..evaluation.suite import Suite
    from ..publish.card import add_scores, require_card

    def load(name: str, language: str | None = None) -> Subject:
        return Exported.open(Path(name)) if is_export(name) else InPyTorch(load_model(name, language))

    with redirect_stdout(sys.stderr):
        require(
            report is None or not report.is_dir(), f"--report {report} is a folder; name a file such as report.html."
        )
        if update_card:
            for name in models:
                require_card(name)
        chosen, loaded = pick_device(device), list(map(load, models))
        original = load(teacher, target_lang) if teacher else None
        corpora = open_corpora(data, eval_data, DataOptions.take_from(options), eval_split)
        results = Suite(*corpora, **options).run(models, loaded, original, chosen)
    if as_json:
        print(json.dumps(results, indent=2))
    else:
        tables.print_table(["", *models], comparison_rows(results))
        for note in results[0]["notes"]:
            print(note)
        if results[0]["scores"]:
            print("These are not official SUPERB scores.")
    if report is not None:
        with atomic(report) as scratch:
            scratch.write_text(comparison_page(results, list(map(training_curves, models)), describe(chosen)), "utf-8")
    if not update_card:
        return
    source = (eval_data or data)[0]
    for name, result in zip(models, results):
        add_scores(name, result["scores"], Path(source).name if Path(source).exists() else source)


def run_export(
    model: str,
    output_dir: Path,
    int8: bool = False,
    attention_mask: str = "optional",
    data: list[str] | None = None,
    runtime: str = "onnx",
    layers: Sequence[int] = (),
    target_lang: str | None = None,
) -> None:
    from ..checkpoints.speech_model import load_model
    from ..data.batches import utterances
    from ..data.corpus import Corpus
    from ..demo import SPEECH
    from ..deploy.runtimes import open_runtime

    engine = open_runtime(runtime)
    from ..deploy.export import export_model

    loaded, speech = load_model(model, target_lang), utterances(Corpus(data or SPEECH), JUDGED_SECONDS)
    words = "the given audio" if data else "synthetic speech (give your own with --data)"
    report = export_model(loaded, output_dir, speech, int8, attention_mask, engine, layers, words)
    tables.print_export(report)
    print(f"Saved {output_dir / report['file']}")
    for warning in report["warnings"]:
        print(f"\n{'!' * 80}\nWARNING: {warning}\n{'!' * 80}", file=sys.stderr)


def run_import(file: Path, output_dir: Path) -> None:
    from ..publish.imported import import_checkpoint

    print(*import_checkpoint(file, output_dir).notes, f"Saved in {output_dir}", sep="\n")


def run_push(
    model: Path, hub_model_id: str, hub_private_repo: bool | None = None, hub_token: str | None = None
) -> None:
    from ..publish.hub import push

    print(f"Pushed to {push(model, hub_model_id, hub_private_repo, hub_token)}")
