"""What the quality benchmarks share: their flags, and scores from the probes of `evaluate`."""

import argparse
import json
from collections.abc import Callable, Sequence
from functools import cache, partial
from multiprocessing import get_context
from pathlib import Path

import torch

from hf_speech_compress import demo
from hf_speech_compress.checkpoints.speech_model import load_model
from hf_speech_compress.data.corpus import Corpus
from hf_speech_compress.devices import Timing, pick_device
from hf_speech_compress.evaluation.profile import time_models
from hf_speech_compress.evaluation.suite import Suite

from .phones import labelled


def quality_parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", type=Path, required=True, help="a LibriSpeech folder, or a manifest with phones")
    parser.add_argument("--eval_data", type=Path, required=True, help="the same, with other speakers")
    parser.add_argument("--teacher", default=str(demo.TEACHER), help="a Hub id or a folder (default: the demo's)")
    parser.add_argument("--probe_hours", type=float, default=0.2, help="audio on each side of the probes")
    parser.add_argument("--workers", type=int, default=2, help="runs at a time; they share the cores equally")
    parser.add_argument("--work_dir", type=Path, default=Path("runs"), help="finished runs in it are not repeated")
    return parser


@cache
def _suite(fit: Path, test: Path, hours: float) -> Suite:
    return Suite(Corpus(fit), Corpus(test), ["phone_frames", "speaker_id"], max_hours=hours)


def manifests(args: argparse.Namespace) -> list[Path]:
    sources = {"fit.jsonl": args.data, "test.jsonl": args.eval_data}
    return [labelled(source, args.work_dir / name, args.probe_hours) for name, source in sources.items()]


def score(args: argparse.Namespace, checkpoint: str | Path, name: str) -> dict[str, float]:
    """Phone accuracy on the other speakers' frames, and accuracy at telling the training speakers apart."""
    record = args.work_dir / f"{name}.json"
    if not record.exists():
        scores = _suite(*manifests(args), args.probe_hours).probe(load_model(checkpoint).to(pick_device()))
        record.write_text(json.dumps({"phone": scores["phone_accuracy"], "speaker": scores.get("speaker_accuracy")}))
    return json.loads(record.read_text())


def _with_threads(threads: int, run: Callable[[object], object], case: object) -> object:
    torch.set_num_threads(threads)
    return run(case)


def in_workers(args: argparse.Namespace, run: Callable[..., object], cases: Sequence[object]) -> list:
    args.work_dir.mkdir(parents=True, exist_ok=True)
    manifests(args)
    threads = max(1, torch.get_num_threads() // args.workers)
    with get_context("spawn").Pool(args.workers) as pool:
        return pool.map(partial(_with_threads, threads, partial(run, args)), cases, chunksize=1)


def speeds(teacher: str, folders: Sequence[Path]) -> list[float]:
    """Each against the stock teacher, in turn, on 10 s of audio on the CPU."""
    first, *others = time_models(list(map(load_model, [teacher, *folders])), Timing(torch.device("cpu")))
    return [first / seconds for seconds in others]
