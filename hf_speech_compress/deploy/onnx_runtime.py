"""ONNX Runtime: `model.onnx`, with int8 inputs scaled as they come."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import torch
from onnx import TensorProto, helper, numpy_helper

from .graph import balanced_input, rewritten
from .int8 import Mode, Operator
from .operators import Matmul, Weighted
from .runtime import Session


class OnnxRuntime:
    title, file_name = "ONNX Runtime", "model.onnx"
    native_convs, has_optional_inputs = False, True
    modes: tuple[Mode, ...] = ("tensor", "frame")
    quantisable: type[Weighted] = Matmul

    def quantised(
        self, graph: onnx.ModelProto, operators: Mapping[str, Operator], chosen: Mapping[str, Mode]
    ) -> onnx.ModelProto:
        shared: dict[tuple[str, Mode], str] = {}  # queries, keys and values read the same input

        def rewrite(node: onnx.NodeProto) -> tuple[list[onnx.NodeProto], dict[str, np.ndarray]]:
            (source, name), (target,) = node.input, node.output
            mode, operator, nodes, constants = chosen[name], operators[name], [], dict[str, np.ndarray]()
            if operator.balance is not None:
                source, scaling, constants = balanced_input(source, name, (1 / operator.balance).numpy())
                nodes.append(scaling)
            if (source, mode) not in shared:
                shared[source, mode] = f"{target}.input"
                nodes += _quantise_input(source, shared[source, mode], mode)
            own, (levels, scales) = shared[source, mode], operator.rounded_weights()
            last = target if mode == "tensor" else f"{target}.unit"
            nodes += [
                helper.make_node("MatMulInteger", [f"{own}.bytes", f"{name}.int8", f"{own}.zero"], [f"{target}.sums"]),
                helper.make_node("Cast", [f"{target}.sums"], [f"{target}.floats"], to=TensorProto.FLOAT),
                helper.make_node("Mul", [f"{own}.scale", f"{name}.scale"], [f"{target}.scales"]),
                helper.make_node("Mul", [f"{target}.floats", f"{target}.scales"], [last]),
            ]
            if mode == "frame":
                nodes.append(helper.make_node("Mul", [last, f"{own}.peaks"], [target]))
            return nodes, constants | {
                f"{name}.int8": levels.to(torch.int8).numpy(),
                f"{name}.scale": scales[0].numpy(),
            }

        return rewritten(graph, chosen, rewrite)

    def save(self, graph: onnx.ModelProto, file: Path) -> None:
        onnx.save(graph, file)

    def open(self, file: Path, exact: bool = False) -> Session:
        options = onnxruntime.SessionOptions()
        options.log_severity_level, options.intra_op_num_threads = 3, torch.get_num_threads()
        # Idle threads that spin would slow down whatever is timed next.
        options.add_session_config_entry("session.force_spinning_stop", "1")
        onnxruntime.disable_telemetry_events()
        return partial(onnxruntime.InferenceSession(str(file), options, providers=["CPUExecutionProvider"]).run, None)


def _quantise_input(source: str, own: str, mode: Mode) -> list[onnx.NodeProto]:
    """For "frame", each frame is first divided by its peak, so that quiet frames keep their precision."""
    nodes = []
    if mode == "frame":
        nodes = [
            helper.make_node("Constant", [], [f"{own}.axes"], value_ints=[-1]),
            helper.make_node(
                "Constant", [], [f"{own}.least"], value=numpy_helper.from_array(np.array(1e-12, np.float32))
            ),
            helper.make_node("Abs", [source], [f"{own}.sizes"]),
            helper.make_node("ReduceMax", [f"{own}.sizes", f"{own}.axes"], [f"{own}.largest"]),
            helper.make_node("Add", [f"{own}.largest", f"{own}.least"], [f"{own}.peaks"]),
            helper.make_node("Div", [source, f"{own}.peaks"], [f"{own}.scaled"]),
        ]
        source = f"{own}.scaled"
    return [
        *nodes,
        helper.make_node("DynamicQuantizeLinear", [source], [f"{own}.bytes", f"{own}.scale", f"{own}.zero"]),
    ]
