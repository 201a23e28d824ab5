"""Probe scores against wall time at 75% sparsity, for fast, dphubert, and magnitude pruning with distillation."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from matplotlib.figure import Figure

from hf_speech_compress.recipes.catalog import read_recipe

from .common import print_hardware, print_table
from .scoring import quality_parser, score

# The bound of each run, and its number of seeds.
POINTS = {
    "fast": {"--max_steps 0": 1, "--max_minutes 1": 1, "--max_minutes 3": 3, "--max_minutes 10": 1},
    "magnitude": {"--max_steps 0": 1, "--max_minutes 1": 1, "--max_minutes 3": 2},
    "dphubert": {"--max_minutes 1": 1, "--max_minutes 3": 2, "--max_steps 1500": 1},
}
LABELS = {"magnitude": "magnitude pruning, then fast's distillation"}
EXAMPLE = Path(__file__).parents[1] / "examples" / "run_distill_prune.py"


def command(method: str, work_dir: Path) -> list[str]:
    if method == "dphubert":  # the paper's rate is for a teacher four times as wide, and 75,000 steps
        return ["-m", "accelerate.commands.launch", str(EXAMPLE), "--learning_rate", "1e-3"]
    recipe = read_recipe("fast")[0]
    if method == "magnitude":
        recipe["stages"][0]["prune"] = {"pruner": "magnitude", "units": ["heads", "ffn"]}
    (file := work_dir / f"{method}.yaml").write_text(yaml.safe_dump({**recipe, "name": method}))
    return ["-m", "hf_speech_compress", "compress", "--recipe", str(file)]


def run(args: argparse.Namespace, method: str, bound: str, seed: int) -> dict[str, Any]:
    name = f"{method}-{bound.removeprefix('--max_').replace(' ', '-')}-seed-{seed}"
    folder, clock = args.work_dir / name, args.work_dir / f"{name}.seconds"
    if not clock.exists():
        flags = ["--teacher", args.teacher, "--data", args.data, "--output_dir", str(folder), *bound.split()]
        flags += ["--sparsity", "0.75", "--seconds_per_batch", "16", "--seed", str(seed)]
        with tempfile.TemporaryDirectory() as cache:  # empty, so that each run indexes and decodes as a first one does
            start, environment = time.monotonic(), {**os.environ, "HF_SPEECH_COMPRESS_CACHE": cache}
            program = [sys.executable, *command(method, args.work_dir), *flags]
            subprocess.run(program, check=True, stdout=sys.stderr, env=environment)
            clock.write_text(str(time.monotonic() - start))
    steps = json.loads((folder / "compression_report.json").read_text())["training"]["steps"]
    scores = score(args.scorer, folder, args.work_dir / f"{name}.json")
    return {**scores, "steps": steps, "minutes": float(clock.read_text()) / 60}


def plot(results: dict[str, dict[str, list[Any]]], teacher: float, file: Path) -> None:
    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    axes = figure.subplots()
    axes.axhline(teacher, color="grey", linestyle="--", label="teacher, four times the parameters")
    for method, points in results.items():
        minutes, phones = ([[r[key] for r in runs] for runs in points.values()] for key in ("minutes", "phone"))
        means = np.array(list(map(np.mean, phones)))
        spread = [means - list(map(min, phones)), list(map(max, phones)) - means]
        axes.errorbar(
            list(map(np.mean, minutes)), means, spread, marker="o", capsize=4, label=LABELS.get(method, method)
        )
    axes.set(xlabel="minutes from the command to the checkpoint", ylabel="phone accuracy, unseen speakers (%)")
    axes.set_title("75% sparsity on a small stand-in teacher; bars span the seeds", fontsize=10)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, loc="lower right")
    figure.savefig(file, dpi=130)


def main() -> None:
    parser = quality_parser(__doc__)
    parser.add_argument("--methods", nargs="+", choices=POINTS, default=list(POINTS))
    parser.add_argument("--picture", type=Path, default=Path("docs/score_against_time.png"))
    args = parser.parse_args()
    args.work_dir.mkdir(parents=True, exist_ok=True)
    print_hardware()
    results, rows = defaultdict(dict), []
    for method in args.methods:
        for bound, seeds in POINTS[method].items():
            runs = results[method][bound] = [run(args, method, bound, seed) for seed in range(seeds)]
            shown = {"minutes": "{:.2f}", "steps": "{}", "parameters": "{:,}", "phone": "{:.2f}", "speaker": "{:.1f}"}
            rows.append([method, f"`{bound}`", *(" / ".join(s.format(r[k]) for r in runs) for k, s in shown.items())])
    teacher = score(args.scorer, args.teacher, args.work_dir / "teacher.json")
    rows.append(["teacher", "", "", "", f"{teacher['parameters']:,}", teacher["phone"], teacher["speaker"]])
    print_table(["Method", "Bound", "Minutes", "Steps", "Parameters", "Phone %", "Speaker %"], rows)
    plot(results, teacher["phone"], args.picture)


if __name__ == "__main__":
    main()
