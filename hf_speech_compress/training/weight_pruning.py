"""Iterative magnitude pruning of single weights: Lin et al., "Is Smaller Always Faster?", section IV-B."""

from __future__ import annotations

from dataclasses import dataclass, field

import torch
from torch import Tensor, nn
from transformers import TrainerCallback, TrainerControl, TrainerState, TrainingArguments

from ..checkpoints.families import count_parameters
from ..errors import UserError
from ..modeling.compact_backbone import CompactBackbone
from ..options import require
from ..pruning.budget.budget import Budget
from .trainer import DistillationTrainer

PAPER_SCHEDULE = ((0.2, 0.8), (0.1, 0.5), (0.05, 0.35), (0.025, 0.3), (0.01, 0.1), (0.005, 0.05))
PRUNING_SHARE = 0.8  # the rest of the run recovers at the final density
CHECKS_PER_WINDOW = 4


@dataclass
class WeightSchedule:
    """The schedule of iterative magnitude pruning of single weights.

    Attributes:
        schedule: Pairs of (density removed each time, density at which the next pair takes over).
        window, tolerance: Prune once the loss's moving average is within `tolerance` of its value `window` steps ago.
    """

    schedule: list[list[float]] = field(default_factory=lambda: [list(pair) for pair in PAPER_SCHEDULE])
    window: int = 15_000
    tolerance: float = 0.001

    def __post_init__(self) -> None:
        valid = all(len(pair) == 2 and pair[0] >= 1e-4 and pair[1] < 1 for pair in self.schedule)
        require(valid and self.window >= 1, "schedule: expected pairs of a step of 0.0001 or more and a density.")

    def densities(self, final: float) -> list[float]:
        levels = []
        density = 1.0
        for step, until in self.schedule:
            while density > until + 1e-9:
                density = round(density - step, 9)
                levels.append(density)
        return [level for level in levels if level > final + 1e-9] + [final]


def linear_parameters(model: CompactBackbone) -> list[Tensor]:
    linears = [module for module in model.get_submodule("encoder.layers").modules() if isinstance(module, nn.Linear)]
    return [parameter for linear in linears for parameter in linear.parameters()]


def final_density(model: CompactBackbone, budget: Budget) -> float:
    """The share of the Transformer's linear weights and biases that a budget in non-zeros leaves."""
    require(budget.unit == "parameters", "Zeros save no time and no MACs: give --sparsity or --params.")
    prunable = sum(parameter.numel() for parameter in linear_parameters(model))
    fixed = count_parameters(model) - prunable
    if budget.limit < fixed:
        raise UserError(
            f"The budget of {budget.limit:,.0f} non-zeros cannot be reached by pruning weights. "
            f"The smallest reachable model has {fixed:,}."
        )
    return min(1.0, (budget.limit - fixed) / max(prunable, 1))


class WeightPruning(TrainerCallback):
    """Prunes when the loss levels off, or else when the level's share of the run is over."""

    def __init__(self, trainer: DistillationTrainer, options: WeightSchedule, budget: Budget) -> None:
        self.trainer = trainer
        self.student = trainer.student
        self.options = options
        self.levels = options.densities(final_density(self.student, budget))
        self.done = 0
        self.plateaus = 0
        self.average: Tensor | float | None = None
        self.history: list[tuple[int, float]] = []
        self.masks: list[Tensor] = []

    def state_dict(self) -> dict[str, object]:
        average = None if self.average is None else float(self.average)
        return {"done": self.done, "plateaus": self.plateaus, "average": average, "history": self.history}

    def load_state_dict(self, state: dict[str, object]) -> None:
        for name, value in state.items():
            setattr(self, name, value)

    @torch.no_grad()
    def prune_to(self, level: int) -> None:
        parameters = linear_parameters(self.student)
        sizes = torch.cat([parameter.abs().flatten() for parameter in parameters])
        removed = len(sizes) - int(self.levels[level - 1] * len(sizes) + 1e-6)
        threshold = sizes.kthvalue(removed).values if removed else -1.0
        for parameter in parameters:
            parameter.masked_fill_(parameter.abs() <= threshold, 0.0)
        self.done = level
        self.history = []
        self.masks = [parameter != 0 for parameter in parameters]

    def on_train_begin(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kwargs: object
    ) -> None:
        self.masks = [parameter != 0 for parameter in linear_parameters(self.student)] if self.done else []

    @torch.no_grad()
    def on_optimizer_step(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kwargs: object
    ) -> None:
        for parameter, mask in zip(linear_parameters(self.student), self.masks):
            parameter.mul_(mask)

    def on_step_end(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kwargs: object
    ) -> None:
        step = state.global_step
        progress = self.trainer.schedule.progress(state.global_step)
        steps_per_level = step / progress * PRUNING_SHARE / len(self.levels)
        window = max(8, min(self.options.window, round(steps_per_level / 2)))
        loss = self.trainer.accelerator.reduce(self.trainer.loss_meter.last_loss, "mean")
        previous = torch.as_tensor(loss if self.average is None else self.average, device=loss.device)
        self.average = previous.lerp(loss, min(1.0, 3 / window))  # the paper's decay of 0.9998 at its window
        due = min(len(self.levels), int(progress / PRUNING_SHARE * len(self.levels)))
        if due <= self.done < len(self.levels) and self._has_levelled(step, window):
            due = self.done + 1
            self.plateaus = self.plateaus + 1
        if due > self.done:
            self.prune_to(due)

    def _has_levelled(self, step: int, window: int) -> bool:
        if step % max(1, window // CHECKS_PER_WINDOW):
            return False
        earlier = [value for at, value in self.history if step - at >= window]
        self.history.append((step, float(self.average or 0.0)))
        return bool(earlier) and abs(earlier[-1] - self.history[-1][1]) <= self.options.tolerance
