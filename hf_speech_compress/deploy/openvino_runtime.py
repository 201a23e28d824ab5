"""OpenVINO: `openvino_model.xml`, with int8 inputs on ranges fixed by calibration."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType

import numpy as np
import onnx
import torch
from onnx import helper

from .graph import balanced_input, rewritten
from .int8 import Mode, Operator
from .operators import Weighted
from .runtime import Session


def import_openvino() -> ModuleType:
    """Importing OpenVINO reports to an outside host, unless its telemetry package cannot be imported."""
    sys.modules.setdefault("openvino_telemetry", None)  # type: ignore[arg-type]
    import openvino

    return openvino


class OpenVino:
    title, file_name = "OpenVINO", "openvino_model.xml"
    native_convs, has_optional_inputs = True, False
    modes: tuple[Mode, ...] = ("fixed",)
    quantisable: type[Weighted] = Weighted

    def __init__(self) -> None:
        self.openvino = import_openvino()
        self.core = self.openvino.Core()

    def quantised(
        self, graph: onnx.ModelProto, operators: Mapping[str, Operator], chosen: Mapping[str, Mode]
    ) -> onnx.ModelProto:
        """OpenVINO fuses pairs of QuantizeLinear and DequantizeLinear into the operators about them."""
        shared: dict[str, str] = {}

        def rewrite(node: onnx.NodeProto) -> tuple[list[onnx.NodeProto], dict[str, np.ndarray]]:
            source, name, *bias = node.input
            operator, nodes = operators[name], []
            (levels, scales), axis = operator.rounded_weights(), operator.module.output_axis
            step = max(operator.high - operator.low, 1e-12) / 255
            constants = {
                f"{name}.int8": levels.to(torch.int8).numpy(),
                f"{name}.scale": scales.flatten().numpy(),
            }
            constants[f"{name}.zero"] = np.zeros(scales.numel(), np.int8)
            if operator.balance is not None:
                source, scaling, factors = balanced_input(
                    source, name, operator.module.along_channels(1 / operator.balance).numpy()
                )
                nodes.append(scaling)
                constants |= factors
            if source not in shared:
                own = shared[source] = f"{name}.input"
                constants |= {
                    f"{own}.step": np.array(step, np.float32),
                    f"{own}.zero": np.array(round(-operator.low / step), np.uint8),
                }
                nodes.append(
                    helper.make_node("QuantizeLinear", [source, f"{own}.step", f"{own}.zero"], [f"{own}.bytes"])
                )
                nodes.append(
                    helper.make_node("DequantizeLinear", [f"{own}.bytes", f"{own}.step", f"{own}.zero"], [own])
                )
            nodes.append(
                helper.make_node(
                    "DequantizeLinear", [f"{name}.int8", f"{name}.scale", f"{name}.zero"], [f"{name}.float"], axis=axis
                )
            )
            node.input[:] = [shared[source], f"{name}.float", *bias]
            return [*nodes, node], constants

        return rewritten(graph, chosen, rewrite)

    def save(self, graph: onnx.ModelProto, file: Path) -> None:
        self.openvino.save_model(self.core.read_model(graph.SerializeToString()), file, compress_to_fp16=False)

    def open(self, file: Path, exact: bool = False) -> Session:
        settings: dict[str, object] = {"INFERENCE_NUM_THREADS": torch.get_num_threads(), "ENABLE_CPU_PINNING": False}
        if exact:
            settings["INFERENCE_PRECISION_HINT"] = "f32"
        request = self.core.compile_model(file, "CPU", settings).create_infer_request()
        return lambda inputs: list(request.infer(inputs).to_tuple())
