"""Build a student of a given shape that meets a budget, from the teacher's sensitivities."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ....checkpoints.families import assemble, compact_config
from ....modeling.compact_backbone import CompactBackbone
from ....modeling.configuration_compact import CompactConfig
from ...budget.allocate import allocate_by_error
from ...budget.budget import Allocation, Budget
from ...budget.cost import Cost
from ...budget.ranks import Curves, choose_ranks, remaining_error
from ...finalize import finalize
from ...groups import keep_best, kinds, ranks, widths, with_ranks
from ...plan import PruningPlan
from ...refit.conv import refit_conv_layers
from ...refit.stream import Origin, Refit
from ...refit.trace import Trace
from ...reshape.shape import Shape
from ...reshape.width import reshaped
from .sensitivity import Removals, Sensitivity

# e' F e takes an error to be small and spread over all frames, as a bottleneck's is. A lost unit's is large, on the few
# frames where it fired, and a rare unit may not have fired in calibration at all. Tuned on wav2vec 2.0 Base.
UNIT_HARM = 6.0
# On wav2vec 2.0 Base, a few lost conv channels changed the features some fifty times more than predicted.
CONV_HARM = 60.0


@dataclass(frozen=True)
class Builder:
    """Allocates a budget over ranks and widths, and then slices and refits the model.

    Attributes:
        base: The model to cut from, at full rank and with whole heads. It has the front end that the student will have.
        sensitivity: For its groups.
        given_ranks: (groups, 2), as the model came. They stay where no new ones may be chosen.
    """

    base: CompactBackbone
    sensitivity: Sensitivity
    given_ranks: np.ndarray
    multiple: int
    damping: float

    def with_front_end(self, model: CompactBackbone) -> Builder:
        """A builder for `model`, which differs from the base in a front end that is not pruned."""
        before = len(self.base.config.conv_dim)
        after = len(model.config.conv_dim)
        old = self.sensitivity
        sensitivity = replace(
            old,
            removals=[*[None] * after, *old.removals[before:]],
            tails=[*[None] * after, *old.tails[before:]],
            fishers={group - before + after: fishers for group, fishers in old.fishers.items()},
            reads={group - before + after: signal for group, signal in old.reads.items()},
        )
        given_ranks = np.concatenate([self.given_ranks[:after], self.given_ranks[before:]])
        return replace(self, base=model, sensitivity=sensitivity, given_ranks=given_ranks)

    def _groups(self, shape: Shape) -> list[int]:
        """The base's groups that a student of this shape has."""
        conv = len(self.base.config.conv_dim)
        depth = self.base.config.num_hidden_layers
        layers = shape.teacher_layers(self.base.config)
        return [*range(conv), *(conv + layer for layer in layers), *(conv + depth + layer for layer in layers)]

    def _unit_errors(self) -> list[np.ndarray | None]:
        """The error (units,) that each removal adds, for each of the base's groups."""
        harms = np.where(kinds(self.base.config) == "conv", CONV_HARM, UNIT_HARM)
        return [
            None if removals is None else harm * removals.errors
            for harm, removals in zip(harms, self.sensitivity.removals)
        ]

    def allocation(self, shape: Shape, budget: Budget) -> Allocation | None:
        """The ranks and widths that spend the budget; None if nothing of this shape is small enough."""
        whole = shape.applied_to(self.base.config)
        groups = self._groups(shape)
        unit_errors = self._unit_errors()
        errors = [unit_errors[group] for group in groups]
        curves = [Curves(unit_errors[group], self.sensitivity.tails[group]) for group in groups]
        whole_cost = budget.cost(whole)

        def choose(limit: float, tolerance: float) -> Allocation:
            sizes = choose_ranks(whole, curves, whole_cost, limit) if shape.rank else self.given_ranks[groups]
            config = compact_config(whole, **with_ranks(whole, sizes))
            cost = whole_cost.with_ranks(config)
            allocate = _allocate_evenly if shape.stock else allocate_by_error
            return Allocation(config, allocate(config, errors, cost, limit, tolerance, self.multiple), cost)

        found = budget.spend_on_shapes(choose)
        is_timed = budget.meter is not None and budget.is_exact
        return found if is_timed or found.cost(found.counts) <= budget.limit else None

    def predicted_errors(self, shape: Shape, allocation: Allocation) -> np.ndarray:
        """(base's groups, 3): the error of each group's lost units, and of its two bottlenecks."""
        kept = np.zeros_like(widths(self.base.config))
        sizes = np.zeros_like(self.given_ranks)
        kept[self._groups(shape)] = allocation.counts
        sizes[self._groups(shape)] = ranks(allocation.config)
        found = np.zeros((len(kept), 3))
        for group, (added, tails) in enumerate(zip(self._unit_errors(), self.sensitivity.tails)):
            if added is not None:
                found[group, 0] = remaining_error(added)[kept[group]]
            if tails is not None and kept[group]:
                found[group, 1:3] = tails[[0, 1], sizes[group]] * (sizes[group] > 0)
        return found

    def plan(self, shape: Shape, counts: np.ndarray) -> PruningPlan:
        """The base's units that stay at these widths."""
        config = self.base.config
        kept = widths(self.base.config)
        device = self.base.device
        kept[self._groups(shape)] = counts
        scores = [
            None if removals is None else removals.places.float().to(device) for removals in self.sensitivity.removals
        ]
        if shape.stock:
            is_heads = kinds(config) == "heads"
            kept[is_heads] = (shape.width or config.hidden_size) // config.head_width
            for group in np.flatnonzero(is_heads).tolist():
                scores[group] = self._stock_head_scores(group)
        return keep_best(config, scores, kept)

    @torch.no_grad()
    def sliced(self, shape: Shape, counts: np.ndarray, trace: Trace | None) -> CompactBackbone:
        """The base with these widths, still in its own shape. With a `trace`, its conv layers are repaired."""
        plan = self.plan(shape, counts)
        wide = finalize(self.base, plan)
        if trace is not None:
            refit_conv_layers(wide, self.base, plan, trace.audio, self.damping)
        return wide

    def _stock_head_scores(self, group: int) -> Tensor:
        """(heads,). The layers of a stock WavLM share one bias table, so they all keep the same heads."""
        config = self.base.config
        groups = np.flatnonzero(kinds(config) == "heads").tolist() if config.family == "WavLM" else [group]
        found: list[Removals] = [
            removals for each in groups if (removals := self.sensitivity.removals[each]) is not None
        ]
        total = sum((removals.error_until() for removals in found), torch.zeros(config.num_attention_heads))
        return total.float().to(self.base.device)

    def build(
        self, shape: Shape, allocation: Allocation, channels: Tensor | None, trace: Trace, gauss_newton_steps: int
    ) -> CompactBackbone:
        """Sliced, reshaped and refitted. `channels` (width,) are those that a narrower stream keeps."""
        wide = self.sliced(shape, allocation.counts, trace)
        sizes = ranks(allocation.config)
        student = reshaped(wide, shape, channels)
        sizes[widths(student.config) == 0] = 0
        origin = Origin(wide, channels, shape.teacher_layers(wide.config), self.sensitivity.fishers)
        Refit(student, origin, trace, sizes, self.damping, gauss_newton_steps).run()
        config = compact_config(student.config, **with_ranks(student.config, sizes))
        return assemble(type(student), config, student.state_dict(), copy=False)


def _allocate_evenly(
    config: CompactConfig, errors: list[np.ndarray | None], cost: Cost, limit: float, tolerance: float, multiple: int
) -> np.ndarray:
    """Allocate for the stock class: every head stays, and all FFNs have one width, which is above zero."""
    kind = kinds(config)
    ffn = np.flatnonzero(kinds(config) == "ffn")
    tied = [added if group_kind == "conv" else None for added, group_kind in zip(errors, kind)]
    curves = [added for group in ffn if (added := errors[group]) is not None]
    per_unit = np.where(kind == "ffn", 0.0, cost.per_unit)
    per_unit[ffn[0]] = cost.per_unit[ffn].sum()
    if curves:
        tied[ffn[0]] = np.sum(curves, 0)
        tied[ffn[0]][-1] = 1e30
    counts = allocate_by_error(config, tied, replace(cost, per_unit=per_unit), limit, tolerance, multiple)
    counts[ffn] = max(1, counts[ffn[0]])
    return counts
