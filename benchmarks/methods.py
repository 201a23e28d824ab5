"""Every recipe at about equal size and equal time, each beside its own starting point (`--max_steps 0`)."""

import argparse
import multiprocessing
import os
import sys
from functools import partial
from typing import Any

import torch

from hf_speech_compress import compress
from hf_speech_compress.checkpoints.speech_model import load_model
from hf_speech_compress.evaluation.profile import size_figures, time_models
from hf_speech_compress.recipes.catalog import packaged

from .common import print_hardware, print_table
from .scoring import quality_parser, score

SPARSITY = 0.6
OWN_SIZE = ("head-pruning",)  # all heads together are less than that share of the parameters
OWN_RATE = ("fast", "head-pruning", "weight-pruning")  # these start close to the teacher
LEARNING_RATE = 1e-3  # the papers' rates are for Base, and for runs a thousand times as long

# The same for every recipe: small batches and a cached teacher give a short run the most steps.
SHARED = {
    "seconds_per_batch": 8,
    "max_clip_seconds": 4,
    "batch_repeats": 4,
    "teacher_cache_gb": 1,
    "disable_tqdm": True,
}


def run(args: argparse.Namespace, recipe: str) -> dict[str, Any]:
    torch.set_num_threads(max(1, (os.cpu_count() or 1) // args.workers))
    options: dict[str, Any] = {"recipe": recipe, "sparsity": None if recipe in OWN_SIZE else SPARSITY}
    options |= SHARED | ({} if recipe in OWN_RATE else {"learning_rate": LEARNING_RATE})
    bounds = {"start": {"max_steps": 0}} | ({} if recipe == "truncate" else {"end": {"max_minutes": args.minutes}})
    row = {}
    for name, bound in bounds.items():
        folder = args.work_dir / f"{recipe}-{name}"
        report = compress(args.teacher, args.data, output_dir=folder, **options, **bound).report
        row[name] = score(args.scorer, folder, args.work_dir / f"{recipe}-{name}.json")
    print(recipe, row, file=sys.stderr)
    return {**row, "folder": folder, "steps": report["training"]["steps"]}


def main() -> None:
    parser = quality_parser(__doc__)
    parser.add_argument("--recipes", nargs="+", choices=packaged(), default=list(packaged()))
    parser.add_argument("--minutes", type=float, default=1.25)
    parser.add_argument("--workers", type=int, default=2, help="recipes at a time; they share the cores equally")
    args = parser.parse_args()
    args.work_dir.mkdir(parents=True, exist_ok=True)
    print_hardware()
    with multiprocessing.get_context("spawn").Pool(args.workers) as pool:
        results = dict(zip(args.recipes, pool.map(partial(run, args), args.recipes, chunksize=1)))
    own = score(args.scorer, args.teacher, args.work_dir / "teacher.json")
    results = {"teacher": {"start": own, "folder": args.teacher, "steps": 0}, **results}
    models = [load_model(result["folder"]) for result in results.values()]
    times, rows = time_models(models, torch.device("cpu"), "fp32"), []
    for (name, result), model, seconds in zip(results.items(), models, times):
        size, ends = size_figures(model), [result[end] for end in ("start", "end") if end in result]
        scores = [" → ".join(f"{end[probe]:.1f}" for end in ends) for probe in ("phone", "speaker")]
        costs = [f"{size['nonzeros'] / 1e6:.2f}", f"{size['macs'] / 1e6:.0f}", f"{times[0] / seconds:.1f}x"]
        rows.append([f"`{name}`", *costs, result["steps"], *scores])
    print_table(["Recipe", "Non-zero parameters, M", "MMACs a second", "Speed", "Steps", "Phone %", "Speaker %"], rows)


if __name__ == "__main__":
    main()
