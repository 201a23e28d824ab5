"""From statistics to the error of each way to thin a model: fewer units, a bottleneck, or narrower heads."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .... import processes
from ....log import progress
from ....numerics.low_rank import rank_errors
from ...refit.stream import Metrics
from ...reshape.head_size import ByHead, HeadSignals
from ...reshape.width import Signal
from .elimination import eliminate
from .statistics import Statistics


class Removals(NamedTuple):
    """For one group, on the CPU.

    Attributes:
        places: (units,) each unit's place in the order of removal.
        errors: (units,) the error that each removal adds, in that order.
    """

    places: Tensor
    errors: np.ndarray

    def error_until(self) -> Tensor:
        """(units,) the error of all removals up to each unit's own."""
        return torch.from_numpy(self.errors.cumsum())[self.places]


@dataclass(frozen=True)
class Sensitivity:
    """Attributes:
    removals: For each group; None where its units stay.
    tails: For each group, (2, width + 1) the error of a reading and a writing bottleneck of each rank, or None.
    metrics, reads: For each sublayer with units, by its group.
    heads, narrowings: For each layer whose heads can be narrowed; and (head size + 1,) the error of each size.
    states: Of the hidden states that the error depends on directly.
    features, positions: G at the projected features, and at the positional convolution's output.
    at_head: Whether the error is that of a task head's outputs.
    poolings: The error of half the frame rate after each number of layers that was asked for.
    """

    removals: list[Removals | None]
    tails: list[np.ndarray | None]
    metrics: dict[int, Metrics]
    reads: dict[int, Signal]
    heads: dict[int, HeadSignals]
    narrowings: dict[int, np.ndarray]
    states: list[Signal]
    features: Tensor
    positions: Tensor
    poolings: dict[int, float]
    at_head: bool


def analyse(statistics: Statistics, groups: np.ndarray, damping: float) -> Sensitivity:
    """Empties `statistics.units`, which are large. Processes that share the work take the groups in turn.

    Args:
        groups: (groups,) True where units may go.
    """
    removals: list[Removals | None] = [None] * len(groups)
    tails: list[np.ndarray | None] = [None] * len(groups)
    reads = {group: Signal(own.values.covariance(), own.curvature.matrix()) for group, own in statistics.reads.items()}
    metrics, heads, found = {}, {}, {}
    pooled = {group: (own, own.inputs.mean(), own.metric()) for group, own in sorted(statistics.units.items())}
    statistics.units.clear()
    for turn, group in enumerate(progress(list(pooled), "Ranking the units")):
        units, mean, metric = pooled.pop(group)
        weight, width = units.weight, len(units.weight)
        curves = torch.zeros(2, weight.shape[1] // units.size, dtype=torch.float64)
        tail = torch.zeros(2, width + 1, dtype=torch.float64)
        covariance = units.inputs.covariance()
        if processes.is_my_turn(turn) and groups[group]:
            order, errors = eliminate(covariance, weight.t() @ metric @ weight, units.size, damping)
            curves = torch.stack([order.argsort().double(), errors])
        if group in reads:
            metrics[group] = Metrics(reads[group].metric, metric)
            if processes.is_my_turn(turn):
                written = rank_errors(weight @ covariance @ weight.t(), metric)
                tail = torch.stack([rank_errors(*reads[group]) * units.rows_per_frame, written])
        if (keys := statistics.keys.pop(group, None)) is not None:
            of_keys = keys.values.mean(), keys.values.covariance(), keys.curvature.matrix() * units.rows_per_frame
            context = ByHead.of(mean, covariance, weight.t() @ metric @ weight, units.size)
            heads[group - len(statistics.model.config.conv_dim)] = HeadSignals(ByHead.of(*of_keys, units.size), context)
        found[group] = (curves, tail)
    for group, (curves, tail) in found.items():
        if groups[group]:
            places, errors = processes.total(curves)
            removals[group] = Removals(places.long(), errors.numpy())
        if group in reads:
            tails[group] = processes.total(tail).numpy()
    states = [Signal(own.values.covariance(), own.curvature.matrix()) for _, own in sorted(statistics.states.items())]
    stem = statistics.features.matrix(), statistics.positions.matrix()
    at_head = statistics.error.head is not None
    narrowings = {
        layer: processes.from_main(own.keys.errors() + own.context.errors()).numpy() for layer, own in heads.items()
    }
    poolings = statistics.pooling_errors()
    return Sensitivity(removals, tails, metrics, reads, heads, narrowings, states, *stem, poolings, at_head)
