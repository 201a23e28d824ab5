"""Changes to a traced graph's weighted nodes, in loops too."""

from __future__ import annotations

import copy
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field

import numpy as np
import onnx
from onnx import helper, numpy_helper

from .rounding import Operator

# What the usual quantisers take from a plain export. The rest are convolutions or spectra there.
PLAIN_MAPS = ("backbone.encoder.layers.", "backbone.feature_projection.", "head.")
WHOLE_MASK = "attention_mask_of_all_samples"


def nodes_of(graph: onnx.GraphProto) -> Iterator[onnx.NodeProto]:
    for node in graph.node:
        yield node
        for attribute in node.attribute:
            yield from nodes_of(attribute.g)


@dataclass
class Patch:
    """The nodes that stand for one node, and their constants."""

    nodes: list[onnx.NodeProto] = field(default_factory=list)
    constants: dict[str, np.ndarray] = field(default_factory=dict)

    def add(self, kind: str, inputs: list[str], output: str, **attributes: int | onnx.GraphProto) -> str:
        self.nodes.append(helper.make_node(kind, inputs, [output], **attributes))
        return output

    def constant(self, name: str, values: np.ndarray) -> str:
        self.constants[name] = values
        return name

    def balanced(self, source: str, prefix: str, operator: Operator) -> str:
        """Divide `source` by the operator's balance. New names start with `prefix`."""
        if operator.balance is None:
            return source
        factors = self.constant(f"{prefix}.balance", operator.module.along_channels(1 / operator.balance).numpy())
        return self.add("Mul", [source, factors], f"{prefix}.balanced")

    def frame_peaks(self, source: str, prefix: str) -> str:
        """(..., 1): each frame's largest size, and above zero."""
        axes = self.constant(f"{prefix}.axes", np.array([-1]))
        least = self.constant(f"{prefix}.least", np.array([1e-6], "f4"))
        lowest = self.add("Neg", [self.add("ReduceMin", [source, axes], f"{prefix}.min")], f"{prefix}.lowest")
        return self.add(
            "Max", [self.add("ReduceMax", [source, axes], f"{prefix}.max"), lowest, least], f"{prefix}.peaks"
        )


def rewritten(
    original: onnx.ModelProto, weights: Collection[str], rewrite: Callable[[onnx.NodeProto], Patch]
) -> onnx.ModelProto:
    """A copy in which each node with one of these weights gives way to its patch."""
    model = copy.deepcopy(original)
    constants = model.graph.initializer

    def visit(graph: onnx.GraphProto) -> None:
        nodes = []
        for node in map(copy.deepcopy, graph.node):
            for attribute in node.attribute:
                if attribute.HasField("g"):
                    visit(attribute.g)
            patch = rewrite(node) if len(node.input) > 1 and node.input[1] in weights else Patch([node])
            nodes += patch.nodes
            constants.extend(numpy_helper.from_array(values, name) for name, values in patch.constants.items())
        del graph.node[:]
        graph.node.extend(nodes)

    visit(model.graph)
    for position in reversed(range(len(constants))):
        if constants[position].name in weights:
            del constants[position]
    return model


def shield_front_end(original: onnx.ModelProto) -> onnx.ModelProto:
    """Keep `quantize_dynamic` off the MatMuls that cannot bear it. It takes only those that read an initializer
    directly, so theirs pass through an Identity, which a runtime drops when it loads the file.
    """
    model = copy.deepcopy(original)
    graph = model.graph
    constants = {each.name for each in graph.initializer if not each.name.startswith(PLAIN_MAPS)}
    shielded = set()
    for node in graph.node:
        if node.op_type == "MatMul" and node.input[1] in constants:
            shielded.add(node.input[1])
            node.input[1] += ".float"
    for name in sorted(shielded):
        graph.node.insert(0, helper.make_node("Identity", [name], [f"{name}.float"]))
    return model


def with_mask_from(model: onnx.ModelProto, patch: Patch) -> onnx.ModelProto:
    """The graph reads `WHOLE_MASK`, which `patch` makes, in place of `attention_mask`."""
    graph = model.graph
    for node in graph.node:
        node.input[:] = [WHOLE_MASK if name == "attention_mask" else name for name in node.input]
    for node in reversed(patch.nodes):
        graph.node.insert(0, node)
    graph.initializer.extend(numpy_helper.from_array(values, name) for name, values in patch.constants.items())
    return model
