"""`transcribe` on a long recording against its clips one by one, and on many short files against a bare loop."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jiwer
import soundfile
import soxr

from .common import print_table


def transcribe(model: str, files: list[Path]) -> tuple[str, float, float]:
    """The text, the seconds and the peak megabytes of one command."""
    began = time.monotonic()
    command = [sys.executable, "-m", "hf_speech_compress", "transcribe", model, *files, "--format", "jsonl"]
    # By a small process of its own, since a child's peak starts at its parent's size.
    peak = "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
    peak += "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    *lines, kilobytes = subprocess.check_output([sys.executable, "-c", peak, *command], text=True).splitlines()
    return " ".join(json.loads(line)["text"] for line in lines), time.monotonic() - began, int(kilobytes) / 1e3


BARE_LOOP = """
import sys, onnxruntime, soundfile
onnxruntime.disable_telemetry_events()
session = onnxruntime.InferenceSession(sys.argv[1])
for file in sys.argv[2:]:
    wave = soundfile.read(file, dtype="float32")[0]
    session.run(None, {"input_values": ((wave - wave.mean()) / (wave.std() + 1e-7))[None]})[0].argmax(-1)
"""


def bare_loop_seconds(export: str, files: list[Path]) -> float:
    began = time.monotonic()
    environment = {**os.environ, "ORT_DISABLE_TELEMETRY": "1"}
    subprocess.run([sys.executable, "-c", BARE_LOOP, Path(export, "model.onnx"), *files], check=True, env=environment)
    return time.monotonic() - began


def join(files: list[Path], target: Path) -> Path:
    with soundfile.SoundFile(target, "w", 44_100, 2) as joined:
        for wave, rate in map(soundfile.read, files):
            joined.write(soxr.resample(wave, rate, 44_100).clip(-1, 1)[:, None].repeat(2, 1))
    return target


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", help="an export")
    parser.add_argument("manifest", type=Path, help="JSON lines with audio and text")
    parser.add_argument("--short_files", action="store_true", help="only time the clips, against a bare loop")
    args = parser.parse_args()
    files = []
    texts = []
    for row in map(json.loads, args.manifest.read_text().splitlines()):
        if sum(soundfile.info(file).duration for file in files) >= 600:
            break
        files.append(args.manifest.parent / row["audio"])
        texts.append(row["text"])
    if args.short_files:
        ours = transcribe(args.model, files)[1]
        print(f"{len(files)} files in {ours:.1f} s: {bare_loop_seconds(args.model, files) / ours:.2f}x the bare loop")
        return
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        cases = {
            "Ten minutes, clip by clip": (files, 1),
            "Ten minutes, joined": ([join(files, Path(folder, "short.flac"))], 1),
            "An hour, joined": ([join(files * 6, Path(folder, "long.flac"))], 6),
        }
        for name, (audio, repeats) in cases.items():
            text, seconds, megabytes = transcribe(args.model, audio)
            errors = 100 * jiwer.wer(" ".join(texts * repeats), text)
            rows.append([name, f"{errors:.2f}", f"{seconds:.1f}", f"{megabytes:.0f}"])
            print(*rows[-1], flush=True)
    print_table(["", "WER", "Seconds", "Peak MB"], rows)


if __name__ == "__main__":
    main()
