"""The README's table and picture: word errors against measured speed, for our students and for the usual shortcuts.

Whatever is already in --work_dir is used again; the speeds are always taken anew, in turn.
"""

import argparse
import json
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
import transformers
from matplotlib.figure import Figure

from hf_speech_compress import Budget, compress
from hf_speech_compress.checkpoints.speech_model import SpeechModel, load_model
from hf_speech_compress.data.batches import utterances
from hf_speech_compress.data.corpus import Corpus
from hf_speech_compress.deploy.export import export_model
from hf_speech_compress.deploy.exported import Exported, is_export
from hf_speech_compress.deploy.onnx_runtime import OnnxRuntime
from hf_speech_compress.devices import Timing
from hf_speech_compress.evaluation.quality import Judge
from hf_speech_compress.evaluation.subjects import InPyTorch, Subject
from hf_speech_compress.pruning.groups import KINDS, prunable
from hf_speech_compress.pruning.methods.magnitude import MagnitudePruner
from hf_speech_compress.pruning.pruner import Calibration

from .common import print_hardware, print_table
from .exports import plain_int8
from .librispeech import write_manifests
from .real_teacher import judge_on

TEACHER = "facebook/wav2vec2-base-960h"
BRIEF_SECONDS = 300


class Entry(NamedTuple):
    name: str
    is_ours: bool
    make: Callable[[], Subject]
    in_brief: bool = False  # one that is far behind is judged on a few minutes of clean speech


def entries(teacher: SpeechModel, data: list[Path], clean: Path, folder: Path, minutes: float) -> list[Entry]:
    def student() -> Path:
        if not (folder / "within-1" / "compression_report.json").is_file():
            options = {"max_loss": 1, "runtime": "onnx", "int8": True, "max_minutes": minutes, "eval_data": clean}
            compress(TEACHER, data, output_dir=folder / "within-1", **options)
        return folder / "within-1"

    def in_int8() -> Exported:
        if not is_export(str(folder / "teacher-int8")):
            export_model(teacher, folder / "teacher-int8", utterances(Corpus(data[0]), 160), quantise=True)
        return Exported.open(folder / "teacher-int8")

    def plain() -> Exported:
        file = folder / "int8.onnx" if (folder / "int8.onnx").is_file() else plain_int8(teacher.whole(), folder)
        facts = teacher.encoder.config, teacher.head, teacher.processor_files, teacher.normalize
        return Exported(OnnxRuntime().open(file), ["logits"], False, *facts)

    def by_magnitude() -> InPyTorch:
        model, pruner, unheard = teacher.encoder, MagnitudePruner(), Calibration(lambda seconds: ())
        scores = pruner.score(model, prunable(model.config, KINDS[1:]), unheard)
        return InPyTorch(
            replace(teacher, encoder=pruner.prune(model, scores, Budget.from_macs(model.config, "6.5G"), unheard))
        )

    def shallow() -> InPyTorch:
        model = transformers.AutoModelForCTC.from_pretrained(TEACHER, num_hidden_layers=10)
        return InPyTorch(replace(teacher, encoder=load_model(model).encoder))

    return [
        Entry("Stock PyTorch", False, lambda: InPyTorch(teacher)),
        Entry("Plain ONNX int8", False, plain),
        Entry("Top 2 layers dropped", False, shallow, in_brief=True),
        Entry("Magnitude pruning, 6.5 GMAC", False, by_magnitude, in_brief=True),
        Entry("export --int8", True, in_int8),
        Entry("--max_loss 1, in PyTorch", True, lambda: InPyTorch(load_model(student()))),
        Entry("--max_loss 1, in int8", True, lambda: Exported.open(student() / "export")),
    ]


def plot(points: dict[Entry, tuple[float, float]], file: Path) -> None:
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    for turn, (entry, point) in enumerate(points.items()):
        axes.plot(*point, "o" if entry.is_ours else "s", color="tab:blue" if entry.is_ours else "grey")
        axes.annotate(entry.name, point, (5, 5 if turn % 2 else -11), textcoords="offset points", fontsize=8)
    axes.set(xlabel="measured speed, times stock PyTorch's", ylabel="word errors on unseen speakers, clean (%)")
    axes.set(yscale="log", xlim=(0.8, 1.2 * max(speed for speed, _ in points.values())), ylim=(2, None))
    ticks = [tick for tick in (2, 3, 5, 10, 20, 50, 100) if tick <= axes.get_ylim()[1]]
    axes.set_yticks(ticks, list(map(str, ticks)))
    axes.minorticks_off()
    axes.set_title("wav2vec 2.0 Base on a CPU: ours (blue) and the usual shortcuts (grey)", fontsize=10)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(file, dpi=120)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("--librispeech", type=Path, help="holds train-clean-100, train-clean-5, dev-clean, test-other")
    source.add_argument("--manifests", type=Path, nargs=4, metavar=("VOICES", "TRAIN", "CLEAN", "OTHER"))
    parser.add_argument("--work_dir", type=Path, default=Path("runs"))
    parser.add_argument("--minutes", type=float, default=60, help="for the run with --max_loss")
    parser.add_argument("--only", type=int, nargs="+", help="these rows, counted from 0, and no timing")
    args = parser.parse_args()
    print_hardware()
    args.work_dir.mkdir(parents=True, exist_ok=True)
    *data, clean, other = args.manifests or write_manifests(args.librispeech, args.work_dir).values()
    teacher = load_model(TEACHER)
    chosen = entries(teacher, data, clean, args.work_dir, args.minutes)
    subjects = {entry: entry.make() for row, entry in enumerate(chosen) if args.only is None or row in args.only}
    judge = cache(partial(judge_on, teacher))
    errors = {}
    for entry, subject in subjects.items():
        record = args.work_dir / f"word-errors-{chosen.index(entry)}.json"
        if not record.is_file():
            judges = [judge(BRIEF_SECONDS, clean)] if entry.in_brief else [judge(1e9, clean), judge(1e9, other)]
            record.write_text(json.dumps([word_errors(own, subject) for own in judges]))
        errors[entry.name] = json.loads(record.read_text())
    if args.only is not None:
        return print(errors)
    timing = Timing(torch.device("cpu"))
    times = timing.in_turn({entry: subject.timed_call(timing) for entry, subject in subjects.items()}, 9, 60)
    points = {entry: (times[chosen[0]] / own, errors[entry.name][0]) for entry, own in times.items()}
    rows = [
        [entry.name, f"{speed:.1f}x", *(f"{own:.1f}" for own in errors[entry.name])]
        for entry, (speed, _) in points.items()
    ]
    print_table(["Model", "Speed", "Word errors, clean", "Other"], rows)
    plot(points, args.work_dir / "word-errors.png")


def word_errors(judge: Judge, subject: Subject) -> float:
    return judge.against_labels(judge.decisions(subject))(np.ones(len(judge.references)))


if __name__ == "__main__":
    main()
