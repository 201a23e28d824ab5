"""Where a checkpoint spends its time in PyTorch on whole clips, beside the rate of one large fp32 matmul."""

import argparse
import timeit
from collections import Counter
from pathlib import Path

import torch
from torch.profiler import profile

from .common import print_hardware, print_table
from .speech import recogniser, utterances

MATMULS = "Matmuls"
GROUPS = {"aten::addmm": MATMULS, "aten::mm": MATMULS, "mkldnn::_linear_pointwise": MATMULS}
SIZE = 2048


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoint")
    parser.add_argument("manifest", type=Path)
    args = parser.parse_args()
    print_hardware()
    model = recogniser(args.checkpoint)
    clips = utterances(args.manifest, 100)
    model(clips[0].audio)
    with profile(with_flops=True) as profiled:
        for clip in clips:
            model(clip.audio)
    seconds: Counter[str] = Counter()
    macs = 0.0
    for event in profiled.key_averages():
        name = GROUPS.get(event.key, event.key)
        seconds[name] += event.self_cpu_time_total / 1e6
        macs += event.flops / 2 * (name == MATMULS)
    print_table(["", "Share"], [[name, f"{time / seconds.total():.1%}"] for name, time in seconds.most_common(8)])
    square = torch.randn(SIZE, SIZE)
    best = SIZE**3 / min(timeit.repeat(lambda: square @ square, number=1, repeat=10))
    print(f"{MATMULS}: {macs / seconds[MATMULS] / 1e9:.0f} GMAC a second, of {best / 1e9:.0f} at best")


if __name__ == "__main__":
    main()
