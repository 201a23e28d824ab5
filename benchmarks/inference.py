"""10 s of audio at batch 1, through plain `model(x)` and through ONNX Runtime, against stock HuBERT Base."""

import copy
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
import transformers

from hf_speech_compress import CompactHubertConfig, CompactHubertModel
from hf_speech_compress.checkpoints.families import to_compact
from hf_speech_compress.checkpoints.speech_model import load_model
from hf_speech_compress.deploy.onnx_export import open_session, quantise
from hf_speech_compress.deploy.onnx_graph import make_mask_optional, write_graph
from hf_speech_compress.devices import PRECISIONS, fastest_precision, pick_device, time_in_turn
from hf_speech_compress.evaluation.profile import size_figures

from .common import S80, noise, print_table

MATMUL_SIZE = 2048


def onnx_rivals(model: Any, audio: torch.Tensor, folder: Path) -> dict[str, Callable[[], object]]:
    files = {"S80, ONNX Runtime": folder / "fp32.onnx", "S80, ONNX Runtime int8": folder / "int8.onnx"}
    write_graph(load_model(model), folder / "fp32.onnx", masked=True)
    quantise(*files.values())
    for file in files.values():
        make_mask_optional(file)
    feeds = {"input_values": audio.cpu().numpy()}
    return {name: partial(open_session(file).run, None, feeds) for name, file in files.items()}


@torch.no_grad()
def main() -> None:
    device = pick_device()
    audio, matrix = noise(1, 10).to(device), torch.randn(MATMUL_SIZE, MATMUL_SIZE, device=device)
    stock = transformers.HubertModel(transformers.HubertConfig()).eval().to(device)
    small = CompactHubertModel(CompactHubertConfig(**S80)).eval().to(device)
    models = {"Stock Base": stock, "Base, our class": to_compact(stock), "S80": small}
    models["S80, torch.compile"] = torch.compile(small, fullgraph=True)
    rivals = {name: partial(model, audio) for name, model in models.items()}
    if (half := fastest_precision(device)) != "fp32":
        halved = copy.deepcopy(small).to(PRECISIONS[half])
        rivals[f"S80, {half}"] = partial(halved, audio)
        rivals[f"S80, {half}, torch.compile"] = partial(torch.compile(halved, fullgraph=True), audio)
    else:
        print("This device has no fast half precision, so none is timed.\n")
    with tempfile.TemporaryDirectory() as folder:
        rivals.update(onnx_rivals(small, audio, Path(folder)))
        times = time_in_turn({**rivals, "matmul": partial(torch.mm, matrix, matrix)}, device, rounds=15)
    peak = MATMUL_SIZE**3 / times.pop("matmul")
    macs = {True: size_figures(load_model(small))["macs"], False: size_figures(load_model(stock))["macs"]}
    rows = [
        [
            name,
            f"{1e3 * time:.0f}",
            f"{times['Stock Base'] / time:.2f}x",
            f"{10 * macs['S80' in name] / time / peak:.0%}",
        ]
        for name, time in times.items()
    ]
    print_table(["Model", "ms", "Against stock", f"Share of the fp32 matmul rate ({peak / 1e9:.0f} GMAC/s)"], rows)


if __name__ == "__main__":
    main()
