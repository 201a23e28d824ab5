"""The papers' recipes on a real recogniser, for a few minutes each: do they lower their own held-out loss?"""

import argparse
from pathlib import Path
from unittest.mock import patch

from hf_speech_compress import compress
from hf_speech_compress.devices import PRECISIONS
from hf_speech_compress.recipes.catalog import read_recipe
from hf_speech_compress.training import trainer

from .common import print_hardware, print_table
from .speech import TEACHER, recogniser, utterances, word_errors

# None keeps the paper's own student.
SPARSITIES = {"skill": 0.3, "distilhubert": None, "dicehubert": None, "head-pruning": 0.05, "ffn-pruning": 0.1}
SPARSITIES |= {"weight-pruning": 0.3, "dphubert": 0.3, "dphubert-warm": 0.3, "skill-warm": 0.3, "fast": 0.3}
HELD_OUT_LOSSES = {"eval_on_start": True, "eval_strategy": "steps", "eval_steps": 10**8}  # at the start and the end
HELD_OUT_SECONDS = 40  # these passes count toward the minutes


def papers_hours(recipe: dict) -> float:
    trainings = [
        (options.get("recovery", options).get("steps", 0), options.get("rounds", 1))
        for stage in recipe["stages"]
        for options in stage.values()
    ]
    return sum(steps * rounds for steps, rounds in trainings) * recipe["seconds_per_step"] / 3600


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recipes", nargs="+", choices=SPARSITIES)
    parser.add_argument("--data", nargs="+", required=True)
    parser.add_argument(
        "--eval_data", type=Path, required=True, help="with text, of speakers that the teacher never heard"
    )
    parser.add_argument("--eval_seconds", type=float, default=300)
    parser.add_argument("--minutes", type=float, default=15)
    parser.add_argument("--rounds", type=int, help="of pruning, in place of the paper's")
    parser.add_argument("--precision", choices=PRECISIONS, default="fp32")
    parser.add_argument("--work_dir", type=Path, default=Path("runs"))
    args = parser.parse_args()
    print_hardware()
    speech = utterances(args.eval_data, args.eval_seconds)
    rows = []
    for name in args.recipes:
        recipe = read_recipe(name)[0]
        folder = args.work_dir / name
        hours = papers_hours(recipe)
        if args.rounds and "prune" in recipe["stages"][0]:
            recipe["stages"][0]["prune"]["rounds"] = args.rounds
        options = {"sparsity": SPARSITIES[name], "max_minutes": args.minutes, "seconds_per_batch": 8, **HELD_OUT_LOSSES}
        options["precision"] = args.precision
        with patch.object(trainer, "HELD_OUT_SECONDS", HELD_OUT_SECONDS):
            report = compress(TEACHER, args.data, output_dir=folder, recipe=recipe, disable_tqdm=True, **options).report
        training = report["training"]
        curves = (stage.get("curve", ()) for stage in report["stages"])
        losses = [f"{row['eval_loss']:.3g}" for curve in curves for row in curve if "eval_loss" in row]
        share = training["steps"] * training["seconds_per_step"] / 3600 / hours
        figures = [
            f"{report['student']['nonzeros'] / 1e6:.0f}",
            f"{report['speedup']:.1f}x",
            round(training["minutes"]),
        ]
        errors = word_errors(recogniser(folder), speech)
        rows.append([f"`{name}`", *figures, f"1/{1 / max(share, 1e-12):,.0f}", " → ".join(losses), f"{errors:.1f}"])
        print(*rows[-1], sep=" | ", flush=True)
    header = [
        "Recipe",
        "Non-zeros, M",
        "Speed",
        "Minutes",
        "Of the paper's audio",
        "Held-out loss",
        "Word errors",
    ]
    print_table(header, rows)


if __name__ == "__main__":
    main()
