"""OpenVINO: `openvino_model.xml`, with int8 inputs on ranges that calibration fixed, or scaled frame by frame."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import onnx
import torch

from ..transcription.exports import import_openvino, openvino_core
from .looped_attention import with_attention_loops
from .operators import Weighted
from .rewriting import WHOLE_MASK, Patch, rewritten, with_mask_from
from .rounding import Mode, Operator
from .runtime import Session


class OpenVino:
    title = "OpenVINO"
    file_name = "openvino_model.xml"
    native_convs = True
    padding_value: float | None = 1000.5  # far from any sample, and exact in half precision
    modes: tuple[Mode, ...] = ("fixed", "frame")
    quantisable: type[Weighted] = Weighted

    def __init__(self) -> None:
        self.openvino = import_openvino()
        self.core = openvino_core()

    def with_default_mask(self, graph: onnx.ModelProto) -> onnx.ModelProto:
        """Let the graph find the padding by its value, since OpenVINO has no optional inputs."""
        patch = Patch()
        value = patch.constant("padding_value", np.array(self.padding_value, np.float32))
        is_audio = patch.add("Not", [patch.add("Equal", ["input_values", value], "is_padding")], "is_audio")
        patch.add("Cast", [is_audio], WHOLE_MASK, to=onnx.TensorProto.INT64)
        del graph.graph.input[1]
        return with_mask_from(graph, patch)

    def quantised(
        self, graph: onnx.ModelProto, operators: Mapping[str, Operator], chosen: Mapping[str, Mode]
    ) -> onnx.ModelProto:
        """OpenVINO fuses pairs of QuantizeLinear and DequantizeLinear into the operators about them."""
        shared: dict[tuple[str, Mode], tuple[str, str | None]] = {}

        def rewrite(node: onnx.NodeProto) -> Patch:
            source, name, *bias = node.input
            (target,) = node.output
            patch = Patch()
            mode = chosen[name]
            operator = operators[name]
            if (source, mode) not in shared:
                shared[source, mode] = _rounded_input(patch, source, f"{name}.input", operator, mode)
            values, peaks = shared[source, mode]
            levels, scales = operator.rounded_weights
            stored = [
                patch.constant(f"{name}.int8", levels.numpy()),
                patch.constant(f"{name}.scale", scales.flatten().numpy()),
                patch.constant(f"{name}.zero", np.zeros(scales.numel(), np.int8)),
            ]
            weights = patch.add("DequantizeLinear", stored, f"{name}.float", axis=operator.module.output_axis)
            node.input[:] = [values, weights, *bias]
            patch.nodes.append(node)
            if peaks is not None:
                node.output[0] = f"{target}.unit"
                patch.add("Mul", [node.output[0], peaks], target)
            return patch

        return rewritten(graph, chosen, rewrite)

    def save(self, graph: onnx.ModelProto, file: Path, weights: Path | None = None) -> None:
        graph = with_attention_loops(graph)
        if weights is None:
            model = self.core.read_model(graph.SerializeToString())
        else:
            onnx.save(graph, weights / "graph.onnx")
            model = self.core.read_model(weights / "graph.onnx")
        for each in graph.metadata_props:
            model.set_rt_info(each.value, ["model_info", each.key])
        self.openvino.save_model(model, file, compress_to_fp16=False)

    def open(self, file: Path, exact: bool = False) -> Session:
        settings: dict[str, object] = {"INFERENCE_NUM_THREADS": torch.get_num_threads(), "ENABLE_CPU_PINNING": False}
        if exact:
            settings["INFERENCE_PRECISION_HINT"] = "f32"
        request = self.core.compile_model(file, "CPU", settings).create_infer_request()
        return lambda inputs: list(request.infer(inputs).to_tuple())


def _rounded_input(patch: Patch, source: str, prefix: str, operator: Operator, mode: Mode) -> tuple[str, str | None]:
    """Quantise an input. Returns its name, and that of the peaks that its frames were divided by, if any."""
    source = patch.balanced(source, prefix, operator)
    peaks = None
    step = max(operator.high - operator.low, 1e-12) / 255
    zero = round(-operator.low / step)
    if mode == "frame":
        peaks = patch.frame_peaks(source, prefix)
        step = 1 / 127
        zero = 128
        source = patch.add("Div", [source, peaks], f"{prefix}.scaled")
    grid = [
        patch.constant(f"{prefix}.step", np.array(step, "f4")),
        patch.constant(f"{prefix}.zero", np.array(zero, "u1")),
    ]
    rounded = patch.add("QuantizeLinear", [source, *grid], f"{prefix}.bytes")
    return patch.add("DequantizeLinear", [rounded, *grid], prefix), peaks
