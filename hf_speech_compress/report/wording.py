"""The figures of `compression_report.json` as table rows, for the terminal and the model card alike."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Literal

from .schema import Figures, Report, Similarity, Skipped

SCORE_NAMES = {
    "phone_accuracy": "Frame phone accuracy (%)",
    "phone_error_rate": "Phone error rate (%)",
    "character_error_rate": "Character error rate (%)",
    "word_error_rate": "Word error rate (%)",
    "speaker_accuracy": "Speaker identification (%)",
    "speaker_eer": "Speaker verification EER (%)",
    "accuracy": "Accuracy (%)",
    "rmse": "Root mean square error",
}
MAX_NAMED_FILES = 1000
RAN_OVER = "The run took longer than --max_minutes: what was left to do could not be left out."
MERGES = (
    "The export merges up to {} frames that will get the same label, so pauses speed it up. The checkpoint does not."
)
SPEED_MARGIN = 0.1
Measure = Literal["cosine", "cka", "l1", "unit_agreement"]
MEASURE_NAMES: dict[Measure, str] = {
    "cosine": "Cosine to the teacher",
    "cka": "CKA to the teacher",
    "l1": "L1 to the teacher",
    "unit_agreement": "Unit agreement (%)",
}
SHAPE_WORDS = {
    "front_end": "its light front end ({} channels on log-mel)",
    "frame_rate": "its half frame rate after layer {}",
    "width": "its narrower residual stream ({} channels)",
    "positions": "its cheaper positional convolution (kernel {})",
    "rank": "its low-rank layers",
    "head_size": "its narrower heads",
    "depth": "its cut to {} layers",
}


def short_name(name: str) -> str:
    """A Hub id as it is; a folder by its own name, since its path means nothing to other people."""
    return Path(name).resolve().name if name and Path(name).is_dir() else name


def score_name(key: str) -> str:
    return SCORE_NAMES.get(key) or f"{key.removesuffix('_accuracy')} accuracy (%)"


def amount(value: float) -> str:
    return next(
        (f"{value / size:.2f} {unit}" for unit, size in (("G", 1e9), ("M", 1e6)) if value >= size), f"{value:,.0f}"
    )


def megabytes(value: float) -> str:
    return f"{value / 1e6:,.1f} MB"


def skipped_record(skipped: Collection[tuple[str, str]]) -> Skipped:
    """From names and reasons. The files are named for their owner alone: `push` leaves them out."""
    named = sorted(skipped)[:MAX_NAMED_FILES]
    return {
        "skipped": len(skipped),
        "skipped_by_reason": dict(Counter(reason for _, reason in sorted(skipped)).most_common(20)),
        "skipped_files": [{"file": "/".join(Path(name).parts[-2:]), "reason": reason} for name, reason in named],
    }


def mean_of(similarity: Similarity, key: Measure, states: Collection[int] | None = None) -> float | None:
    values = [layer.get(key) for layer in similarity["layers"] if states is None or layer["layer"] in states]
    known = [value for value in values if value is not None]
    return sum(known) / len(known) if known else None


def figure_rows(report: Report) -> list[tuple[str, ...]]:
    """A header, then one row a figure: its name, the teacher's value if there is a teacher, and the student's."""
    teacher = report["teacher"]
    models = {"Student": report["student"]} if teacher is None else {"Teacher": teacher, "Student": report["student"]}

    def row(name: str, show: Callable[[Figures], str]) -> tuple[str, ...]:
        return (name, *map(show, models.values()))

    rows = [("", *models), row("Encoder parameters", lambda model: f"{model['parameters']:,}")]
    if any("density" in stage for stage in report["stages"]):
        rows += [row("Non-zero parameters", lambda model: f"{model['nonzeros']:,}")]
        rows += [row("Weights, compressed with zlib", lambda model: megabytes(model["compressed_bytes"]))]
    timed = report["timing"].get("seconds", 10) * report["timing"].get("batch_size", 1)
    rows += [
        row("MACs a second of audio", lambda model: amount(model["macs"])),
        row("Weights file, fp32", lambda model: megabytes(model["file_bytes"])),
        row(f"Time for {timed:g} s of audio", lambda model: f"{1e3 * model['seconds']:,.1f} ms"),
    ]
    if teacher is not None:
        rows.append(("Measured speed", "1.00x", f"{report['speedup']:.2f}x"))
        if export := report.get("export"):
            title = f"{export['runtime']}, {export['precision']}"
            rows.append((f"Measured speed in {title}", "", f"{export['speedup']:.2f}x"))
            rows.append((f"File for {title}", "", megabytes(export["bytes"])))
        rows += [(name, "", value) for name, value in _similarity_rows(report)]
        for key, pair in report.get("task_scores", {}).items():
            rows.append((f"{score_name(key)}, {pair['clips']} clips", *(f"{score:.2f}" for score in pair["scores"])))
    return rows


def wanted_layers(report: Report) -> list[int]:
    layers = report["options"].get("layers")
    return [int(layer) for layer in layers] if isinstance(layers, list) else []


def _similarity_rows(report: Report) -> Iterator[tuple[str, str]]:
    similarity = report["similarity"]
    wanted = wanted_layers(report)
    last = len(similarity["layers"]) - 1
    places = {f"layer {layer}": [layer] for layer in wanted} or {
        "mean of layers": list(range(last + 1)),
        "last layer": [last],
    }
    unit_places = places if wanted else {"layer 1": [1], "last layer": [last]}
    for key, name in MEASURE_NAMES.items():
        for place, states in (unit_places if key == "unit_agreement" else places).items():
            if key != "l1" and (mean := mean_of(similarity, key, states)) is not None:
                yield f"{name}, {place}", f"{mean:.1f}" if key == "unit_agreement" else f"{mean:.3f}"
    if (quality := report.get("quality")) and "disagreement" in quality:
        name = quality["disagreement"]["measure"]
        yield f"{name[0].upper()}{name[1:]} (%)", f"{quality['disagreement']['percent']:.1f}"


def timed_on(report: Report) -> str:
    """How the speed was measured, such as "on whole held-out clips (CPU, 2 threads)"."""
    timing = report["timing"]
    audio = f"on batches of {timing.get('batch_size', 1)} x {timing.get('seconds', 10):g} s"
    return f"{'on whole held-out clips' if timing.get('whole_clips') else audio} ({timing['hardware']})"


def method_sentence(report: Report) -> str:
    text = f"Timed {timed_on(report)}"
    if not report["teacher"]:
        return f"{text}."
    audio = f"{report['similarity']['seconds']:.0f} s of {report['data']['held_out']}"
    text += f", the two models in turn, with PyTorch in {report['timing']['precision']}."
    text += f" Similarity is measured on {audio}."
    if mean_of(report["similarity"], "unit_agreement") is None:
        return text
    return f"{text} Unit agreement is the share of frames that the teacher's k-means (100 clusters) labels alike."


def candidate_rows(report: Report) -> list[tuple[str, ...]]:
    """A header, then each size that a budget in quality tried, the slowest first. Empty under other budgets."""
    rows: list[tuple[str, ...]] = []
    for each in sorted(report.get("candidates", ()), key=lambda each: each["speedup"]):
        name = "Trained" if each["trained"] else "One shot"
        frames = each.get("merged_frames", 1)
        name += f", merging {frames} frames" * (frames > 1) + ", chosen" * each["chosen"]
        rows.append(
            (name, amount(each["macs"]), f"{each['speedup']:.2f}x", f"{each['loss']:.1f}", f"{each['bound']:.1f}")
        )
    return [("Size tried", "MACs a second", "Speed", "Points lost", "At most"), *rows] if rows else []


def shape_rows(report: Report) -> list[tuple[str, ...]]:
    """A header, then what the budget chose on each axis and the error without that. Empty if it had no choice."""
    record = next((stage["shape"] for stage in reversed(report["stages"]) if "shape" in stage), None)
    if record is None:
        return []

    def shown(error: float | None) -> str:
        return "over budget" if error is None else f"{(error + 1e-12) / ((record['error'] or 0) + 1e-12):.3g}x"

    rows = [("Shape", "Predicted error"), ("As chosen", shown(record["error"]))]
    for axis, choice in record["chosen"].items():
        words = SHAPE_WORDS[axis].format(choice[0] if isinstance(choice, list | tuple) else choice)
        rows.append((f"  without {words}", shown(record["error_if_kept"][axis])))
    if not record["chosen"]:
        return [rows[0], ("The teacher's, pruned; no other was better", shown(record["error"]))]
    return [*rows, ("The teacher's, only pruned", shown(record["error_in_teachers_shape"]))]


def state_rows(report: Report) -> list[tuple[str, ...]]:
    """A header, then what each hidden state has kept. Empty unless the verdict covers hidden states."""
    rows: list[tuple[str, ...]] = []
    for state in report.get("states", ()):
        speakers = [f"{percent:.0f}" for percent in state["speakers"] or ()] or ["", ""]
        rows.append(
            (state["state"], f"{state['units_changed']:.1f}", f"{state['units_changed_by_shift']:.1f}", *speakers)
        )
    header = ("State", "Units changed (%)", "By a 5 ms delay (%)", "Speakers identified, teacher (%)", "Student (%)")
    return [header, *rows] if rows else []


def skipped_sentence(record: Skipped) -> str:
    if not record["skipped"]:
        return ""
    reasons = "; ".join(f"{count:,} {reason}" for reason, count in list(record["skipped_by_reason"].items())[:3])
    example = record["skipped_files"][0]["file"]
    return f"{record['skipped']:,} audio entries were skipped: {reasons}. For example: {example}"


def budget_notes(report: Report) -> list[str]:
    if any("density" in record for record in report["stages"]):
        return ["Pruned weights are stored as zeros. The file shrinks only when compressed, and nothing runs faster."]
    budget = report["budget"]
    if budget is None or budget["unit"] != "latency":
        return []
    speedup = report["export"]["speedup"] if "export" in report else report["speedup"]
    if abs(speedup * budget["limit"] - 1) <= SPEED_MARGIN:
        return []
    cause = (
        "the compact classes are faster than the stock one before any pruning, and a head or a sublayer goes whole"
        if speedup * budget["limit"] > 1
        else "the closest of the shapes that were timed was taken"
    )
    return [
        f"The model was timed at {speedup:.2f}x, and {1 / budget['limit']:.2f}x was asked for: {cause}. "
        "Other work on the device also moves these timings; run again when it is idle."
    ]


def points(amount: float) -> str:
    return "1 point" if amount == 1 else f"{amount:g} points"


def minutes(amount: int) -> str:
    return "1 minute" if amount == 1 else f"{amount:,} minutes"
