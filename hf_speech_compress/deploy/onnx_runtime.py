"""ONNX Runtime: `model.onnx`, with int8 inputs scaled as they come."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from functools import partial
from pathlib import Path

import numpy as np
import onnx
import onnx_ir
import onnxruntime
import torch
from onnx import TensorProto, helper, numpy_helper

from .looped_attention import with_attention_loops
from .operators import Matmul, Weighted
from .rewriting import WHOLE_MASK, Patch, nodes_of, rewritten, with_mask_from
from .rounding import Mode, Operator
from .runtime import Session


class OnnxRuntime:
    title = "ONNX Runtime"
    file_name = "model.onnx"
    native_convs = False
    padding_value: float | None = None
    modes: tuple[Mode, ...] = ("tensor", "frame")
    quantisable: type[Weighted] = Matmul

    def with_default_mask(self, graph: onnx.ModelProto) -> onnx.ModelProto:
        """Give the mask ONNX's optional type. The runtime would warn of an initializer at each loading."""
        mask = graph.graph.input[1]
        mask.type.CopyFrom(helper.make_optional_type_proto(mask.type))
        one = numpy_helper.from_array(np.ones((1, 1), np.int64))
        nodes = {
            "then_branch": helper.make_node("OptionalGetElement", [mask.name], ["mask.given"]),
            "else_branch": helper.make_node("Constant", [], ["mask.absent"], value=one),
        }
        branches = {
            name: helper.make_graph(
                [node], name, [], [helper.make_tensor_value_info(node.output[0], TensorProto.INT64, None)]
            )
            for name, node in nodes.items()
        }
        patch = Patch()
        patch.add("If", [patch.add("OptionalHasElement", [mask.name], "mask.is_given")], "mask.any", **branches)
        patch.add("Expand", ["mask.any", patch.add("Shape", ["input_values"], "audio_shape")], WHOLE_MASK)
        return with_mask_from(graph, patch)

    def quantised(
        self, graph: onnx.ModelProto, operators: Mapping[str, Operator], chosen: Mapping[str, Mode]
    ) -> onnx.ModelProto:
        shared: dict[tuple[str, Mode], tuple[str, str, str]] = {}  # queries, keys and values read the same input

        def rewrite(node: onnx.NodeProto) -> Patch:
            source, name = node.input
            (target,) = node.output
            patch = Patch()
            mode = chosen[name]
            levels, scales = operators[name].rounded_weights
            if (source, mode) not in shared:
                prefix = f"{target}.input"
                quantise = _by_frame if mode == "frame" else _by_tensor
                shared[source, mode] = quantise(patch, patch.balanced(source, prefix, operators[name]), prefix)
            values, step, zero = shared[source, mode]
            weights = patch.constant(f"{name}.int8", levels.numpy())
            sums = patch.add("MatMulInteger", [values, weights, zero], f"{target}.sums")
            floats = patch.add("Cast", [sums], f"{target}.floats", to=TensorProto.FLOAT)
            scale = patch.constant(f"{name}.scale", scales[0].numpy())
            if mode == "frame":
                patch.add("Mul", [patch.add("Mul", [floats, scale], f"{target}.unit"), step], target)
            else:  # in the form that the runtime fuses into one kernel
                patch.add("Mul", [floats, patch.add("Mul", [step, scale], f"{target}.scales")], target)
            return patch

        model = rewritten(graph, chosen, rewrite)
        _approximate_gelus(model.graph)
        return with_attention_loops(model, fused=True)

    def save(self, graph: onnx.ModelProto, file: Path, weights: Path | None = None) -> None:
        graph = with_attention_loops(graph)
        if weights is None:
            return onnx.save(graph, file)
        model = onnx_ir.from_proto(graph)
        onnx_ir.external_data.set_base_dir(model.graph, weights)
        onnx_ir.save(model, file, external_data=f"{file.name}.data")

    def open(self, file: Path, exact: bool = False) -> Session:
        options = onnxruntime.SessionOptions()
        options.log_severity_level = 3
        options.intra_op_num_threads = torch.get_num_threads()
        # Idle threads that spin would slow down whatever is timed next.
        options.add_session_config_entry("session.force_spinning_stop", "1")
        onnxruntime.disable_telemetry_events()
        return partial(onnxruntime.InferenceSession(str(file), options, providers=["CPUExecutionProvider"]).run, None)


def require_mask(graph: onnx.ModelProto) -> bool:
    """Undo `with_default_mask`, in place. Returns whether there was anything to undo."""
    masks = [value for value in graph.graph.input if value.type.HasField("optional_type")]
    if not masks:
        return False
    masks[0].type.CopyFrom(copy.deepcopy(masks[0].type.optional_type.elem_type))
    by_output = {node.output[0]: node for node in graph.graph.node}
    by_output["mask.any"].CopyFrom(helper.make_node("Identity", [masks[0].name], ["mask.any"]))
    graph.graph.node.remove(by_output["mask.is_given"])
    return True


def _approximate_gelus(graph: onnx.GraphProto) -> None:
    """Take GELU's tanh form, in place. It is quicker, and its error of 0.0005 is far below one step of int8."""
    for node in nodes_of(graph):
        if node.op_type == "Gelu":
            del node.attribute[:]
            node.attribute.append(helper.make_attribute("approximate", "tanh"))


def _by_tensor(patch: Patch, source: str, prefix: str) -> tuple[str, str, str]:
    """The names of the bytes, their step and their zero."""
    names = (f"{prefix}.bytes", f"{prefix}.step", f"{prefix}.zero")
    patch.nodes.append(helper.make_node("DynamicQuantizeLinear", [source], names))
    return names


def _by_frame(patch: Patch, source: str, prefix: str) -> tuple[str, str, str]:
    """Quantise with a step (..., 1) for each frame, so that quiet frames keep their precision."""
    share = patch.constant(f"{prefix}.share", np.array([1 / 127], "f4"))
    flat = patch.constant(f"{prefix}.flat", np.array([-1]))
    step = patch.add("Mul", [patch.frame_peaks(source, prefix), share], f"{prefix}.step")
    steps = patch.add("Reshape", [step, flat], f"{prefix}.steps")
    zero = patch.constant(f"{prefix}.zero", np.array(128, "u1"))
    zeros = patch.add("Expand", [zero, patch.add("Shape", [steps], f"{prefix}.count")], f"{prefix}.zeros")
    rows = patch.add("Flatten", [source], f"{prefix}.rows", axis=-1)
    rounded = patch.add("QuantizeLinear", [rows, steps, zeros], f"{prefix}.rounded", axis=0)
    return (
        patch.add("Reshape", [rounded, patch.add("Shape", [source], f"{prefix}.shape")], f"{prefix}.bytes"),
        step,
        zero,
    )
