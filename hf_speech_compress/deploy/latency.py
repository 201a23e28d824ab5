"""Latency as a cost for a file in a runtime. int8 cheapens weights and not attention, so it wants other shapes."""

from __future__ import annotations

import tempfile
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import pairwise
from pathlib import Path

import numpy as np
import onnx
import torch
from onnx import TensorProto, helper, numpy_helper

from ..checkpoints.speech_model import SpeechModel
from ..devices import Timing
from ..modeling.compact_backbone import CompactBackbone
from ..modeling.compact_matmul import matmul
from ..modeling.configuration_compact import CompactConfig
from ..pruning.budget.cost import Cost
from ..pruning.budget.latency import Call, LatencyMeter
from ..pruning.groups import rows_per_unit, with_widths
from .graph import OPSET, Traceable, traced, weights_folder
from .int8 import quantisable_operators
from .operators import Matmul
from .rounding import Operator
from .runtime import Runtime

TIMED_LAYERS = 4


class RuntimeLatencyMeter(LatencyMeter):
    """The table is PyTorch's, with the runtime's price for a weight. A whole shape is exported and timed."""

    def __init__(self, teacher: CompactBackbone, timing: Timing, runtime: Runtime, quantise: bool) -> None:
        super().__init__(teacher, timing)
        self.runtime = runtime
        self.quantise = quantise
        self.width = teacher.config.hidden_size

    def _opened(
        self,
        graph: onnx.ModelProto,
        operators: dict[str, Operator],
        feeds: dict[str, np.ndarray],
        weights: Path | None = None,
    ) -> Call:
        if self.quantise:
            graph = self.runtime.quantised(graph, operators, dict.fromkeys(operators, self.runtime.modes[0]))
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder, self.timing.applied():
            self.runtime.save(graph, Path(folder, self.runtime.file_name), weights)
            return partial(self.runtime.open(Path(folder, self.runtime.file_name)), feeds)

    def _call(self, config: CompactConfig, counts: np.ndarray) -> Call:
        model = self._build(config, **with_widths(config, counts), rank_shortcuts=not self.quantise)
        module = Traceable(SpeechModel(model), (), self.runtime.native_convs)
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
            weights = weights_folder(model, Path(scratch))
            graph = traced(module, False, weights)
            operators = quantisable_operators(module, graph, self.runtime.quantisable)
            return self._opened(graph, operators, {"input_values": self.audio.numpy()}, weights)

    @cached_property
    def _weight_ratio(self) -> float:
        """The runtime's time for a chain of linear layers, over PyTorch's."""
        generator = torch.Generator().manual_seed(0)
        rows = torch.randn(len(self.audio), self.audio.shape[1] // 320, self.width, generator=generator)
        sizes = [self.width, 2 * self.width] * TIMED_LAYERS
        weights = [torch.randn(out, size, generator=generator) / size**0.5 for size, out in pairwise(sizes)]
        operators = {f"w{n}": Operator(Matmul(weight.t(), None)) for n, weight in enumerate(weights)}

        def in_pytorch() -> None:
            hidden = rows
            for weight in weights:
                hidden = matmul(hidden, weight, None)

        calls = {
            "runtime": self._opened(_chain(list(operators.values())), operators, {"x0": rows.numpy()}),
            "torch": in_pytorch,
        }
        times = self.timing.in_turn(calls, rounds=15, seconds=2.0)
        return times["runtime"] / times["torch"]

    def _whole_table(self, config: CompactConfig) -> Cost:
        cost = super()._whole_table(config)
        ratio = self._weight_ratio
        of_weights = cost.per_weight * rows_per_unit(config).sum(1) * config.stream_width
        per_unit = cost.per_unit + (ratio - 1) * of_weights
        cost = replace(cost, per_unit=per_unit, per_pair=ratio * cost.per_pair, per_weight=ratio * cost.per_weight)
        return replace(cost, takes_shortcuts=not self.quantise)


def _chain(operators: Sequence[Operator]) -> onnx.ModelProto:
    """x0 (batch, frames, n) through each operator's matrix in turn."""
    nodes = [helper.make_node("MatMul", [f"x{n}", f"w{n}"], [f"x{n + 1}"]) for n in range(len(operators))]
    weights = [
        numpy_helper.from_array(operator.module.matrix.detach().numpy(), f"w{n}")
        for n, operator in enumerate(operators)
    ]
    ends = [
        [helper.make_tensor_value_info(name, TensorProto.FLOAT, ["batch", "frames", size])]
        for name, size in (("x0", weights[0].dims[0]), (f"x{len(operators)}", weights[-1].dims[1]))
    ]
    graph = helper.make_graph(nodes, "chain", *ends, weights)
    return helper.make_model(graph, opset_imports=[helper.make_opsetid("", OPSET)], ir_version=10)
