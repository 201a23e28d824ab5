"""One clip through `model(x)` and through each export, against stock fp32 HuBERT Base."""

import argparse
import copy
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
import transformers
from onnx import TensorProto, helper, numpy_helper

from hf_speech_compress import CompactHubertConfig, CompactHubertModel, demo
from hf_speech_compress.checkpoints.speech_model import load_model
from hf_speech_compress.data.batches import utterances
from hf_speech_compress.data.corpus import Corpus
from hf_speech_compress.deploy import int8
from hf_speech_compress.deploy.graph import Traceable, traced
from hf_speech_compress.deploy.onnx_runtime import OnnxRuntime
from hf_speech_compress.deploy.openvino_runtime import OpenVino
from hf_speech_compress.deploy.quantise import ALLOWED_ERRORS
from hf_speech_compress.deploy.runtime import Runtime
from hf_speech_compress.devices import Timing, fastest_precision
from hf_speech_compress.evaluation.profile import size_figures
from hf_speech_compress.numerics.output_error import OutputError

from .common import LIGHT_AND_HALF, S80, print_table

MATMUL_SIZE = 2048
CPU = torch.device("cpu")
SHAPES = {"S80": S80, "S80, light, half rate": S80 | LIGHT_AND_HALF}


def write_exports(model: torch.nn.Module, runtime: Runtime, folder: Path) -> dict[str, Path]:
    """As `export` writes them, without its checks."""
    files = {kind: folder / kind / runtime.file_name for kind in ("float", "int8")}
    if not files["int8"].exists():
        module = Traceable(load_model(model), (), runtime.native_convs)
        graph = runtime.with_default_mask(traced(module, True))
        operators = int8.quantisable_operators(module, graph, runtime.quantisable)
        clips = utterances(Corpus(demo.SPEECH), 10)
        shares = [0.0] * model.config.num_hidden_layers + [1.0]
        int8.fit_ranges(module, list(operators.values()), clips)
        error = OutputError.relative(None, shares, map(model.encode, clips))
        int8.measure_errors(module, list(operators.values()), clips, runtime.modes, error)
        quantised = runtime.quantised(graph, operators, int8.choose(operators, runtime.modes, ALLOWED_ERRORS[0]))
        for file, each in zip(files.values(), (graph, quantised)):
            file.parent.mkdir(parents=True, exist_ok=True)
            runtime.save(each, file)
    return files


def rivals_of(model: torch.nn.Module, exports: dict, audio: torch.Tensor) -> dict[str, Callable[[], object]]:
    rivals = {"PyTorch": partial(model, audio)}
    if fastest_precision(CPU) == "bf16":
        rivals["PyTorch, bf16"] = partial(copy.deepcopy(model).bfloat16(), audio)
    for runtime, files in exports.items():
        for kind, file in files.items():
            rivals[f"{runtime.title}, {kind}"] = partial(runtime.open(file), {"input_values": audio.numpy()})
    return rivals


def matmul_calls(folder: Path) -> dict[str, Callable[[], object]]:
    """The int8 one is ONNX Runtime's, since torch has no fast kernel on every CPU."""
    floats = torch.randn(MATMUL_SIZE, MATMUL_SIZE)
    weights = numpy_helper.from_array((15 * floats).to(torch.int8).numpy(), "weights")
    inputs = helper.make_tensor_value_info("inputs", TensorProto.UINT8, floats.shape)
    sums = helper.make_tensor_value_info("sums", TensorProto.INT32, floats.shape)
    node = helper.make_node("MatMulInteger", ["inputs", "weights"], ["sums"])
    graph = helper.make_graph([node], "matmul", [inputs], [sums], [weights])
    runtime = OnnxRuntime()
    file = folder / "matmul.onnx"
    runtime.save(helper.make_model(graph, opset_imports=[helper.make_opsetid("", 20)], ir_version=10), file)
    bytes_ = {"inputs": (15 * floats.abs()).byte().numpy()}
    return {"fp32": partial(torch.mm, floats, floats), "int8": partial(runtime.open(file), bytes_)}


@torch.no_grad()
def main(folder: Path) -> None:
    torch.manual_seed(0)
    stock = transformers.HubertModel(transformers.HubertConfig()).eval()
    runtimes = [OnnxRuntime(), OpenVino()]
    models = {name: CompactHubertModel(CompactHubertConfig(**shape)).eval() for name, shape in SHAPES.items()}
    exports = {
        name: {runtime: write_exports(model, runtime, folder / name / runtime.title) for runtime in runtimes}
        for name, model in models.items()
    }
    for timing in (Timing(CPU), Timing(CPU, threads=1, seconds=1)):
        audio = timing.noise()
        with timing.applied():
            calls = {
                ("stock", ""): partial(stock, audio),
                **{("matmul", k): call for k, call in matmul_calls(folder).items()},
            }
            for name, model in models.items():
                calls |= {(name, way): call for way, call in rivals_of(model, exports[name], audio).items()}
        times = timing.in_turn(calls, rounds=11, seconds=40)
        rows = {}
        for (name, way), seconds in times.items():
            if name in models:
                macs = size_figures(load_model(models[name]))["macs"] * timing.seconds
                share = macs / seconds * times["matmul", "int8" if "int8" in way else "fp32"] / MATMUL_SIZE**3
                rows.setdefault(way, [way]).append(f"{times['stock', ''] / seconds:.1f}x ({share:.0%})")
        rates = ", ".join(f"{kind} {MATMUL_SIZE**3 / times['matmul', kind] / 1e9:.0f}" for kind in ("fp32", "int8"))
        print(f"{timing.seconds:g} s, {timing.hardware()}: stock {1e3 * times['stock', '']:.0f} ms; GMAC/s {rates}\n")
        print_table(["Speed (share of the matmul rate)", *models], list(rows.values()))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--work_dir", type=Path, help="keep the exports here, and do not repeat them")
    with tempfile.TemporaryDirectory() as scratch:
        main(parser.parse_args().work_dir or Path(scratch))
