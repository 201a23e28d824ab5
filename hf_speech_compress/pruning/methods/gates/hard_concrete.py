"""Hard Concrete gates (Louizos et al., 2018) on all of a model's units, held in one parameter."""

from __future__ import annotations

import math
from collections.abc import Collection
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from ....devices import send
from ....modeling.configuration_compact import CompactConfig
from ...budget.allocate import allocate
from ...budget.budget import Budget
from ...groups import keep_best, kinds, prunable, to_plan, widths
from ...plan import PruningPlan, Units

TEMPERATURE = 2 / 3
LOW = -0.1
HIGH = 1.1
NEARLY_OPEN = math.log(0.99 / 0.01)
SURELY_OPEN = 9.0  # wav2vec 2.0 Base feels each conv channel or head that the noise turns down
NEARLY_CLOSED = -NEARLY_OPEN + 2 * TEMPERATURE * math.log(-LOW / HIGH)
ACCELERATOR_MULTIPLE = 32  # tensor cores, plan caches and the allocator all want few and aligned widths
GATE_KINDS = ("conv", "heads", "ffn", "attention_sublayers", "ffn_sublayers")


def stretch(value: Tensor) -> Tensor:
    return (value * (HIGH - LOW) + LOW).clamp(0.0, 1.0)


def sample_gates(log_alpha: Tensor, uniform: Tensor) -> Tensor:
    return stretch(torch.sigmoid((torch.logit(uniform, eps=1e-6) + log_alpha) / TEMPERATURE))


def open_probability(log_alpha: Tensor) -> Tensor:
    return torch.sigmoid(log_alpha - TEMPERATURE * math.log(-LOW / HIGH))


def mean_when_open(log_alpha: Tensor) -> Tensor:
    """E[gate | gate > 0]: the scale at which training saw a unit whenever it was there."""
    quantiles = torch.linspace(1 / 64, 63 / 64, 32, device=log_alpha.device)
    uniform = 1 - open_probability(log_alpha)[:, None] * quantiles
    return sample_gates(log_alpha[:, None], uniform).mean(-1)


def pruned_kinds(gated_units: Collection[str]) -> list[str]:
    """The kinds of unit that these gates can remove."""
    covers = {"attention_sublayers": "heads", "ffn_sublayers": "ffn"}
    return list(dict.fromkeys(covers.get(name, name) for name in gated_units))


class Gates(nn.Module):
    """Hard Concrete gates (Louizos et al., 2018) on the prunable units of a model.

    Attributes:
        log_alpha: (gates,) in fp32: each gated group's units, then the gates on whole sublayers.
        unit_slices, sublayer_slots: For each group, where its gates are in `log_alpha`, or None.
        generator: The CPU generator of the noise. Ranks that seed it alike draw the same gates.
    """

    def __init__(self, config: CompactConfig, gated_units: Collection[str]) -> None:
        super().__init__()
        if not gated_units or set(gated_units) - set(GATE_KINDS):
            raise ValueError(f"gated_units: expected some of {GATE_KINDS}, found {list(gated_units)}.")
        self.config = config
        self.widths = widths(config)
        self.kinds = kinds(config)
        self.unit_slices: list[slice | None] = []
        self.sublayer_slots: list[int | None] = []
        total = 0
        for width, gated in zip(self.widths.tolist(), prunable(config, gated_units).tolist()):
            self.unit_slices.append(slice(total, total + width) if gated else None)
            total += width * gated
        whole = pruned_kinds([name for name in gated_units if name.endswith("sublayers")])
        for gated in prunable(config, whole).tolist():
            self.sublayer_slots.append(total if gated else None)
            total += gated
        self.log_alpha = nn.Parameter(torch.empty(total))
        self.generator: torch.Generator | None = None
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        self.log_alpha.normal_(0.0, 0.01).add_(NEARLY_OPEN)
        for kind, where in zip(self.kinds, self.unit_slices):
            if kind == "ffn" and where is not None:
                self.log_alpha[where] -= NEARLY_OPEN

    @torch.no_grad()
    def open_only(self, plan: PruningPlan) -> None:
        """The plan's units start open, and the others closed."""
        self.log_alpha.fill_(SURELY_OPEN)
        for units, where, slot in zip([*plan.conv, *plan.heads, *plan.ffn], self.unit_slices, self.sublayer_slots):
            if units is not None and where is not None:
                self.log_alpha[where].fill_(NEARLY_CLOSED).index_fill_(0, units.index, SURELY_OPEN)
            elif units is not None and slot is not None and not len(units.index):
                self.log_alpha[slot] = NEARLY_CLOSED

    def expected_widths(self) -> tuple[Tensor, Tensor]:
        """Each group's expected width (groups,), and its chance (groups,) of having any unit."""
        chance = open_probability(self.log_alpha.float())
        one = chance.new_ones(())
        counts = []
        present = []
        for width, where, slot in zip(self.widths.tolist(), self.unit_slices, self.sublayer_slots):
            whole = one if slot is None else chance[slot]
            counts.append(whole * (width if where is None else chance[where].sum()))
            # exp of a sum, because prod's backward looks for zeros on the host
            none_open = float(width == 0) if where is None else torch.log1p(1e-6 - chance[where]).sum().exp()
            present.append(whole * (1 - none_open))
        return torch.stack(counts), torch.stack(present)

    def sampled_plan(self) -> PruningPlan:
        uniform = torch.rand(len(self.log_alpha), generator=self.generator)
        values = sample_gates(self.log_alpha.float(), send(uniform, self.log_alpha.device))
        return self.plan_from_values(values, 1 if values.device.type == "cpu" else ACCELERATOR_MULTIPLE)

    def settled_plan(self) -> PruningPlan:
        """The gates without noise, as eval mode uses them."""
        return self.plan_from_values(stretch(torch.sigmoid(self.log_alpha.float())))

    def plan_from_values(self, values: Tensor, multiple: int = 1) -> PruningPlan:
        """The open units of gate values (gates,), scaled by them. Shapes live on the host: this is one transfer.

        Args:
            multiple: Fill widths up to this with closed units, wherever their scale of zero changes nothing.
        """
        is_open, log_alpha = torch.stack([values, self.log_alpha.float()]).detach().cpu().numpy()
        groups: list[Units | None] = []
        for width, kind, where, slot in zip(self.widths, self.kinds, self.unit_slices, self.sublayer_slots):
            if where is None and slot is None:
                groups.append(None)
                continue
            chosen = np.arange(width) if where is None else np.flatnonzero(is_open[where])
            if kind == "conv" and where is not None and len(chosen) == 0:
                chosen = log_alpha[where].argmax(keepdims=True)
            if self._can_fill(len(groups)):
                closed = np.setdiff1d(np.arange(width), chosen)
                chosen = np.sort(np.r_[chosen, closed[: -len(chosen) % multiple]])
            if slot is not None and not is_open[slot]:
                chosen = chosen[:0]
            index = send(torch.from_numpy(chosen), values.device)
            scale = values.new_ones(len(index)) if where is None else values[where].index_select(0, index)
            groups.append(Units(index, scale) if slot is None else Units(index, scale * values[slot], values[slot]))
        return to_plan(self.config, groups)

    def _can_fill(self, group: int) -> bool:
        """A closed channel would still count in a LayerNorm, and heads are wide enough as they are."""
        before_no_norm = self.config.feat_extract_norm != "layer" and group < len(self.config.conv_dim) - 1
        return bool(self.kinds[group] == "ffn" or before_no_norm)

    @torch.no_grad()
    def plan_for(self, budget: Budget) -> PruningPlan:
        """The plan that meets `budget`, however far training has brought the gates.

        All gates shift by one common amount until the expected widths fit. Each group then keeps its
        expected number of units, so undecided gates keep the proportions that training gave the groups.
        """
        log_alpha = self.log_alpha.detach().float()
        scores: list[Tensor | None] = []
        priorities: list[np.ndarray | None] = []
        for width, where, slot in zip(self.widths, self.unit_slices, self.sublayer_slots):
            group_log_alpha = log_alpha.new_zeros(width) if where is None else log_alpha[where]
            gated = where is not None or slot is not None
            scores.append(group_log_alpha if gated else None)
            priorities.append(self._priorities(log_alpha.cpu(), width, where, slot) if gated else None)
        counts = budget.spend(self.config, partial(allocate, self.config, priorities))
        kept = keep_best(self.config, scores, counts)
        scale = mean_when_open(log_alpha)
        groups: list[Units | None] = []
        for units, where, slot in zip([*kept.conv, *kept.heads, *kept.ffn], self.unit_slices, self.sublayer_slots):
            if units is not None and where is not None:
                units = Units(units.index, scale[where][units.index])
            if units is not None and slot is not None:
                whole = scale[slot] if len(units.index) else stretch(torch.sigmoid(log_alpha[slot]))
                units = Units(units.index, units.scale * whole, whole)
            groups.append(units)
        return to_plan(self.config, groups)

    @staticmethod
    def _priorities(log_alpha: Tensor, width: int, where: slice | None, slot: int | None) -> np.ndarray:
        """(width,) minus the shift at which the group's expected width reaches each count."""
        reach = float(log_alpha.abs().max()) + 12
        shifts = torch.linspace(-reach, reach, 801, dtype=torch.float64)
        expected = torch.full_like(shifts, width)
        if where is not None:
            expected = open_probability(log_alpha[where] + shifts[:, None]).sum(-1)
        if slot is not None:
            expected = expected * open_probability(log_alpha[slot] + shifts)
        return -np.interp(np.arange(width) + 0.5, expected.numpy(), shifts.numpy())
