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
class Site:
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


def sites_of(model: Traceable, graph: onnx.ModelProto, kind: type[Weighted]) -> dict[str, Site]:
    """The operators that could take int8, by the name of their weight in the graph."""
    used = {name for node in graph.graph.node for name in node.input}
    return {
        f"{name}.matrix": Site(module)
        for name, module in model.named_modules()
        if isinstance(module, kind) and module.matrix.numel() >= MIN_WEIGHTS and f"{name}.matrix" in used
    }


@contextmanager
def _recording(sites: Sequence[Site]) -> Iterator[list[tuple[Site, Tensor, Tensor]]]:
    """Each call's operator, input and output."""
    calls: list[tuple[Site, Tensor, Tensor]] = []

    def record(site: Site, module: Weighted, inputs: tuple[Tensor], output: Tensor) -> None:
        calls.append((site, inputs[0].detach(), output))

    with ExitStack() as hooks:
        for site in sites:
            hooks.enter_context(site.module.register_forward_hook(partial(record, site)))
        yield calls


@torch.no_grad()
def fit_ranges(model: Traceable, sites: Sequence[Site], clips: Sequence[Tensor], balances: bool = True) -> None:
    """Find each input's range, and move its outlying channels into the weights where that pays."""
    found: dict[int, list[Tensor]] = {id(site): [] for site in sites}
    with _recording(sites) as calls:
        for audio in clips:
            model.backbone.encode(audio)
            for site, inputs, output in calls:
                module = site.module
                rows = inputs.movedim(module.channel_axis, -1).flatten(0, -2)
                found[id(site)].append(torch.stack([rows.amin(0), rows.amax(0), rows.square().mean(0)]))
                site.macs += output.numel() * module.matrix.numel() / module.matrix.shape[module.output_axis]
            calls.clear()
    for site in sites:
        lows, highs, squares = torch.stack(found[id(site)]).unbind(1)
        low, high = lows.amin(0).clamp(max=0), highs.amax(0).clamp(min=0)
        if balances and site.module.reads_all_channels:
            site.balance = _balance(site.module, high - low, squares.mean(0))
        divisor = 1.0 if site.balance is None else site.balance
        site.low, site.high = HEADROOM * float((low / divisor).min()), HEADROOM * float((high / divisor).max())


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
    model: Traceable, sites: Sequence[Site], clips: Sequence[Tensor], modes: Sequence[Mode], error: OutputError
) -> None:
    """One backward pass of the probes that pruning uses, for each clip, covers all operators."""
    generator, found = torch.Generator().manual_seed(0), list[list[list[float]]]()
    with _recording(sites) as calls:
        for audio in clips:
            with torch.enable_grad():
                states = model.backbone.encode(audio)
                outputs = [output for _, _, output in calls]
                gradients = error.backward(states, generator, outputs)[1]
            frames = states.last.shape[0] * states.last.shape[1]
            own = {
                id(site): [_rounding_error(site, inputs, output, gradient, mode) / frames for mode in modes]
                for (site, inputs, output), gradient in zip(calls, gradients)
            }
            found.append([own[id(site)] for site in sites])
            calls.clear()
    errors = torch.tensor(found)  # (clips, sites, modes)
    totals = errors.sum((1, 2), keepdim=True) + 1e-30
    means = (errors * (MAX_BATCH_WEIGHT * totals.median() / totals).clamp(max=1)).mean(0)
    for site, own_errors in zip(sites, means.tolist()):
        site.errors = dict(zip(modes, own_errors))


def _rounded(values: Tensor, low: float, high: float) -> Tensor:
    step = max(high - low, 1e-12) / 255
    return (values.clamp(low, high) / step).round() * step


def _rounded_input(inputs: Tensor, site: Site, mode: Mode) -> Tensor:
    if mode == "fixed":
        return _rounded(inputs, site.low, site.high)
    peaks = inputs.abs().amax(-1, keepdim=True) + 1e-12 if mode == "frame" else inputs.new_ones(())
    scaled = inputs / peaks
    return _rounded(scaled, min(0.0, float(scaled.min())), max(0.0, float(scaled.max()))) * peaks


@torch.no_grad()
def _rounding_error(site: Site, inputs: Tensor, output: Tensor, gradient: Tensor, mode: Mode) -> float:
    module = site.module
    if site.balance is not None:
        inputs = inputs / module.along_channels(site.balance)
    inputs, (levels, scales) = _rounded_input(inputs, site, mode), site.rounded_weights()
    every = max(1, inputs.shape[1] // MAX_ROWS) if module.channel_axis == -1 else 1
    change = module.apply_matrix(inputs[:, ::every], levels * scales) - output[:, ::every]
    return every * float((change * gradient[:, ::every]).sum(module.channel_axis).square().sum())


def choose(sites: dict[str, Site], modes: Sequence[Mode], allowed: float) -> dict[str, Mode]:
    """The operators for int8, each with the fastest of `modes` that keeps the summed error within `allowed`."""
    levels = dict.fromkeys(sites, 0)  # an index into `modes`; one past them is float
    slowdowns = [0.3] * (len(modes) - 1) + [1.0]  # of each step, for a unit of the operator's arithmetic

    def error(name: str, level: int) -> float:
        return sites[name].errors[modes[level]] if level < len(modes) else 0.0

    def gain(name: str, level: int) -> float:
        return (error(name, levels[name]) - error(name, level)) / (
            sum(slowdowns[levels[name] : level]) * sites[name].macs
        )

    while not sum(error(name, level) for name, level in levels.items()) <= allowed:
        steps = [(name, higher) for name, level in levels.items() for higher in range(level + 1, len(modes) + 1)]
        name, level = max(steps, key=lambda step: gain(*step))
        levels[name] = level
    return {name: modes[level] for name, level in levels.items() if level < len(modes)}
