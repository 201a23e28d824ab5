"""The figures of `compression_report.json` as table rows, for the terminal and the model card alike."""

from __future__ import annotations

from pathlib import Path
from typing import Any

REPORT_FILE = "compression_report.json"
REPORT_FORMAT = 1
SCORE_NAMES = {
    "phone_accuracy": "Frame phone accuracy (%)",
    "phone_error_rate": "Phone error rate (%)",
    "character_error_rate": "Character error rate (%)",
    "word_error_rate": "Word error rate (%)",
    "speaker_accuracy": "Speaker identification (%)",
    "speaker_eer": "Speaker verification EER (%)",
    "accuracy": "Accuracy (%)",
}
AGREEMENT_NAMES = {
    "same_label": "Same label as the teacher (%)",
    "embedding_cosine": "Embedding cosine to the teacher",
    "output_rmse": "Output RMSE to the teacher",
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


def mean_of(similarity: dict[str, Any], key: str) -> float | None:
    values = [layer[key] for layer in similarity["layers"]]
    return None if None in values else float(sum(values) / len(values))


def figure_rows(report: dict[str, Any]) -> list[tuple[str, ...]]:
    """A header, then one row a figure: its name, the teacher's value if there is a teacher, and the student's."""
    roles = [role for role in ("teacher", "student") if report.get(role)]

    def row(name: str, key: str, show: Any) -> tuple[str, ...]:
        return (name, *(show(report[role][key]) for role in roles))

    rows = [("", *(role.capitalize() for role in roles)), row("Encoder parameters", "parameters", "{:,}".format)]
    if any("density" in stage for stage in report["stages"]):
        rows += [row("Non-zero parameters", "nonzeros", "{:,}".format)]
        rows += [row("Weights, compressed with zlib", "compressed_bytes", megabytes)]
    rows += [
        row("MACs a second of audio", "macs", amount),
        row("Weights file, fp32", "file_bytes", megabytes),
        row("Time for 10 s of audio", "seconds", lambda seconds: f"{1e3 * seconds:,.1f} ms"),
    ]
    if "teacher" not in roles:
        return rows
    similarity = report["similarity"]
    rows.append(("Measured speed", "1.00x", f"{report['speedup']:.2f}x"))
    for name, key in (("Cosine", "cosine"), ("CKA", "cka")):
        if (mean := mean_of(similarity, key)) is not None:
            rows.append((f"{name} to the teacher, mean of layers", "", f"{mean:.3f}"))
            rows.append((f"{name} to the teacher, last layer", "", f"{similarity['layers'][-1][key]:.3f}"))
    rows += [(AGREEMENT_NAMES[key], "", f"{value:.4g}") for key, value in similarity.get("agreement", {}).items()]
    for key, pair in report.get("task_scores", {}).items():
        rows.append((f"{score_name(key)}, {pair['clips']} clips", *(f"{score:.2f}" for score in pair["scores"])))
    return rows


def method_sentence(report: dict[str, Any]) -> str:
    timing = report["timing"]
    text = f"Timed at batch 1 in {timing['precision']} ({timing['hardware']})"
    if not report["teacher"]:
        return f"{text}."
    audio = f"{report['similarity']['seconds']:.0f} s of {report['data']['held_out']}"
    return f"{text}, the two models in turn. Similarity is measured on {audio}."
