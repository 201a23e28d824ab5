"""The extra memory that one long clip takes."""

import argparse
import threading
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import psutil
import torch

from hf_speech_compress.checkpoints.speech_model import load_model
from hf_speech_compress.deploy.exported import Exported, is_export

from .common import noise, print_hardware, print_table


def _extra_megabytes(name: str, seconds: float) -> float:
    run = Exported.open(Path(name)).run if is_export(name) else load_model(name).whole()
    with torch.no_grad():
        run(noise(1, 1))
        audio = noise(1, seconds)
        process = psutil.Process()
        peak = [0]
        done = threading.Event()
        before = process.memory_info().rss

        def watch() -> None:
            while not done.wait(0.005):
                peak[0] = max(peak[0], process.memory_info().rss)

        threading.Thread(target=watch, daemon=True).start()
        run(audio)
        done.set()
    return (peak[0] - before) / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="+", help="checkpoints, or folders of exports")
    parser.add_argument("--seconds", type=float, default=300)
    args = parser.parse_args()
    print_hardware()
    with get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        found = pool.map(partial(_extra_megabytes, seconds=args.seconds), args.models, chunksize=1)
    print_table(["", "MB"], [[name, f"{own:.0f}"] for name, own in zip(args.models, found)])


if __name__ == "__main__":
    main()
