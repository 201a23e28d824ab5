"""The `search` stage."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from ...options import require
from ...pruning.budget.budget import Budget
from ...pruning.methods import supernet
from ...pruning.methods.supernet import Space
from ..context import Context
from .one_shot import HEAD_REFITTED, with_refitted_head
from .stage import Configs, Job, Models, Outcome, Stage, required

SEARCH_SECONDS = 96.0


@dataclass
class Search(Stage):
    """The best subnet of a supernet that meets the budget."""

    name = "search"
    keeps_input = True

    subnets: Space = field(default_factory=Space)
    candidates: int = 24

    def __post_init__(self) -> None:
        require(1 <= self.candidates <= 1000, f"candidates: expected 1 to 1000, found {self.candidates}.")

    @property
    def keeps_interface(self) -> bool:
        return False

    def check(self, configs: Configs, budget: Budget | None) -> tuple[Configs, list[Job]]:
        self.subnets.require_reachable(configs.student, required(budget))
        return configs, [Job(self, budget)]

    def run(self, models: Models, job: Job, context: Context) -> Outcome:
        teacher = models.teacher
        budget = required(job.budget)
        audio = context.audio(SEARCH_SECONDS)
        found = supernet.search(models.student.encoder, teacher.encoder, self.subnets, budget, self.candidates, audio)
        student = replace(models.student, encoder=found)
        if teacher.head is None:
            return Outcome(student, None, {})
        return Outcome(with_refitted_head(student, teacher, context.audio), None, {"notes": [HEAD_REFITTED]})
