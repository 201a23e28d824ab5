"""The closing lines of a run: speed, size, verdict, where the student is, and how to use it."""

from __future__ import annotations

import shlex
from pathlib import Path

from ..files import read_json
from ..publish.card import loading_line
from ..report.schema import REPORT_FILE, Report
from ..report.verdicts import drop_in_sentence, harder_speech_sentence, speakers_sentence, verdict_sentence
from ..report.wording import amount, megabytes, skipped_sentence, timed_on


def closing_lines(report: Report, folder: Path, url: str | None) -> list[str]:
    lines = [
        *_speed_and_size(report),
        verdict_sentence(report),
        harder_speech_sentence(report),
        f"{drop_in_sentence(report)} {speakers_sentence(report)}".strip(),
        skipped_sentence(report["data"]),
        *(f"Note: {note}" for note in report["notes"]),
        f"Saved in {folder}" + (f", and pushed to {url}" if url else "") + ".",
        f"All figures are in its README.md and {REPORT_FILE}.",
        f"Load it with: {loading_line(folder, str(folder))}",
    ]
    if command := _command_for(report, folder):
        lines.append(f"Use it with: hf-speech-compress {command} {shlex.quote(str(folder))} AUDIO")
    return [line for line in lines if line]


def _command_for(report: Report, folder: Path) -> str | None:
    if read_json(folder / "config.json")["architectures"][0].endswith("Model"):
        return None
    if report["task"] == "ForCTC":
        return "transcribe" if (folder / "tokenizer_config.json").is_file() else None
    return "predict"


def _speed_and_size(report: Report) -> list[str]:
    student = report["student"]
    teacher = report["teacher"]
    export = report.get("export")
    size = f"Size: {amount(student['parameters'])} parameters in the encoder, {megabytes(student['file_bytes'])}"
    if teacher is None:
        return [f"{size}."]
    speed = f"Speed: {report['speedup']:.2f}x the teacher's in PyTorch"
    if export:
        speed += f", and {export['speedup']:.2f}x in {export['runtime']}, {export['precision']}"
        size += f", and {megabytes(export['bytes'])} exported"
    theirs = f"the teacher has {amount(teacher['parameters'])}, {megabytes(teacher['file_bytes'])}"
    return [f"{speed}, {timed_on(report)}.", f"{size}; {theirs}."]
