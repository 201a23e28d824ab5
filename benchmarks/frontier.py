"""A picture of phone accuracy against measured speed. With --ablation, each axis's worth instead."""

import argparse
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

from hf_speech_compress import Budget, compress
from hf_speech_compress.checkpoints.speech_model import load_model
from hf_speech_compress.pruning.reshape.shape import AXES

from .common import print_hardware, print_table
from .scoring import in_workers, quality_parser, score, speeds


class Case(NamedTuple):
    method: str
    times_fewer_macs: int
    keep: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        return "-".join([self.method, str(self.times_fewer_macs), *self.keep])

    @property
    def label(self) -> str:
        return self.method if not self.keep else f"fast --keep {'(all)' if self.keep == AXES else self.keep[0]}"


FRONTIER = [
    *(Case("fast", times) for times in (2, 5, 10, 20, 40)),
    *(Case("fast", times, AXES) for times in (2, 5, 10, 20)),
    *(Case("dphubert", times) for times in (2, 5)),
]
ABLATION = [Case("fast", 10), *(Case("fast", 10, (axis,)) for axis in AXES), Case("fast", 10, AXES)]


def run(args: argparse.Namespace, case: Case) -> dict[str, object]:
    macs = Budget.from_macs(load_model(args.teacher).encoder.config, 1).reference / case.times_fewer_macs
    options = {"recipe": case.method, "keep": case.keep, "max_steps": args.max_steps, "disable_tqdm": True}
    if case.method == "dphubert" and args.max_steps < 10_000:  # the paper's rate is for 75,000 steps
        options["learning_rate"] = 1e-3
    report = compress(args.teacher, args.data, output_dir=args.work_dir / case.name, macs=round(macs), **options).report
    shape = report["stages"][0].get("shape", {}).get("chosen", {})
    costs = {"macs": report["student"]["macs"], "minutes": report["training"]["minutes"]}
    return {**score(args, args.work_dir / case.name, case.name), **costs, "shape": shape}


def plot(cases: list[Case], results: list[dict], teacher: float, title: str, file: Path) -> None:
    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    axes = figure.subplots()
    axes.axhline(teacher, color="grey", linestyle="--", label="the teacher")
    for label in dict.fromkeys(case.label for case in cases):
        points = [(result["speed"], result["phone"]) for case, result in zip(cases, results) if case.label == label]
        axes.plot(*zip(*sorted(points)), marker="o", label=label)
    axes.set(xlabel="measured speed, times the teacher's", ylabel="phone accuracy, other speakers (%)", xlim=(1, None))
    axes.set_title(title, fontsize=10)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, loc="lower right", bbox_to_anchor=(1, 0.12))
    figure.savefig(file, dpi=130)


def main() -> None:
    parser = quality_parser(__doc__)
    parser.add_argument("--max_steps", type=int, default=400)
    parser.add_argument("--ablation", action="store_true")
    parser.add_argument("--picture", type=Path, default=Path("frontier.png"))
    args = parser.parse_args()
    print_hardware()
    cases = ABLATION if args.ablation else FRONTIER
    results, teacher = in_workers(args, run, cases), score(args, args.teacher, "teacher")
    rows = [["teacher", "", "1.0x", f"{teacher['phone']:.1f}", "", ""]]
    for case, result, speed in zip(cases, results, speeds(args.teacher, [args.work_dir / c.name for c in cases])):
        result["speed"] = speed
        figures = [f"{result['macs'] / 1e6:.0f}", f"{speed:.1f}x", f"{result['phone']:.1f}", f"{result['minutes']:.1f}"]
        rows.append([f"`{case.label}`", *figures, ", ".join(result["shape"])])
    print_table(["Recipe", "MMACs a second", "Speed", "Phone %", "Minutes", "Reshaped"], rows)
    if not args.ablation:
        name = "a small stand-in teacher" if args.teacher == parser.get_default("teacher") else args.teacher
        plot(cases, results, teacher["phone"], f"Students of {name}, after {args.max_steps:,} steps", args.picture)


if __name__ == "__main__":
    main()
