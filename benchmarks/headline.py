"""The README's table: speed and word errors of these models, beside stock PyTorch and the usual int8 recipe."""

import argparse
import tempfile
import time
from pathlib import Path

import torch
import transformers

from hf_speech_compress.deploy.onnx_runtime import OnnxRuntime

from .common import print_hardware, print_table
from .speech import TEACHER, Recogniser, Utterance, recogniser, utterances, word_errors

TIMED_SECONDS = 300


def plain_int8() -> Recogniser:
    """torch.onnx.export, then quantize_dynamic on the MatMuls."""
    from onnxruntime.quantization import quantize_dynamic  # only now that its telemetry is off

    model = transformers.AutoModelForCTC.from_pretrained(TEACHER).eval()
    axes = [{0: torch.export.Dim.DYNAMIC, 1: torch.export.Dim.DYNAMIC}]
    program = torch.onnx.export(model, (torch.zeros(2, 32_000),), input_names=["input_values"], dynamic_shapes=axes)
    graph = program.model_proto
    del graph.graph.value_info[:]  # the quantiser infers the shapes again, and stops at any that differ
    with tempfile.TemporaryDirectory() as folder:
        quantize_dynamic(graph, Path(folder, "int8.onnx"), ["MatMul"], per_channel=True, reduce_range=True)
        session = OnnxRuntime().open(Path(folder, "int8.onnx"))
    return lambda audio: torch.from_numpy(session({"input_values": audio.numpy()})[0])


def seconds_in_turn(models: dict[str, Recogniser], speech: list[Utterance]) -> dict[str, float]:
    """All take turns on each clip, which none has seen before. The first only warms them up."""
    totals = dict.fromkeys(models, 0.0)
    for position, clip in enumerate(speech):
        for name, model in models.items():
            began = time.perf_counter()
            model(clip.audio)
            totals[name] += (time.perf_counter() - began) * (position > 0)
    return totals


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", help="checkpoints, or folders of exports")
    parser.add_argument("--speech", type=Path, nargs="+", required=True, help="manifests; the first is also timed")
    parser.add_argument("--only_ours", action="store_true", help="count no word errors for the first two rows")
    args = parser.parse_args()
    print_hardware()
    models = {"Stock PyTorch": recogniser(TEACHER), "Plain ONNX int8": plain_int8()}
    models |= {name: recogniser(name) for name in args.models}
    seconds = seconds_in_turn(models, utterances(args.speech[0], TIMED_SECONDS))
    rows = []
    for name, model in models.items():
        speeds = [f"{seconds[rival] / seconds[name]:.2f}x" for rival in ("Stock PyTorch", "Plain ONNX int8")]
        counted = args.speech if name in args.models or not args.only_ours else []
        rows.append([name, *speeds, *(f"{word_errors(model, utterances(each)):.2f}" for each in counted)])
        print(*rows[-1], flush=True)
    print_table(["Model", "Speed", "Over plain int8", *(each.stem for each in args.speech)], rows)


if __name__ == "__main__":
    main()
