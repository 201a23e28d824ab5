"""Which operators can take int8, by the error that each would add to the model's outputs on speech."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Literal

import torch
from torch import Tensor
from torch.nn import functional as F

from .graph import Traceable
from .operators import Weighted

# How an operator's input gets its scale: one for each call, one for each frame, or one for all time.
Mode = Literal["tensor", "frame", "fixed"]
WEIGHT_LEVELS = 63  # seven bits keep CPUs without VNNI from saturating
MIN_WEIGHTS = 4096  # below this, quantising the input costs more than the product saves
HEADROOM = 1.1  # of a fixed range, for louder frames than calibration saw


@dataclass
class Site:
    """One operator. Its errors are shares of the outputs' energy, and add up over operators."""

    module: Weighted
    macs: float = 0.0
    low: float = 0.0
    high: float = 0.0
    errors: dict[Mode, float] = field(default_factory=dict)


def weight_scales(matrix: Tensor, output_axis: int) -> Tensor:
    """One for each output, in a shape that broadcasts over `matrix`."""
    others = [axis for axis in range(matrix.dim()) if axis != output_axis]
    return matrix.abs().amax(others, keepdim=True).clamp(min=1e-12) / WEIGHT_LEVELS


def _rounded(values: Tensor, low: float, high: float) -> Tensor:
    step = max(high - low, 1e-12) / 255
    return (values.clamp(low, high) / step).round() * step


def _rounded_input(inputs: Tensor, site: Site, mode: Mode) -> Tensor:
    if mode == "fixed":
        return _rounded(inputs, site.low, site.high)
    peaks = inputs.abs().amax(-1, keepdim=True) + 1e-12 if mode == "frame" else inputs.new_ones(())
    scaled = inputs / peaks
    return _rounded(scaled, min(0.0, float(scaled.min())), max(0.0, float(scaled.max()))) * peaks


def measure_sites(
    model: Traceable, clips: Sequence[Tensor], modes: Sequence[Mode], kind: type[Weighted]
) -> dict[str, Site]:
    """By the name of each operator's weight. One backward pass of a random vector a clip covers all of them."""
    sites = {
        f"{name}.matrix": Site(module)
        for name, module in model.named_modules()
        if isinstance(module, kind) and module.matrix.numel() >= MIN_WEIGHTS
    }
    calls: list[tuple[Site, Tensor, Tensor]] = []

    def record(site: Site, module: Weighted, inputs: tuple[Tensor], output: Tensor) -> None:
        site.low, site.high = (
            min(site.low, HEADROOM * float(inputs[0].detach().min())),
            max(site.high, HEADROOM * float(inputs[0].detach().max())),
        )
        site.macs += output.numel() * module.matrix.numel() / module.matrix.shape[module.output_axis]
        if torch.is_grad_enabled():
            calls.append((site, inputs[0].detach(), output))

    hooks = [site.module.register_forward_hook(partial(record, site)) for site in sites.values()]
    generator = torch.Generator().manual_seed(0)
    try:
        with torch.no_grad():
            for audio in clips:
                model(audio)
        for audio in clips if sites else ():
            with torch.enable_grad():
                probe = _probe(model(audio), generator)
                gradients = torch.autograd.grad(probe, [output for _, _, output in calls], materialize_grads=True)
            for (site, inputs, _), gradient in zip(calls, gradients):
                _add_errors(site, inputs, gradient / len(clips) ** 0.5, modes)
            calls.clear()
    finally:
        for hook in hooks:
            hook.remove()
    return {name: site for name, site in sites.items() if site.macs}


def _probe(outputs: Iterable[Tensor], generator: torch.Generator) -> Tensor:
    """(): its expected squared change is the mean squared change of the outputs' directions."""
    total = torch.zeros(())
    for output in outputs:
        rows = output.numel() / output.shape[-1]
        total = total + (F.normalize(output, dim=-1) * torch.randn(output.shape, generator=generator)).sum() / rows**0.5
    return total


@torch.no_grad()
def _add_errors(site: Site, inputs: Tensor, gradient: Tensor, modes: Sequence[Mode]) -> None:
    module = site.module
    scales = weight_scales(module.matrix, module.output_axis)
    matrix, exact = (module.matrix / scales).round() * scales, module.product(inputs, module.matrix)
    for mode in modes:
        change = module.product(_rounded_input(inputs, site, mode), matrix) - exact
        site.errors[mode] = site.errors.get(mode, 0.0) + float(
            (change * gradient).sum(module.channel_axis).square().sum()
        )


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
