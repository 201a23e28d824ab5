"""Where an ONNX export spends its time on whole clips, beside the rate of one large int8 matmul on the same cores."""

import argparse
import json
import tempfile
import timeit
from collections import Counter
from pathlib import Path

import numpy as np
import onnx
import onnx.parser
import onnxruntime
import torch

from .common import print_hardware, print_table
from .speech import utterances

INT8_PRODUCTS = ("MatMulInteger", "MatMulIntegerToFloat", "DynamicQuantizeMatMul")
INT8 = "int8 matmuls"
ATTENTION = "Attention"


def session(model: Path | bytes, profile: Path | None = None) -> onnxruntime.InferenceSession:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    options.enable_profiling = profile is not None
    options.profile_file_prefix = str(profile)
    return onnxruntime.InferenceSession(model, options, providers=["CPUExecutionProvider"])


def best_int8_rate(size: int = 1024) -> float:
    """Multiply-accumulates a second."""
    model = onnx.parser.parse_model(
        '<ir_version: 10, opset_import: ["" : 20]> product (uint8[?, ?] x) => (int32[?, ?] y) {y = MatMulInteger(x, w)}'
    )
    model.graph.initializer.append(onnx.numpy_helper.from_array(np.ones((size, size), np.int8), "w"))
    run = session(model.SerializeToString()).run
    feeds = {"x": np.ones((size, size), np.uint8)}
    return size**3 / min(timeit.repeat(lambda: run(None, feeds), number=1, repeat=100))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("manifest", type=Path)
    args = parser.parse_args()
    print_hardware()
    with tempfile.TemporaryDirectory() as folder:
        profiled = session(args.file, Path(folder, "profile"))
        for clip in utterances(args.manifest, 150):
            profiled.run(None, {"input_values": clip.audio.numpy()})
        events = json.loads(Path(profiled.end_profiling()).read_text())
    seconds = Counter()
    macs = 0
    for event in (each for each in events if each["name"].endswith("_kernel_time")):
        kind = event["args"]["op_name"]
        if kind not in ("If", "Loop"):  # their nodes have events of their own
            name = INT8 if kind in INT8_PRODUCTS else ATTENTION if kind == "MultiHeadAttention" else kind
            seconds[name] += event["dur"] / 1e6
        if kind in INT8_PRODUCTS:  # by the shapes that ran, since merging frames shortens them
            (read,), (written,) = (event["args"][f"{end}_type_shape"][0].values() for end in ("input", "output"))
            macs += np.prod(read) * written[-1]
    print_table(["", "Share"], [[name, f"{time / seconds.total():.1%}"] for name, time in seconds.most_common(14)])
    print(f"{INT8}: {macs / seconds[INT8] / 1e9:.0f} GMAC a second, of {best_int8_rate() / 1e9:.0f} at best")


if __name__ == "__main__":
    main()
