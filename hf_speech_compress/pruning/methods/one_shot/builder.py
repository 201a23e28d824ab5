"""From one-shot scores to a student of a given shape that meets a budget."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....modeling.compact_backbone import CompactBackbone
from ....modeling.configuration_compact import CompactConfig
from ....numerics.moments import Affine
from ...budget.allocate import allocate_by_error
from ...budget.budget import Budget
from ...budget.cost import Cost
from ...finalize import finalize
from ...groups import keep_best, kinds, widths
from ...pruner import Scores
from ...refit.conv import refit_conv_layers
from ...refit.stream import Refit
from ...refit.trace import Trace
from ...reshape.shape import Shape
from ...reshape.width import reshaped


class Built(NamedTuple):
    student: CompactBackbone
    read_outs: list[Affine]


@dataclass(frozen=True)
class Builder:
    """Attributes:
    base: The model to cut from. It has the front end that the student will have, whole or already pruned.
    scores: For each of its groups, (2, units): each unit's place in the order of removal, and each removal's error.
    """

    base: CompactBackbone
    scores: Scores
    multiple: int
    damping: float
    thorough: bool = False

    def with_front_end(self, model: CompactBackbone) -> Builder:
        """For `model`, which differs from the base in a front end that stays as it is."""
        kept: Scores = [None] * len(model.config.conv_dim)
        return replace(self, base=model, scores=kept + self.scores[len(self.base.config.conv_dim) :])

    def _groups(self, shape: Shape) -> list[int]:
        """The base's groups that a student of this shape has."""
        conv, depth = len(self.base.config.conv_dim), self.base.config.num_hidden_layers
        layers = shape.teacher_layers(self.base.config)
        return [*range(conv), *(conv + layer for layer in layers), *(conv + depth + layer for layer in layers)]

    def counts(self, shape: Shape, budget: Budget) -> np.ndarray | None:
        """Widths (groups of the shape,) that spend the budget; None if nothing of this shape is small enough."""
        config = shape.applied_to(self.base.config)
        scores = [self.scores[group] for group in self._groups(shape)]
        errors = [None if score is None else score[1].numpy() for score in scores]
        choose = partial(_allocate_evenly if shape.stock else allocate_by_error, config, errors, multiple=self.multiple)
        counts = budget.spend(config, choose)
        return counts if budget.meter is not None or budget.cost(config)(counts) <= budget.limit else None

    @torch.no_grad()
    def sliced(self, shape: Shape, counts: np.ndarray, trace: Trace | None) -> CompactBackbone:
        """The base with these widths, still in its own shape. With a `trace`, its conv layers are repaired."""
        config, kept = self.base.config, widths(self.base.config)
        kept[self._groups(shape)] = counts
        ranks = [None if score is None else score[0].float().to(self.base.device) for score in self.scores]
        if shape.stock:
            is_heads = kinds(config) == "heads"
            kept[is_heads] = (shape.width or config.hidden_size) // config.head_width
            for group in np.flatnonzero(is_heads).tolist():
                ranks[group] = self._stock_head_ranks(group)
        plan = keep_best(config, ranks, kept)
        wide = finalize(self.base, plan)
        if trace is not None:
            refit_conv_layers(wide, self.base, plan, trace.audio, self.damping)
        return wide

    def _stock_head_ranks(self, group: int) -> Tensor:
        """(heads,). The layers of a stock WavLM share one bias table, so they all keep the same heads."""
        config = self.base.config
        groups = np.flatnonzero(kinds(config) == "heads").tolist() if config.family == "WavLM" else [group]
        total = torch.zeros(config.num_attention_heads, dtype=torch.float64)
        for score in (self.scores[each] for each in groups):
            total += 0 if score is None else score[1].cumsum(0)[score[0].long()]
        return total.float().to(self.base.device)

    def finished(
        self, wide: CompactBackbone, shape: Shape, ranked: Tensor | None, trace: Trace, realign_steps: int
    ) -> Built:
        """`wide`, reshaped and refitted. `ranked` (width,) lists the stream's channels, the best first."""
        channels = None if shape.width is None or ranked is None else ranked[: shape.width].sort().values
        student, layers = reshaped(wide, shape, channels), shape.teacher_layers(wide.config)
        refit = Refit(student, wide, trace, channels, layers, self.damping, realign_steps, self.thorough)
        refit.run()
        return Built(student, refit.read_outs)


def _allocate_evenly(
    config: CompactConfig, errors: list[np.ndarray | None], cost: Cost, limit: float, tolerance: float, multiple: int
) -> np.ndarray:
    """As the stock class needs it: every head stays, and all FFNs have one width, which is above zero."""
    kind, ffn = kinds(config), np.flatnonzero(kinds(config) == "ffn")
    tied = [added if own == "conv" else None for added, own in zip(errors, kind)]
    curves = [added for group in ffn if (added := errors[group]) is not None]
    per_unit = np.where(kind == "ffn", 0.0, cost.per_unit)
    per_unit[ffn[0]] = cost.per_unit[ffn].sum()
    if curves:
        tied[ffn[0]] = np.sum(curves, 0)
        tied[ffn[0]][-1] = 1e30
    counts = allocate_by_error(config, tied, replace(cost, per_unit=per_unit), limit, tolerance, multiple)
    counts[ffn] = max(1, counts[ffn[0]])
    return counts
