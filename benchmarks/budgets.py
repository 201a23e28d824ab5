"""`compress --speedup 10` on HuBERT Base, up to where training would start: its time, its memory and its result."""

import resource
import tempfile
from pathlib import Path

import torch
import transformers

from hf_speech_compress import compress, demo

from .common import print_table

SPEEDUP = 10


def main() -> None:
    torch.manual_seed(0)
    with tempfile.TemporaryDirectory() as folder:
        transformers.HubertModel(transformers.HubertConfig()).save_pretrained(teacher := Path(folder, "teacher"))
        data = [demo.SPEECH] * 2  # twice over, so that there is as much audio as one-shot pruning asks for
        options = {"speedup": SPEEDUP, "max_steps": 0, "timing_device": "cpu"}
        report = compress(teacher, data, output_dir=Path(folder, "student"), **options).report
    peak, stage = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9, report["stages"][0]
    row = [
        f"{report['speedup']:.2f}x",
        stage["shape"]["chosen"],
        f"{stage['seconds'] / 60:.1f}",
        report["training"]["minutes"],
        f"{peak:.1f}",
    ]
    print_table(["Speed", "Shape", "Minutes of pruning", "Minutes in all", "Peak RSS, GB"], [row])


if __name__ == "__main__":
    main()
