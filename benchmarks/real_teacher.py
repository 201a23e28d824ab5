"""A quick loop on a real recogniser: word errors of one-shot students, with one part of the method left out at a time.

The teacher is measured once, and the cases that allow it share that. All keep the whole method's shape and its fitted
front end, unless that is the part left out. Text is read only to score.
"""

import argparse
import math
import time
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import soxr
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
from hf_speech_compress.numerics import output_error, ridge
from hf_speech_compress.pruning.budget.cost import Cost
from hf_speech_compress.pruning.groups import KINDS
from hf_speech_compress.pruning.methods.one_shot import builder, statistics
from hf_speech_compress.pruning.methods.one_shot.pruner import OneShotPruner
from hf_speech_compress.pruning.methods.one_shot.search import ShapeSearch
from hf_speech_compress.pruning.pruner import Calibration
from hf_speech_compress.pruning.refit import stream
from hf_speech_compress.pruning.reshape.shape import SearchSpace
from hf_speech_compress.report.schema import AXES

from .common import noise, print_hardware, print_table

AUGMENT, CLIP_SECONDS, BATCH_SECONDS = 0.4, 10, 16
# Parts that no user should turn off have no option, so they are patched out.
PATCHES = {
    "no_refit": patch.multiple(ridge, MANY_INPUTS=0, MIN_ROWS_PER_INPUT=math.inf),
    "refit_readers": patch.object(stream.Refit, "_is_reshaped", True),
    "no_gauss_newton": patch.object(stream, "GAUSS_NEWTON_BELOW", 0),
    "no_unit_harm": patch.object(builder, "UNIT_HARM", 1.0),
    "no_shortcuts": patch.object(Cost, "shortcuts", lambda cost, sizes: 0 * sizes),
    "frame_by_frame": patch.object(output_error, "_blank", lambda head: None),
    "no_evening": patch.object(statistics, "Curvature", lambda evened=False: output_error.Curvature()),
}
OWN_STATISTICS = ("no_head", "no_augment", "short_clips", "frame_by_frame", "no_evening")
CASES = tuple(dict.fromkeys(("whole", "front_end_alone", *(f"no_{axis}" for axis in AXES), *PATCHES, *OWN_STATISTICS)))


def measure(teacher: SpeechModel, corpus: Corpus, seconds: float, case: str = "whole") -> ShapeSearch:
    windows, speakers = cut_windows(corpus.lengths, 4 if case == "short_clips" else CLIP_SECONDS), Speakers.of(corpus)

    def audio(wanted: float):
        chosen, augment = spread(windows, speakers, wanted * SAMPLING_RATE, 0), AUGMENT * (case != "no_augment")
        batches = Batches(corpus, chosen, BATCH_SECONDS, teacher.normalize, augment=augment)
        return batches.sample(wanted, teacher.encoder.device)

    pruner = OneShotPruner(calibration_seconds=seconds, at_head=case != "no_head")
    units = KINDS if case == "whole" else ("heads", "ffn")  # the other cases borrow a front end
    return pruner.prepare(teacher.encoder, teacher.head, Calibration(audio), SearchSpace(AXES, units))


def student_of(whole: ShapeSearch, budget: Budget, case: str = "whole", own: ShapeSearch | None = None):
    """`own` has the case's statistics, if they are not the whole method's."""
    shape, search = whole.choose(budget, conservative=True)[0], own or whole
    if case.removeprefix("no_") in AXES:
        shape = replace(shape, **{case.removeprefix("no_"): None})
    maker = whole.front_end(shape)[0]
    if case == "front_end_alone":
        return maker.base
    if own is not None and shape.front_end is not None:
        maker = own.builder.with_front_end(maker.base)
    if case == "whole":
        print(shape, flush=True)
    allocation = maker.allocation(shape, budget)
    return maker.build(shape, allocation, whole.channels_for(shape), search.trace, search.gauss_newton_steps).student


def judge_on(teacher: SpeechModel, seconds: float, data: str) -> Judge:
    corpus = Corpus(data)
    clips = HeldOut.of(corpus, whole_clips(corpus.lengths), Speakers.of(corpus), True)
    return Judge(InPyTorch(teacher), clips.first(seconds))


def _at_10_db(audio: torch.Tensor, added: torch.Tensor) -> torch.Tensor:
    return audio + added * audio.norm() / added.norm() / 10**0.5


def noisy(audio: torch.Tensor) -> torch.Tensor:
    return _at_10_db(audio, noise(1, audio.shape[1] / 16_000))


def in_babble(audio: torch.Tensor, speech: torch.Tensor, voices: int = 6) -> torch.Tensor:
    """`audio` (1, samples) over several stretches of a longer `speech` (1, more)."""
    length = audio.shape[1]
    starts = torch.randint(speech.shape[1] - length + 1, (voices,), generator=torch.Generator().manual_seed(length))
    return _at_10_db(audio, sum(speech[:, start : start + length] for start in starts))


def narrow_band(audio: torch.Tensor) -> torch.Tensor:
    return torch.from_numpy(soxr.resample(soxr.resample(audio[0].numpy(), 16_000, 8000), 8000, 16_000))[None]


def harder_judges(judge: Judge) -> dict[str, Judge]:
    """On the same clips. Calibration hears noise and narrow bands too, but no babble."""
    clips = judge.clips
    others = torch.cat([clip.audio for clip in clips], 1)
    changes = {"white noise": noisy, "babble": partial(in_babble, speech=others), "8 kHz": narrow_band}
    return {
        name: Judge(judge.teacher, [clip._replace(audio=change(clip.audio)) for clip in clips])
        for name, change in changes.items()
    }


class Scorer:
    """Points lost, words that differ from the teacher's, and KL. On minutes of audio, the last is the least noisy."""

    def __init__(self, judge: Judge) -> None:
        self.judge = judge
        self.logits, judge.teachers = self._run(judge.teacher)

    def _run(self, subject: InPyTorch) -> tuple[list[torch.Tensor], list[str]]:
        logits = [subject.head_outputs(clip.audio) for clip in self.judge.clips]
        return logits, [self.judge.measure.decide(own[0]) for own in logits]

    def __call__(self, student: SpeechModel) -> list[str]:
        judge, (logits, decisions) = self.judge, self._run(InPyTorch(student))
        differing = judge.measure.disagreement(decisions, judge.teachers)(np.ones(len(decisions)))
        errors = [float(output_error.head_error(judge.teacher.head, *pair)) for pair in zip(logits, self.logits)]
        divergence = np.average(errors, weights=[own.shape[1] for own in logits])
        return [f"{judge.bootstrap(decisions).estimate:.1f}", f"{differing:.1f}", f"{1e3 * divergence:.1f}"]


class Ablation:
    def __init__(self, teacher: SpeechModel, corpus: Corpus, seconds: float) -> None:
        self.teacher, self.corpus, self.seconds, self._whole = teacher, corpus, seconds, None

    def student(self, case: str, macs: str) -> SpeechModel:
        if case not in CASES:
            return load_model(case).to(self.teacher.encoder.device)
        self._whole = self._whole or measure(self.teacher, self.corpus, self.seconds)
        with PATCHES.get(case, nullcontext()):
            own = measure(self.teacher, self.corpus, self.seconds, case) if case in OWN_STATISTICS else None
            budget = Budget.from_macs(self.teacher.encoder.config, macs)
            return replace(self.teacher, encoder=student_of(self._whole, budget, case, own))


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="+", help=f"of {', '.join(CASES)}; or folders of finished students")
    parser.add_argument("--teacher", default="facebook/wav2vec2-base-960h")
    parser.add_argument("--data", nargs="+", required=True)
    parser.add_argument(
        "--eval_data", nargs="+", required=True, help="with text, of speakers that the teacher never heard"
    )
    parser.add_argument("--macs", default="3.5G")
    parser.add_argument("--seconds", type=float, default=300, help="of calibration audio")
    parser.add_argument("--eval_seconds", type=float, default=300, help="of each evaluation set")
    parser.add_argument("--harder", action="store_true", help="also score the first set in noise and at 8 kHz")
    args = parser.parse_args()
    if unknown := [case for case in args.cases if case not in CASES and not Path(case).is_dir()]:
        parser.error(f"{unknown[0]} is neither a case nor a folder")
    print_hardware()
    teacher = load_model(args.teacher).to(pick_device())
    ablation, rows = Ablation(teacher, Corpus(args.data), args.seconds), []
    judges = [(Path(data).stem, judge_on(teacher, args.eval_seconds, data)) for data in args.eval_data]
    if args.harder:
        judges += harder_judges(judges[0][1]).items()
    scorers = [Scorer(judge) for _, judge in judges]
    for case in args.cases:
        began, student = time.monotonic(), ablation.student(case, args.macs)
        rows.append([case, f"{(time.monotonic() - began) / 60:.1f}"])
        rows[-1] += [figure for scorer in scorers for figure in scorer(student)]
        print(*rows[-1], sep=" | ", flush=True)
    figures = [f"{data}: {name}" for data, _ in judges for name in ("lost", "differ", "1000 KL")]
    print_table(["Case", "Minutes", *figures], rows)


if __name__ == "__main__":
    main()
