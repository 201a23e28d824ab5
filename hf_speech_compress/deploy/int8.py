"""Which operators can take int8, by the error that each would add where the user cares."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial

import onnx
import torch
from torch import Tensor

from ..numerics.output_error import MAX_BATCH_WEIGHT, OutputError
from .graph import Traceable
from .operators import Matmul, Weighted
from .rewriting import nodes_of
from .rounding import Mode, Operator

ALIKE_FRAMES = 8  # neighbouring frames whose rounding errors are taken to add up
MIN_WEIGHTS = 4096  # below this, quantising the input costs more than the product saves


def quantisable_operators(model: Traceable, graph: onnx.ModelProto, kind: type[Weighted]) -> dict[str, Operator]:
    """The operators that could take int8, by the name of their weight in the graph."""
    used = {name for node in nodes_of(graph.graph) for name in node.input}
    return {
        f"{name}.matrix": Operator(module)
        for name, module in model.named_modules()
        if isinstance(module, kind) and module.matrix.numel() >= MIN_WEIGHTS and f"{name}.matrix" in used
    }


@contextmanager
def _recording(operators: Sequence[Operator]) -> Iterator[list[tuple[Operator, Tensor, Tensor]]]:
    """Record the operator, the input and the output of each call."""
    calls: list[tuple[Operator, Tensor, Tensor]] = []

    def record(operator: Operator, module: Weighted, inputs: tuple[Tensor], output: Tensor) -> None:
        calls.append((operator, inputs[0].detach(), output))

    with ExitStack() as hooks:
        for operator in operators:
            hooks.enter_context(operator.module.register_forward_hook(partial(record, operator)))
        yield calls


@torch.no_grad()
def fit_ranges(model: Traceable, operators: Sequence[Operator], clips: Sequence[Tensor], balances: bool = True) -> None:
    """Find each input's range, and move its outlying channels into the weights where that pays."""
    with _recording(operators) as calls:
        for audio in clips:
            model.backbone.encode(audio)
            for operator, inputs, output in calls:
                operator.observe(inputs, output)
            calls.clear()
    for operator in operators:
        operator.fit_range(balances)


def measure_errors(
    model: Traceable, operators: Sequence[Operator], clips: Sequence[Tensor], modes: Sequence[Mode], error: OutputError
) -> None:
    """Predict each operator's quantisation error at the outputs, from one backward pass a clip."""
    generator = torch.Generator().manual_seed(0)
    found = list[list[list[float]]]()
    with _recording(operators) as calls:
        for audio in clips:
            with torch.enable_grad():
                states = model.backbone.encode(audio)
                outputs = [output for _, _, output in calls]
                gradients = error.backward(states, generator, outputs)[1]
            frames = states.last.shape[0] * states.last.shape[1]
            by_operator = {
                id(operator): [_rounding_error(operator, (inputs, output, gradient), mode, frames) for mode in modes]
                for (operator, inputs, output), gradient in zip(calls, gradients)
            }
            found.append([by_operator[id(operator)] for operator in operators])
            calls.clear()
    errors = torch.tensor(found)  # (clips, operators, modes)
    totals = errors.nan_to_num(posinf=0).sum((1, 2), keepdim=True) + 1e-30
    means = (errors * (MAX_BATCH_WEIGHT * totals.median() / totals).clamp(max=1)).mean(0)
    for operator, operator_errors in zip(operators, means.tolist()):
        operator.errors = dict(zip(modes, operator_errors))


@torch.no_grad()
def _rounding_error(operator: Operator, call: tuple[Tensor, Tensor, Tensor], mode: Mode, frames: int) -> float:
    """Predict the error for one output frame, from the operator's input, its output and the gradient there."""
    inputs, output, gradient = call
    levels, scales = operator.rounded_weights
    module = operator.module
    if mode == "frame" and not isinstance(module, Matmul):  # a window's frames would have different scales
        return torch.inf
    change = module.apply_matrix(operator.rounded_input(inputs, mode), levels * scales) - output
    effects = (change * gradient).sum(module.channel_axis).flatten()
    # Steady sound is rounded alike from row to row, so those errors add up before they are squared.
    runs = effects.tensor_split(max(1, frames // ALIKE_FRAMES))
    return float(torch.stack([run.sum() for run in runs]).square().sum()) / frames


def choose(operators: dict[str, Operator], modes: Sequence[Mode], allowed: float) -> dict[str, Mode]:
    """The operators for int8, each with the fastest of `modes` that keeps the summed error within `allowed`."""
    levels = dict.fromkeys(operators, 0)  # an index into `modes`; one past them is float
    slowdowns = [0.3] * (len(modes) - 1) + [1.0]  # of each step, for a unit of the operator's arithmetic

    def error(name: str, level: int) -> float:
        return operators[name].errors[modes[level]] if level < len(modes) else 0.0

    def gain(name: str, level: int) -> float:
        return (error(name, levels[name]) - error(name, level)) / (
            sum(slowdowns[levels[name] : level]) * operators[name].macs
        )

    while not sum(error(name, level) for name, level in levels.items()) <= allowed:
        steps = [(name, higher) for name, level in levels.items() for higher in range(level + 1, len(modes) + 1)]
        name, level = max(steps, key=lambda step: gain(*step))
        levels[name] = level
    return {name: modes[level] for name, level in levels.items() if level < len(modes)}
