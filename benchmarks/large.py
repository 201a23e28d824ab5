"""One-shot pruning of a Large recogniser with random weights, 24 pre-norm layers: its minutes and its peak memory."""

import argparse
import resource
import tempfile
import time
from pathlib import Path

import transformers

from hf_speech_compress import compress, demo

from .common import LARGE, print_table

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", default=demo.SPEECH)
    parser.add_argument("--max_minutes", type=float, default=15, help="it sets how much audio is read")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        teacher, student = Path(scratch, "teacher"), Path(scratch, "student")
        transformers.Wav2Vec2ForCTC(transformers.Wav2Vec2Config(**LARGE)).save_pretrained(teacher)
        began, options = time.monotonic(), {"sparsity": 0.5, "max_steps": 0, "max_minutes": args.max_minutes}
        report = compress(teacher, args.data, output_dir=student, **options).report
    minutes, gigabytes = (time.monotonic() - began) / 60, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    sizes = [f"{report[side]['parameters'] / 1e6:.0f}" for side in ("teacher", "student")]
    print_table(
        ["Teacher, M", "Student, M", "Minutes", "Peak RSS, GB"], [[*sizes, f"{minutes:.0f}", f"{gigabytes:.1f}"]]
    )
