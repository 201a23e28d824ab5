"""The `promote` stage."""

from __future__ import annotations

from dataclasses import dataclass, replace

from ...errors import UserError
from ...pruning.budget.budget import Budget
from ..context import Context
from .stage import Configs, Job, Models, Outcome, Stage


@dataclass
class Promote(Stage):
    """The student becomes the teacher of the stages that follow."""

    name = "promote"
    promotes = True
    is_untrained = False  # the recipe sets it where a random model is its own first teacher

    @property
    def sets_size(self) -> bool:
        return False

    def for_student(self, has_budget: bool) -> list[Stage]:
        raise UserError("pre-trains, and takes no --student.")

    def check(self, configs: Configs, budget: Budget | None) -> tuple[Configs, list[Job]]:
        return configs._replace(teacher=configs.student), [Job(self)]

    def run(self, models: Models, job: Job, context: Context) -> Outcome:
        if models.student.head is None or not self.is_untrained:
            return Outcome(models.student, None, {"notes": []})
        note = "The task head is not kept: this recipe pre-trains a new encoder."
        return Outcome(replace(models.student, head=None), None, {"notes": [note]})

    def keeps_states(self, configs: Configs, job: Job, only_head_counts: bool) -> bool:
        return False
