"""A quick loop on a real recogniser: word errors of one-shot students, with one part of the method left out at a time.

The teacher is measured once, and the cases that allow it share that. Text is read only to score.
"""

import argparse
import time
from dataclasses import replace
from functools import partial

import torch

from hf_speech_compress import Budget
from hf_speech_compress.checkpoints.speech_model import SpeechModel, load_model
from hf_speech_compress.data.batches import Batches, cut_windows
from hf_speech_compress.data.corpus import Corpus
from hf_speech_compress.data.held_out import HeldOut, whole_clips
from hf_speech_compress.data.speakers import Speakers, spread
from hf_speech_compress.devices import pick_device
from hf_speech_compress.evaluation.quality import Judge
from hf_speech_compress.evaluation.subjects import InPyTorch
from hf_speech_compress.modeling.configuration_compact import SAMPLING_RATE
from hf_speech_compress.pruning.groups import KINDS
from hf_speech_compress.pruning.methods.one_shot.pruner import OneShotPruner
from hf_speech_compress.pruning.methods.one_shot.search import ShapeSearch
from hf_speech_compress.pruning.pruner import Calibration
from hf_speech_compress.pruning.reshape.shape import AXES, SearchSpace

from .common import print_hardware, print_table

AUGMENT, CLIP_SECONDS, BATCH_SECONDS = 0.4, 10, 16
SHARED = ("whole", "front_end_alone", *(f"no_{axis}" for axis in AXES))
OWN_STATISTICS = ("no_head", "no_augment", "short_clips")


def measure(teacher: SpeechModel, corpus: Corpus, seconds: float, case: str) -> ShapeSearch:
    windows, speakers = cut_windows(corpus.lengths, 4 if case == "short_clips" else CLIP_SECONDS), Speakers.of(corpus)

    def audio(wanted: float):
        chosen, augment = spread(windows, speakers, wanted * SAMPLING_RATE, 0), AUGMENT * (case != "no_augment")
        batches = Batches(corpus, chosen, BATCH_SECONDS, teacher.normalize, augment=augment)
        return batches.sample(wanted, teacher.encoder.device)

    pruner = OneShotPruner(calibration_seconds=seconds, at_head=case != "no_head")
    return pruner.prepare(teacher.encoder, teacher.head, Calibration(audio), SearchSpace(AXES, KINDS))


def student_of(search: ShapeSearch, budget: Budget, case: str) -> torch.nn.Module:
    shape = search.choose(budget, wary=True)[0]
    if case == "front_end_alone":
        return search.front_end(shape)[0].base
    if case.removeprefix("no_") in AXES:
        shape = replace(shape, **{case.removeprefix("no_"): None})
    print(f"{case}: {shape}, predicted error {search.predicted_error(shape, budget):.4f}", flush=True)
    return search.build(shape, budget, search.trace, search.gauss_newton_steps).student


def judge_on(teacher: SpeechModel, seconds: float, data: str) -> Judge:
    corpus = Corpus(data)
    clips = HeldOut.of(corpus, whole_clips(corpus.lengths), Speakers.of(corpus), True)
    return Judge(InPyTorch(teacher), clips.first(seconds))


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="+", choices=(*SHARED, *OWN_STATISTICS))
    parser.add_argument("--teacher", default="facebook/wav2vec2-base-960h")
    parser.add_argument("--data", nargs="+", required=True)
    parser.add_argument(
        "--eval_data", nargs="+", required=True, help="with text, of speakers that the teacher never heard"
    )
    parser.add_argument("--macs", default="3.5G")
    parser.add_argument("--seconds", type=float, default=600, help="of calibration audio")
    parser.add_argument("--eval_seconds", type=float, default=400, help="of each evaluation set")
    args = parser.parse_args()
    print_hardware()
    teacher, corpus = load_model(args.teacher).to(pick_device()), Corpus(args.data)
    budget = Budget.from_macs(teacher.encoder.config, args.macs)
    judges, rows, shared = list(map(partial(judge_on, teacher, args.eval_seconds), args.eval_data)), [], None
    for case in args.cases:
        began = time.monotonic()
        if case in SHARED:
            search = shared = shared or measure(teacher, corpus, args.seconds, case)
        else:
            search = measure(teacher, corpus, args.seconds, case)
        student = replace(teacher, encoder=student_of(search, budget, case))
        rows.append([case, f"{(time.monotonic() - began) / 60:.1f}"])
        for judge in judges:
            quality = judge.quality(judge.decisions(InPyTorch(student)))
            rows[-1].append("{:.1f} ({:.1f} to {:.1f})".format(quality["loss"], *quality["interval"]))
        print(*rows[-1], sep=" | ", flush=True)
    print_table(["Case", "Minutes", *(f"Points lost on {name}" for name in args.eval_data)], rows)


if __name__ == "__main__":
    main()
