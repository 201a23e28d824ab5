"""Every recipe at about equal size and equal time, each beside its own starting point (`--max_steps 0`)."""

import argparse
from itertools import product

from hf_speech_compress import compress
from hf_speech_compress.recipes.catalog import packaged

from .common import print_hardware, print_table
from .scoring import in_workers, quality_parser, score, speeds

SPARSITY = 0.6
# Budgets that hurt, so that recovery can show. All heads together are less than the usual share of the parameters.
OWN_SPARSITY = {"head-pruning": 0.28, "weight-pruning": 0.85, "lighthubert": 0.714}
LEARNING_RATE = 1e-3  # the papers' rates are for Base, and for runs a thousand times as long
RECOVERY_RATE = 3e-4  # for a model that is mostly the teacher still
# The same for every recipe: small batches and a cached teacher give a short run the most steps.
SHARED = {"seconds_per_batch": 8, "max_clip_seconds": 4, "batch_repeats": 4, "teacher_cache_gb": 1}
# Its teacher costs next to nothing, so it hears each batch once. Its own warm-up would be a few dozen steps, and its
# constant rate would leave the noise of such small batches in the weights.
OWN_OPTIONS = {
    "melhubert": {"batch_repeats": 1, "teacher_cache_gb": 0, "warmup_steps": 0.1, "lr_scheduler_type": "linear"}
}


def run(args: argparse.Namespace, case: tuple[str, int]) -> dict:
    recipe, seed = case
    options = {"recipe": recipe, "sparsity": OWN_SPARSITY.get(recipe, SPARSITY), "disable_tqdm": True, "seed": seed}
    options |= SHARED | OWN_OPTIONS.get(recipe, {})
    if recipe != "fast":
        options["learning_rate"] = RECOVERY_RATE if recipe.endswith("-pruning") else LEARNING_RATE
    length = {"max_steps": args.steps} if args.steps else {"max_minutes": args.minutes}
    bounds = {"start": {"max_steps": 0}} | ({} if recipe == "truncate" else {"end": length})
    scores = []
    for name, bound in bounds.items():
        folder = args.work_dir / f"{recipe}-{seed}-{name}"
        report = compress(args.teacher, args.data, output_dir=folder, **options, **bound).report
        scores.append(score(args, folder, folder.name)["phone"])
    return {"scores": scores, "folder": folder, "steps": report["training"]["steps"], **report["student"]}


def main() -> None:
    parser = quality_parser(__doc__)
    parser.add_argument("--recipes", nargs="+", choices=packaged(), default=list(packaged()))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--minutes", type=float, default=2)
    parser.add_argument("--steps", type=int, help="in place of --minutes, for figures that repeat on any machine")
    args = parser.parse_args()
    print_hardware()
    cases = list(product(args.recipes, args.seeds))
    results = in_workers(args, run, cases)
    rows = [["teacher", "", "", "", "1.0x", "", f"{score(args, args.teacher, 'teacher')['phone']:.1f}"]]
    for (name, seed), result, speed in zip(cases, results, speeds(args.teacher, [r["folder"] for r in results])):
        costs = [f"{result['nonzeros'] / 1e6:.2f}", f"{result['macs'] / 1e6:.0f}", f"{speed:.1f}x"]
        scores = " → ".join(f"{value:.1f}" for value in result["scores"])
        rows.append([f"`{name}`", seed, *costs, result["steps"], scores])
    print_table(["Recipe", "Seed", "Non-zero parameters, M", "MMACs a second", "Speed", "Steps", "Phone %"], rows)


if __name__ == "__main__":
    main()
