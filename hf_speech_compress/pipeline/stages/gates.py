"""A `train` stage's gates, and how they start."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal

from ... import processes
from ...checkpoints.speech_model import SpeechModel
from ...modeling.configuration_compact import CompactConfig
from ...options import require
from ...pruning.budget.budget import Budget
from ...pruning.groups import KINDS, ranks
from ...pruning.methods.gates.gated import Gated
from ...pruning.methods.gates.hard_concrete import pruned_kinds
from ...pruning.methods.gates.warm_start import start_from
from ...pruning.methods.one_shot.pruner import OneShotPruner
from ...pruning.reshape.shape import SearchSpace
from ..context import Context
from .one_shot import OneShot
from .stage import Job, required

AUGMENT = 0.4  # the share of calibration clips that are made harder, as in `fast`


@dataclass
class GateOptions:
    units: list[Literal["conv", "heads", "ffn", "attention_sublayers", "ffn_sublayers"]] = field(
        default_factory=lambda: list(KINDS)
    )
    learning_rate: float = 2e-2
    ramp: float = 0.1
    least_steps: int = 0
    start: Literal["open", "one-shot"] = "open"

    def __post_init__(self) -> None:
        require(bool(self.units) and self.ramp <= 1, "gates need some units, and a ramp of at most 1.")
        if self.start == "one-shot":
            require(set(pruned_kinds(self.units)) <= set(self.units), "start: one-shot needs gates on single units.")
            self.ramp = 0.0  # they start at the budget

    @property
    def one_shot(self) -> OneShot | None:
        if self.start == "open":
            return None
        return OneShot(OneShotPruner(at_head=True, augment=AUGMENT), SearchSpace((), tuple(pruned_kinds(self.units))))

    def check(self, student: CompactConfig, budget: Budget | None) -> CompactConfig:
        """The shape that they leave, roughly."""
        is_plain = not student.reuse_maps and not ranks(student).any() and not student.head_sizes
        require(
            is_plain or self.start == "open",
            "start: one-shot needs a model with whole heads, and no low-rank or reused maps.",
        )
        return required(budget).evenly_pruned(student, pruned_kinds(self.units))

    def set_start(self, gated: Gated, model: SpeechModel, job: Job, context: Context) -> None:
        """Begin as the one-shot student, if the recipe says so. Every process must call it."""
        one_shot = self.one_shot
        if one_shot is None:
            return
        if processes.is_main():
            measured = one_shot.measure(model, context, job.position == 0)
            start_from(gated, *one_shot.pruner.with_plan(measured, required(job.budget)))
        processes.broadcast(gated.state_dict().values())
