"""One function a command. Each takes the parsed flags, calls the library and prints."""

from __future__ import annotations

import json
import sys
from collections.abc import Sequence
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

from ..files import atomic, require_empty
from ..options import require
from ..pipeline.config import CompressionConfig
from . import tables
from .closing import print_result

EXPORT_SECONDS = 320.0  # of speech: half calibrates int8, and half evaluates it
GATE_CLIP_SECONDS = 10.0


def run_compress(began: float, **flags: Any) -> None:
    config = CompressionConfig.from_keywords(**flags)
    from .. import processes
    from ..pipeline.compress import run

    try:
        results = run(config, began)
        for result in results if processes.is_main() else ():
            print_result(result, config)
    except KeyboardInterrupt as stop:
        words = [str(stop) or "Stopped.", "The same command goes on from the last saved state."]
        if Path(config.output_dir, "config.json").expanduser().is_file():
            words.append(f"The best student so far is in {config.output_dir}, and loads.")
        stop.args = (" ".join(words),)
        raise
    finally:
        processes.leave()


def run_demo(output_dir: str = "demo-student") -> None:
    from ..demo import DESCRIPTION, compress_demo

    print(DESCRIPTION, file=sys.stderr)
    print_result(compress_demo(output_dir))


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
    from ..data.sources import DataOptions, hub_ids
    from ..deploy.exported import Exported, is_export
    from ..devices import describe, pick_device
    from ..evaluation.page import comparison_page, comparison_rows, require_replaceable
    from ..evaluation.subjects import InPyTorch, Subject
    from ..evaluation.suite import Suite
    from ..publish.card import add_scores, require_card
    from ..publish.privacy import is_public_dataset

    def load(name: str, language: str | None = None) -> Subject:
        return Exported.open(Path(name)) if is_export(name) else InPyTorch(load_model(name, language))

    with redirect_stdout(sys.stderr):
        if report is not None:
            require_replaceable(report)
        if update_card:
            for name in models:
                require_card(name)
        chosen = pick_device(device)
        loaded = list(map(load, models))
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
    # A card is published, so it names public data only.
    source = next(filter(is_public_dataset, hub_ids(eval_data or data)), None)
    for name, result in zip(models, results):
        add_scores(name, result["scores"], source or f"private-audio-{(corpora[1] or corpora[0]).signature[:8]}")


def run_export(
    model: str,
    output_dir: Path,
    int8: bool = False,
    attention_mask: str = "optional",
    data: list[str] | None = None,
    runtime: str = "onnx",
    layers: Sequence[int] = (),
    target_lang: str | None = None,
    keep: Sequence[str] = (),
) -> None:
    from ..checkpoints.speech_model import load_model
    from ..data.batches import Batches, cut_windows, utterances
    from ..data.corpus import Corpus
    from ..demo import SPEECH
    from ..deploy.runtimes import open_runtime

    require(
        bool(data) or not int8,
        "--int8 is calibrated on speech. Give a few minutes like those that the model will hear, with --data.",
    )
    engine = open_runtime(runtime)
    from ..deploy import merging
    from ..deploy.export import export_model

    loaded = load_model(model, target_lang)
    require_empty(output_dir)
    corpus = Corpus(data or SPEECH)
    speech = utterances(corpus, EXPORT_SECONDS)
    gate = None
    if int8 and merging.can_merge(loaded, runtime, layers, keep):
        windows = cut_windows(corpus.lengths, GATE_CLIP_SECONDS)
        batches = Batches(corpus, windows, GATE_CLIP_SECONDS, loaded.normalize, augment=merging.GATE_AUGMENT)
        gate = merging.fit_gate(loaded, batches.sample(merging.GATE_SECONDS))
    words = "the given audio" if data else "synthetic speech"
    report = export_model(loaded, output_dir, speech, int8, attention_mask, engine, layers, words, gate, merges=True)
    tables.print_export(report)
    print(f"Saved {output_dir / report['file']}")
    for warning in report["warnings"]:
        print(f"Warning: {warning}", file=sys.stderr)


def run_import(file: Path, output_dir: Path) -> None:
    from ..publish.imported import import_checkpoint

    print(*import_checkpoint(file, output_dir).notes, f"Saved in {output_dir}", sep="\n")


def run_push(
    model: Path, hub_model_id: str, hub_private_repo: bool | None = None, hub_token: str | None = None
) -> None:
    from ..publish.hub import push

    print(f"Pushed to {push(model, hub_model_id, hub_private_repo, hub_token)}")
