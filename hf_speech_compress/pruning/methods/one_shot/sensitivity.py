"""Predict the error of each way to prune a model, fewer units or a lower rank, from its statistics."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....log import progress
from ....numerics.low_rank import rank_errors
from ....numerics.moments import sandwich
from ...refit.stream import Fishers
from ...reshape.width import Signal
from .elimination import eliminate
from .statistics import Statistics, StreamStatistics


class Removals(NamedTuple):
    """The order in which one group's units are removed, and the error of each step. On the CPU.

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
    """The predicted error of every way to prune a model, and the Fisher matrices that its refit needs.

    Attributes:
        removals: For each group; None where its units stay.
        tails: For each group, (2, width + 1) the error of a reading and a writing bottleneck of each rank, or None.
        fishers, reads: For each sublayer with units, by its group.
        states: Of the hidden states that the error depends on directly.
        features: The Fisher matrix at the projected features.
        poolings: The error of half the frame rate after each number of layers that was asked for.
    """

    removals: list[Removals | None]
    tails: list[np.ndarray | None]
    fishers: dict[int, Fishers]
    reads: dict[int, Signal]
    states: list[Signal]
    features: Tensor
    poolings: dict[int, float]


def analyse(statistics: Statistics, groups: np.ndarray, damping: float) -> Sensitivity:
    """Rank every group's units, and price every rank. It empties `statistics.units`, which are large.

    Args:
        groups: (groups,) True where units may go.
    """
    removals: list[Removals | None] = [None] * len(groups)
    tails: list[np.ndarray | None] = [None] * len(groups)
    fishers = {}
    reads = {group: _signal(stream) for group, stream in statistics.reads.items()}
    for group in progress(sorted(statistics.units), "Ranking the units"):
        units = statistics.units.pop(group)
        weight = units.weight
        fisher = units.fisher()
        covariance = units.inputs.covariance()
        if groups[group]:
            order, errors = eliminate(covariance, sandwich(weight.t(), fisher), units.size, damping)
            removals[group] = Removals(order.argsort(), errors.numpy())
        if group in reads:
            fishers[group] = Fishers(reads[group].fisher, fisher)
            reading = rank_errors(*reads[group]) * units.rows_per_frame
            writing = rank_errors(sandwich(weight, covariance), fisher)
            tails[group] = torch.stack([reading, writing]).numpy()
    states = [_signal(stream) for _, stream in sorted(statistics.states.items())]
    features = statistics.features.matrix()
    return Sensitivity(removals, tails, fishers, reads, states, features, statistics.pooling_errors())


def _signal(stream: StreamStatistics) -> Signal:
    return Signal(stream.values.covariance(), stream.curvature.matrix())
