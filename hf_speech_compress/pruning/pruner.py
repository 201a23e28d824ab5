"""The interface of pruners that choose units without training."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np
from torch import Tensor

from ..modeling.compact_backbone import CompactBackbone
from ..options import parse
from .budget.allocate import allocate
from .budget.budget import Budget
from .finalize import finalize
from .groups import KINDS, conv_layers, keep_best

Scores = list[Tensor | None]


@dataclass
class Calibration:
    """The audio and the loss that a pruner may consult.

    Attributes:
        batches: Given a number of seconds, yields at most about that much audio as (batch, samples).
        loss: The recovery objective's loss () of the model on one batch.
        while_there_is_time: Passes batches on, and ends them early where a run has a time limit.
    """

    batches: Callable[[float], Iterable[Tensor]]
    loss: Callable[[Tensor], Tensor] | None = None
    while_there_is_time: Callable[[Iterable[Tensor]], Iterable[Tensor]] = iter


class Pruner:
    """Scores units once; `prune` then meets any budget from those scores."""

    name: ClassVar[str]
    needs_loss: ClassVar[bool] = False
    kinds: ClassVar[tuple[str, ...]] = KINDS

    @dataclass
    class Options:
        pass

    def __init__(self, **options: object) -> None:
        self.options: Any = parse(self.Options, options, f"pruner {self.name}")

    def score(self, model: CompactBackbone, groups: np.ndarray, calibration: Calibration) -> Scores:
        """Give the units (units,) of each chosen group priorities that compare across groups. Higher stays."""
        raise NotImplementedError

    def prune(
        self, model: CompactBackbone, scores: Scores, budget: Budget, calibration: Calibration
    ) -> CompactBackbone:
        priorities = [None if score is None else score.cpu().double().numpy() for score in scores]
        counts = budget.spend(model.config, partial(allocate, model.config, priorities))
        return finalize(model, keep_best(model.config, scores, counts))


def rank_within_groups(scores: Sequence[Tensor | None]) -> Scores:
    """Replace each score by its quantile in its group, so that all groups shrink by the same share."""
    return [None if score is None else (score.argsort().argsort() + 0.5) / len(score) for score in scores]


def unit_weights(model: CompactBackbone, group: int) -> tuple[Collection[Tensor], Tensor]:
    """The weights that write a group's units, each (units, ...), and the one that reads them, (units, ...)."""
    conv = len(model.config.conv_dim)
    layers = model.config.num_hidden_layers
    if group < conv:
        stack = conv_layers(model)
        reader = stack[group + 1].conv if group + 1 < conv else model.feature_projection.projection
        return [stack[group].conv.weight.detach()], reader.weight.detach().transpose(0, 1)
    if group < conv + layers:
        attention = model.encoder.layers[group - conv].attention
        heads = len(attention.heads)
        writers = (attention.q_proj, attention.k_proj, attention.v_proj)
        reading = attention.out_proj.weight.detach().t().reshape(heads, -1)
        return [linear.weight.detach().view(heads, -1) for linear in writers], reading
    ffn = model.encoder.layers[group - conv - layers].feed_forward
    return [ffn.intermediate_dense.weight.detach()], ffn.output_dense.weight.detach().t()
