"""Tables on standard output. Cells are plain text, whatever they hold."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ..report.verdicts import quality_sentence
from ..report.wording import MERGES, amount, megabytes

if TYPE_CHECKING:
    from ..deploy.export import ExportReport

PIPE_WIDTH = 200


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]], numbers: bool = True) -> None:
    table = Table(box=box.SIMPLE_HEAD)
    console = Console(highlight=False)
    for position, name in enumerate(header):
        table.add_column(Text(name), justify="right" if position and numbers else "left", overflow="fold")
    for row in rows:
        table.add_row(*map(Text, row))
    if not console.is_terminal:
        console.width = PIPE_WIDTH
    console.print(table)


def print_profiles(results: Sequence[dict[str, Any]]) -> None:
    figures: dict[str, tuple[str, Callable[[float], str]]] = {
        "Parameters": ("parameters", "{:,}".format),
        "Non-zeros": ("nonzeros", "{:,}".format),
        "Weights": ("bytes", megabytes),
        "MACs a second": ("macs", amount),
        "Real-time factor": ("real_time_factor", "{:.3g}".format),
        "Peak activation memory": ("peak_memory_bytes", megabytes),
    }
    rows = []
    first = results[0]
    for name, (key, show) in figures.items():
        rows.append([name, *(show(result[key]) for result in results)])
        for part in first["parts"]:
            rows.append([f"  {part.replace('_', ' ')}", *(show(result["parts"][part][key]) for result in results)])
    rows.append(["Speed against the first", *(f"{first['seconds'] / result['seconds']:.2f}x" for result in results)])
    print_table(["", *(result["model"] for result in results)], rows)
    print(
        f"Encoders only; {first['batch_size']} x {first['clip_seconds']:g} s in {first['precision']} "
        f"({first['hardware']}). `other` is mostly the positional convolution."
    )


def print_export(report: ExportReport) -> None:
    times = report["seconds_for_10_s"]
    sizes = {name: megabytes(size) for name, size in report["bytes"].items()}
    rows = [
        [name, sizes.get(name, ""), f"{1e3 * t:,.1f} ms", f"{times['pytorch'] / t:.2f}x"] for name, t in times.items()
    ]
    print_table(["", "File", "Time for 10 s", "Speed"], rows)
    print(f"In fp32, {report['runtime']} is within {report['largest_relative_error']:.1e} of PyTorch's largest output.")
    if report["default_precision_cosine"] < 0.999999:
        print(f"It is timed in its default precision here, with a cosine of {report['default_precision_cosine']:.4f}.")
    if quality := report.get("int8_quality"):
        print(f"{report['int8_share_of_macs']:.0%} of the weights' arithmetic is in int8. On {report['audio']}:")
        print(quality_sentence(quality))
    if report.get("merged_frames", 1) > 1:
        print(f"Note: {MERGES.format(report['merged_frames'])}")
    for note in report["notes"]:
        print(f"Note: {note}")
    if "padding_value" in report:
        print(f"The graph takes input_values alone. Pad a batch with {report['padding_value']}, as its extractor does.")
    elif report["attention_mask"] == "none":
        print("The graph takes no attention_mask. For padded batches, export with --attention_mask required.")
