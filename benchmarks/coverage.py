"""Does the proof hold? How often a student chosen on held-out speakers breaks its budget, or leaves its interval.

The true loss is the one on all of --pool. A ladder of one-shot students is built once, from other speakers; each seed
then holds out speakers of the pool as `compress` would, and chooses the smallest student whose bound is within budget.
"""

import argparse
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from hf_speech_compress import Budget, demo
from hf_speech_compress.checkpoints.speech_model import load_model
from hf_speech_compress.data.batches import cut_windows, utterances
from hf_speech_compress.data.corpus import Corpus
from hf_speech_compress.data.held_out import HeldOut, set_aside, whole_clips
from hf_speech_compress.data.speakers import Speakers
from hf_speech_compress.evaluation.quality import Judge
from hf_speech_compress.evaluation.subjects import InPyTorch
from hf_speech_compress.run.speech import TEST_SECONDS, TEST_SHARE

from .common import print_table
from .real_teacher import CLIP_SECONDS, measure, student_of

SPARSITIES, SEEDS, CALIBRATION_SECONDS = (0.5, 0.55, 0.6, 0.65), 20, 200
MARGINS = (-0.05, 0.25)  # budgets, in points from each student's true loss: just below it is the hardest case


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", required=True, help="what the students are built from")
    parser.add_argument("--pool", required=True, help="many other speakers")
    args = parser.parse_args()
    teacher, corpus, pool = load_model(demo.TEACHER), Corpus(args.data), Corpus(args.pool)
    search, speakers = measure(teacher, corpus, CALIBRATION_SECONDS), Speakers.of(pool)
    budgets = [Budget.from_sparsity(teacher.encoder.config, sparsity) for sparsity in SPARSITIES]
    students = [replace(teacher, encoder=student_of(search, budget)) for budget in budgets]
    everyone = HeldOut.of(pool, whole_clips(pool.lengths), speakers, True)
    whole = Judge(InPyTorch(teacher), everyone, partial(utterances, corpus, 80))
    decisions = [whole.decisions(InPyTorch(student)) for student in students]
    true = np.array([whole.loss(own) for own in decisions])
    places = {clip.name: place for place, clip in enumerate(whole.clips)}
    limits = np.add.outer(true[1:], MARGINS).ravel()
    exceeded, covered, chosen = np.zeros((3, len(limits)), int)
    for seed in range(SEEDS):
        held = set_aside(pool, speakers, cut_windows(pool.lengths, CLIP_SECONDS), TEST_SECONDS, TEST_SHARE, seed)[1]
        judge = Judge(whole.teacher, held)
        judge.measure = whole.measure
        rows = [places[clip.name] for clip in judge.clips]
        judge.teachers = [whole.teachers[row] for row in rows]
        seen = [[own[row] for row in rows] for own in decisions]
        bounds = np.array([judge.bootstrap(own).upper_bound() for own in seen])
        intervals = [judge.quality(own, len(seen))["interval"] for own in seen]
        for case, limit in enumerate(limits):
            for student in np.flatnonzero(bounds <= limit)[-1:]:
                chosen[case] += 1
                exceeded[case] += true[student] > limit
                covered[case] += intervals[student][0] <= true[student] <= intervals[student][1]
    print(f"True losses: {true.round(2)}. A seed holds out about {held.seconds / 60:.0f} minutes.\n")
    rows = [[f"{limit:.2f}", *counts] for limit, *counts in zip(limits, chosen, exceeded, covered)]
    print_table(["Budget", f"Of {SEEDS} seeds, a student was chosen", "It broke the budget", "It was covered"], rows)


if __name__ == "__main__":
    main()
