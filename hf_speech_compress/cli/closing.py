"""What a run ends with, on one screen: speed, size, verdict, where it is, and the next step."""

from __future__ import annotations

import shlex
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from ..pipeline.config import BUDGET, CompressionConfig, names_in
from ..report.schema import REPORT_FILE, Report
from ..report.wording import (
    amount,
    drop_in_sentence,
    harder_speech_sentence,
    megabytes,
    skipped_sentence,
    verdict_sentence,
)

if TYPE_CHECKING:
    from ..pipeline.compress import CompressionResult


def print_result(result: CompressionResult, config: CompressionConfig | None = None) -> None:
    from ..publish.card import loading_line

    report, folder = result.report, result.output_dir
    lines = [
        *_speed_and_size(report),
        f"{verdict_sentence(report)} {harder_speech_sentence(report)}".strip(),
        drop_in_sentence(report),
        skipped_sentence(report["data"]),
        *(f"Note: {note}" for note in report["notes"]),
        f"Saved in {folder}" + (f", and pushed to {result.url}" if result.url else "") + ".",
        f"All figures are in its README.md and {REPORT_FILE}.",
        f"Load it with: {loading_line(folder, str(folder))}",
    ]
    if report["task"] == "ForCTC" and (folder / "tokenizer_config.json").is_file():
        lines.append(f"Use it with: hf-speech-compress transcribe {shlex.quote(str(folder))} AUDIO")
    if config is not None and (changes := _next_changes(report, config)):
        lines.append(f"Try next: {replace(config, **changes, output_dir=f'{folder}-2').command()}")
    print("", *filter(None, lines), sep="\n")


def _speed_and_size(report: Report) -> list[str]:
    student, teacher, export = report["student"], report["teacher"], report.get("export")
    size = f"Size: {amount(student['parameters'])} parameters in the encoder, {megabytes(student['file_bytes'])}"
    if teacher is None:
        return [f"{size}."]
    speed = f"Speed: {report['speedup']:.2f}x the teacher's in PyTorch"
    if export:
        speed += f", and {export['speedup']:.2f}x in {export['runtime']}, {export['precision']}"
        size += f", and {megabytes(export['bytes'])} exported"
    theirs = f"the teacher has {amount(teacher['parameters'])}, {megabytes(teacher['file_bytes'])}"
    return [f"{speed} ({report['timing']['hardware']}).", f"{size}; {theirs}."]


def _next_changes(report: Report, config: CompressionConfig) -> dict[str, Any]:
    """The one flag that is most worth changing, if there is one."""
    quality = report.get("quality")
    if next_flags := report.get("next_flags"):
        name, value = next_flags.removeprefix("--").split()[:2]
        return {**dict.fromkeys(names_in(BUDGET) if name == "max_loss" else ()), name: value}
    is_good_on_a_cpu = quality and quality["verdict"] == "good" and report["timing"]["hardware"].startswith("CPU")
    return {"int8": True} if is_good_on_a_cpu and not config.int8 else {}
