"""Models and exports beside the usual five-line recipe, torch.onnx.export and quantize_dynamic, timed in turn."""

import argparse
import tempfile
import threading
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import psutil
import torch

from hf_speech_compress.checkpoints.speech_model import load_model
from hf_speech_compress.deploy.exported import Exported, is_export
from hf_speech_compress.deploy.onnx_runtime import OnnxRuntime
from hf_speech_compress.devices import Timing

from .common import noise, print_hardware, print_table


def plain_int8(model: torch.nn.Module, folder: Path) -> Path:
    from onnxruntime.quantization import quantize_dynamic  # only now that its telemetry is off

    axes = [{0: torch.export.Dim.DYNAMIC, 1: torch.export.Dim.DYNAMIC}]
    program = torch.onnx.export(model, (torch.zeros(2, 32_000),), input_names=["input_values"], dynamic_shapes=axes)
    graph = program.model_proto
    del graph.graph.value_info[:]  # the quantiser infers the shapes again, and stops at any that differ
    quantize_dynamic(graph, folder / "int8.onnx", ["MatMul"], per_channel=True, reduce_range=True)
    return folder / "int8.onnx"


def _extra_megabytes(name: str, seconds: float) -> float:
    run = Exported.open(Path(name)).run if is_export(name) else load_model(name).whole()
    with torch.no_grad():
        run(noise(1, 1))
        audio, process, peak, done = noise(1, seconds), psutil.Process(), [0], threading.Event()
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
    parser.add_argument("models", nargs="*", help="checkpoints, or folders of exports")
    parser.add_argument("--teacher", default="facebook/wav2vec2-base-960h")
    parser.add_argument("--memory", type=float, metavar="SECONDS", help="the extra memory for so long a clip instead")
    args = parser.parse_args()
    print_hardware()
    if args.memory:
        with get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            found = pool.map(partial(_extra_megabytes, seconds=args.memory), args.models, chunksize=1)
        return print_table(["", "MB"], [[name, f"{own:.0f}"] for name, own in zip(args.models, found)])
    timing, teacher = Timing(torch.device("cpu")), load_model(args.teacher).whole()
    calls = {"Stock PyTorch": partial(teacher, timing.noise())}
    with tempfile.TemporaryDirectory() as folder:
        session = OnnxRuntime().open(plain_int8(teacher, Path(folder)))
    calls["Plain int8"] = partial(session, {"input_values": timing.noise().numpy()})
    for name in args.models:
        run = Exported.open(Path(name)).run if is_export(name) else load_model(name).whole()
        calls[name] = partial(run, timing.noise())
    times = timing.in_turn(calls, rounds=7, seconds=60)
    rows = [[name, f"{1e3 * own:.0f}", f"{times['Stock PyTorch'] / own:.2f}x"] for name, own in times.items()]
    print_table(["", "ms for 10 s", "Speed"], rows)


if __name__ == "__main__":
    main()
