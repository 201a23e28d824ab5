"""The augmented Lagrangian that holds a gated student to its budget (DPHuBERT, equation 6)."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from ..modeling.configuration_compact import CompactConfig
from ..pruning.budget.budget import Budget
from ..pruning.groups import widths
from ..pruning.methods.gates.hard_concrete import Gates

STIFFNESS = 15.0


class Lagrangian(nn.Module):
    """Sparsity here is 1 - cost / the teacher's cost, whichever cost the budget is in.

    Attributes:
        hurry: The factor on the gates' rate in a short run. The multipliers alone would then answer too late, and the
            gates would overshoot, so a fixed quadratic penalty grows with it.
    """

    def __init__(self, budget: Budget, config: CompactConfig) -> None:
        super().__init__()
        self.cost = budget.cost(config)
        self.reference = budget.reference
        self.start = 1 - self.cost(widths(config)) / budget.reference
        self.end = 1 - budget.limit / budget.reference
        self.multipliers = nn.Parameter(torch.zeros(2))
        self.hurry = 1.0

    def target(self, ramp: float) -> float:
        return self.start + (self.end - self.start) * min(ramp, 1.0)

    def expected_sparsity(self, gates: Gates) -> Tensor:
        return 1 - self.cost.expected(*gates.expected_widths()) / self.reference

    def forward(self, gates: Gates, ramp: float) -> Tensor:
        """The penalty (), `ramp` of the way from the starting size to the budget."""
        gap = self.expected_sparsity(gates) - self.target(ramp)
        # The same values with the opposite gradient, so that any descending optimiser makes them ascend.
        ascending = 2 * self.multipliers.detach() - self.multipliers
        return ascending[0] * gap + (ascending[1] + STIFFNESS * (self.hurry - 1)) * gap.square()
