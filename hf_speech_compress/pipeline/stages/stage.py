"""The base class of a recipe's stages, and the records that they take and return."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol

from ...checkpoints.speech_model import SpeechModel
from ...distillation.objective import Tensors
from ...errors import UserError
from ...modeling.configuration_compact import CompactConfig
from ...pruning.budget.budget import Budget
from ...report.schema import StageRecord
from ..config import CompressionConfig
from ..context import Context
from .methods import Method
from .one_shot import OneShot


class Training(Protocol):
    """The facts of a stage's training that the rest of a run needs."""

    learning_rate: float
    checks: int
    while_it_pays: bool
    teacher_cache_gb: float

    def pays(self, job: Job, context: Context) -> bool: ...


class Configs(NamedTuple):
    """The models' shapes, before any of them is made. `teacher` differs from `original` after a `promote` stage."""

    original: CompactConfig
    teacher: CompactConfig
    student: CompactConfig


class LearnedObjective(NamedTuple):
    """A later stage with the same options goes on from this state."""

    options: Method
    state: Tensors


class Models(NamedTuple):
    """The teacher and the student that a stage is given, on the run's device."""

    teacher: SpeechModel
    student: SpeechModel
    objective: LearnedObjective | None


class Outcome(NamedTuple):
    student: SpeechModel
    objective: LearnedObjective | None
    record: StageRecord


@dataclass(frozen=True)
class Job:
    """One stage, or one round of one. It takes a model and leaves one.

    Attributes:
        budget: What the model must meet after this job, or after its stage's last round.
        rounds_left: Rounds of this stage that remain, this one included.
        steps, later_steps: This job's part of the step budget, and that of the jobs after it.
        turn: How many training jobs come before it.
        first_rate: The learning rate of the recipe's first training, which --learning_rate stands for.
    """

    stage: Stage
    budget: Budget | None = None
    rounds_left: int = 1
    steps: int = 0
    later_steps: int = 0
    turn: int = 0
    first_rate: float = 1.0
    position: int = 0
    is_last: bool = False


class Stage:
    """A subclass is a dataclass of the options that a recipe gives under its `name`.

    Attributes:
        runs_on_all_processes: Otherwise the others wait for the first.
        promotes: Its student is the teacher from then on.
        keeps_input: The model that it gets serves any budget, so it is stored for the others.
    """

    name: ClassVar[str]
    runs_on_all_processes = False
    promotes = False
    keeps_input = False

    @property
    def title(self) -> str:
        return self.name

    @property
    def training(self) -> Training | None:
        """The training that it is or holds."""
        return None

    @property
    def one_shot(self) -> OneShot | None:
        """The one-shot pruning that it does."""
        return None

    @property
    def keeps_interface(self) -> bool:
        """Whether the hidden states keep their number, rate and width."""
        return True

    @property
    def sets_size(self) -> bool:
        return True

    def takes_budget(self, later: Sequence[Stage]) -> bool:
        """Whether this stage is the one that must meet the run's budget.

        Args:
            later: The stages after it that set the size too.
        """
        return self.sets_size

    def constrain(self, config: CompressionConfig) -> None:
        """Change the options to meet --keep, --layers and --stock, or raise `UserError`.

        Its words follow the recipe's name.
        """

    def for_student(self, has_budget: bool) -> list[Stage]:
        """This stage under --student, which keeps its size unless there is a budget."""
        return [self] if has_budget else []

    def check(self, configs: Configs, budget: Budget | None) -> tuple[Configs, list[Job]]:
        """The shapes after it, and its jobs. Raises `UserError` if it does not fit, or the budget is out of reach."""
        raise NotImplementedError

    def run(self, models: Models, job: Job, context: Context) -> Outcome | None:
        """Do one job of this stage. Returns its outcome on the first process, and None on the others."""
        raise NotImplementedError

    def keeps_states(self, configs: Configs, job: Job, only_head_counts: bool) -> bool:
        """Whether hidden states that were held to the teacher's values still are."""
        return True


def required(budget: Budget | None) -> Budget:
    if budget is None:
        raise UserError("it needs a budget: give --sparsity, --params, --macs or --speedup.")
    return budget
