"""Which operators can take int8, by the error that each would add where the user cares."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Literal

import onnx
import torch
from torch import Tensor

from ..numerics.output_error import MAX_BATCH_WEIGHT, OutputError
from .graph import Traceable
from .operators import Weighted

# How an operator's input gets its scale: one for each call, one for each frame, or one for all time.
Mode = Literal["tensor", "frame", "fixed"]
WEIGHT_LEVELS = 63  # seven bits keep CPUs without VNNI from saturating
MIN_WEIGHTS = 4096  # below this, quantising the input costs more than the product saves
HEADROOM = 1.1  # of a fixed range, for louder frames than calibration saw
BALANCE = 0.5  # 0 leaves the inputs' outliers where they are, and 1 moves them wholly into the weights
MIN_BALANCE_GAIN = 1.5  # in rounding error: balancing costs a pass over the input
MAX_ROWS = 2000  # of a conv layer's, on which its rounding error is measured


@dataclass
class Operator:
    """One operator. Its errors are in the units of `OutputError`, and add up over operators.

    Attributes:
        balance: (inputs,) its input is divided by this before rounding, and its weights are multiplied; or None.
        low, high: The range of its input, after any balancing.
    """

    module: Weighted
    macs: float = 0.0
    low: float = -4.0
    high: float = 4.0
    balance: Tensor | None = None
    errors: dict[Mode, float] = field(default_factory=dict)

    def rounded_weights(self) -> tuple[Tensor, Tensor]:
        """Whole numbers in the matrix's shape, and a scale for each output that broadcasts over them."""
        matrix, axis = self.module.matrix.detach(), self.module.output_axis
        if self.balance is not None:
            matrix = matrix * self.module.along_inputs(self.balance)
        others = [each for each in range(matrix.dim()) if each != axis]
        scales = matrix.abs().amax(others, keepdim=True).clamp(min=1e-12) / WEIGHT_LEVELS
        return (matrix / scales).round(), scales


def quantisable_operators(model: Traceable, graph: onnx.ModelProto, kind: type[Weighted]) -> dict[str, Operator]:
    """The operators that could take int8, by the name of their weight in the graph."""
    used = {name for node in graph.graph.node for name in node.input}
    return {
        f"{name}.matrix": Operator(module)
        for name, module in model.named_modules()
        if isinstance(module, kind) and module.matrix.numel() >= MIN_WEIGHTS and f"{name}.matrix" in used
    }


@contextmanager
def _recording(operators: Sequence[Operator]) -> Iterator[list[tuple[Operator, Tensor, Tensor]]]:
    """Each call's operator, input and output."""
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
    found: dict[int, list[Tensor]] = {id(operator): [] for operator in operators}
    with _recording(operators) as calls:
        for audio in clips:
            model.backbone.encode(audio)
            for operator, inputs, output in calls:
                module = operator.module
                rows = inputs.movedim(module.channel_axis, -1).flatten(0, -2)
                found[id(operator)].append(torch.stack([rows.amin(0), rows.amax(0), rows.square().mean(0)]))
                operator.macs += output.numel() * module.matrix.numel() / module.matrix.shape[module.output_axis]
            calls.clear()
    for operator in operators:
        lows, highs, squares = torch.stack(found[id(operator)]).unbind(1)
        low, high = lows.amin(0).clamp(max=0), highs.amax(0).clamp(min=0)
        if balances and operator.module.reads_all_channels:
            operator.balance = _balance(operator.module, high - low, squares.mean(0))
        divisor = 1.0 if operator.balance is None else operator.balance
        operator.low, operator.high = HEADROOM * float((low / divisor).min()), HEADROOM * float((high / divisor).max())


def _balance(module: Weighted, ranges: Tensor, squares: Tensor) -> Tensor | None:
    """(inputs,), from each input channel's range and mean square; None where it would gain little."""
    matrix = module.matrix.detach().movedim((module.output_axis, module.input_axis), (0, 1))
    matrix = matrix.reshape(*matrix.shape[:2], -1)  # (outputs, inputs, taps)
    relative = matrix / matrix.square().mean((1, 2), keepdim=True).sqrt().clamp(min=1e-12)
    sizes = relative.square().mean((0, 2)).sqrt()
    factors = (ranges + 0.02 * ranges.median() + 1e-12) ** BALANCE / (sizes + 0.02 * sizes.median() + 1e-12) ** (
        1 - BALANCE
    )

    def rounding_error(divisors: Tensor) -> Tensor:
        scaled = relative * divisors[:, None]
        of_inputs = ((ranges / divisors).max() / 255) ** 2 * scaled.square().sum()
        of_weights = (scaled.abs().amax((1, 2)) / WEIGHT_LEVELS).square().sum() * (squares / divisors**2).sum()
        return of_inputs + of_weights * matrix.shape[2]

    gain = rounding_error(torch.ones_like(factors)) / rounding_error(factors)
    return factors / factors.median() if gain > MIN_BALANCE_GAIN else None


def measure_errors(
    model: Traceable, operators: Sequence[Operator], clips: Sequence[Tensor], modes: Sequence[Mode], error: OutputError
) -> None:
    """One backward pass of the probes that pruning uses, for each clip, covers all operators."""
    generator, found = torch.Generator().manual_seed(0), list[list[list[float]]]()
    with _recording(operators) as calls:
        for audio in clips:
            with torch.enable_grad():
                states = model.backbone.encode(audio)
                outputs = [output for _, _, output in calls]
                gradients = error.backward(states, generator, outputs)[1]
            frames = states.last.shape[0] * states.last.shape[1]
            own = {
                id(operator): [_rounding_error(operator, inputs, output, gradient, mode) / frames for mode in modes]
                for (operator, inputs, output), gradient in zip(calls, gradients)
            }
            found.append([own[id(operator)] for operator in operators])
            calls.clear()
    errors = torch.tensor(found)  # (clips, operators, modes)
    totals = errors.sum((1, 2), keepdim=True) + 1e-30
    means = (errors * (MAX_BATCH_WEIGHT * totals.median() / totals).clamp(max=1)).mean(0)
    for operator, own_errors in zip(operators, means.tolist()):
        operator.errors = dict(zip(modes, own_errors))


def _rounded(values: Tensor, low: float, high: float) -> Tensor:
    step = max(high - low, 1e-12) / 255
    return (values.clamp(low, high) / step).round() * step


def _rounded_input(inputs: Tensor, operator: Operator, mode: Mode) -> Tensor:
    if mode == "fixed":
        return _rounded(inputs, operator.low, operator.high)
    peaks = inputs.abs().amax(-1, keepdim=True) + 1e-12 if mode == "frame" else inputs.new_ones(())
    scaled = inputs / peaks
    return _rounded(scaled, min(0.0, float(scaled.min())), max(0.0, float(scaled.max()))) * peaks


@torch.no_grad()
def _rounding_error(operator: Operator, inputs: Tensor, output: Tensor, gradient: Tensor, mode: Mode) -> float:
    module = operator.module
    if operator.balance is not None:
        inputs = inputs / module.along_channels(operator.balance)
    inputs, (levels, scales) = _rounded_input(inputs, operator, mode), operator.rounded_weights()
    every = max(1, inputs.shape[1] // MAX_ROWS) if module.channel_axis == -1 else 1
    change = module.apply_matrix(inputs[:, ::every], levels * scales) - output[:, ::every]
    return every * float((change * gradient[:, ::every]).sum(module.channel_axis).square().sum())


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
