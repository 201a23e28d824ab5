"""Keep the weights that did best on held-out audio, so that training never ends worse than it began."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import load_file, save_file
from torch import nn
from torch.optim.lr_scheduler import LRScheduler
from transformers import TrainerCallback, TrainerControl, TrainerState, TrainingArguments

from .. import processes
from ..files import atomic, remove
from ..log import logger
from .arguments import DistillPruneArguments
from .rate import slow_down
from .schedule import Schedule

# Margins are shares of a loss's size, since one that subtracts a cosine is below zero.
RUINED = 2.0  # a loss so far above the best is no noise
FIRST_DOUBLING = 200  # steps
LEAST_GAIN = 0.03  # of the loss, for twice the steps
WIND_DOWN = 0.25  # of the steps so far
TIE = 0.05  # of the best loss: within that, the last weights win, since the rate had fallen by then


class BestWeights(TrainerCallback):
    """A callback that checks the student on held-out audio, and keeps the weights that did best.

    Args:
    loss: The held-out loss of `learner` as it is now. Only the first process asks.
    checks: How often, evenly spaced after the start. The last is at the end.
    ends_early: Also check whenever the steps have doubled, and wind the rate down once that has gained little.

    Attributes:
        history: The step and the loss of each check.
    """

    def __init__(
        self,
        learner: nn.Module,
        loss: Callable[[], float],
        checks: int,
        schedule: Schedule,
        folder: Path,
        ends_early: bool,
    ) -> None:
        self.learner = learner
        self.loss = loss
        self.checks = checks
        self.schedule = schedule
        self.folder = folder
        self.history: list[list[float]] = []
        self.ends_early = ends_early
        self._passed = 0
        self._is_in_points = False

    def state_dict(self) -> dict[str, object]:
        return {"history": self.history, "passed": self._passed, "wind_down": self.schedule.wind_down}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self.history = state["history"]
        self._passed = state["passed"]
        self.schedule.wind_down = state.get("wind_down")
        self._is_in_points = "wind_down" not in state  # as run folders of format 2 have it

    @property
    def best_step(self) -> int:
        """Of equal losses, the later: the measure is coarse, and the training loss says that it is better."""
        return int(min(reversed(self.history), key=lambda check: check[1])[0])

    @property
    def kept_step(self) -> int:
        """The last, unless it is worse than the start, or clearly worse than another."""
        losses = [loss for _, loss in self.history]
        is_good = losses[-1] <= min(losses[0], min(losses) + TIE * abs(min(losses)))
        return int(self.history[-1][0]) if is_good else self.best_step

    def _file(self, step: int) -> Path:
        return self.folder / f"best-{step}.safetensors"

    def _check(self, step: int, store: bool) -> None:
        loss = -math.inf
        was_training = self.learner.training
        if processes.is_main():
            with torch.no_grad():
                self.learner.eval()
                loss = self.loss()
                self.learner.train(was_training)
        self.history.append([step, float(f"{processes.largest(loss)[0]:.5g}")])
        logger.info("Held-out error at step %d: %.4g", step, self.history[-1][1])
        if store and processes.is_main() and self.best_step == step:
            with atomic(self._file(step)) as scratch:
                save_file(
                    {name: value.cpu().contiguous() for name, value in self.learner.state_dict().items()}, scratch
                )

    def on_train_begin(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kwargs: object
    ) -> None:
        if not self.history:
            self._check(state.global_step, True)
        elif self._is_in_points:
            self._measure_the_best_again()

    def _measure_the_best_again(self) -> None:
        step = self.best_step
        present = {name: value.clone() for name, value in self.learner.state_dict().items()}
        self._load_best()
        self.history = []
        self._is_in_points = False
        self._check(step, False)
        self.learner.load_state_dict(present)

    def on_step_end(
        self,
        args: DistillPruneArguments,
        state: TrainerState,
        control: TrainerControl,
        optimizer: torch.optim.Optimizer,
        lr_scheduler: LRScheduler,
        **kwargs: object,
    ) -> None:
        step = state.global_step
        passed = int(self.schedule.progress(state.global_step) * self.checks)
        may_end = self.ends_early and self.schedule.wind_down is None and self.schedule.progress(step) < 1
        has_doubled = may_end and step % FIRST_DOUBLING == 0 and (step // FIRST_DOUBLING).bit_count() == 1
        if has_doubled or (self._passed < passed < self.checks and self.schedule.wind_down is None):
            self._passed = passed
            self._check(step, True)
            at_half = next((loss for checked_step, loss in self.history if 2 * checked_step == step), None)
            if has_doubled and at_half is not None and at_half - self.history[-1][1] < LEAST_GAIN * abs(at_half):
                logger.info("The held-out error has stopped falling, so training winds down.")
                self.schedule.wind_down = [step, self.schedule.progress(step), math.ceil(WIND_DOWN * step)]
            if args.find_rate and self._is_ruined():
                logger.warning("The rate was too high. Going on from step %d's weights, more slowly.", self.best_step)
                processes.barrier()  # the first process writes the file
                self._load_best()
                slow_down(optimizer, lr_scheduler)

    def _is_ruined(self) -> bool:
        losses = [loss for _, loss in self.history]
        return losses[-1] - min(losses) > RUINED * abs(min(losses))

    def _load_best(self) -> None:
        self.learner.load_state_dict(load_file(self._file(self.best_step)))

    def on_save(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kwargs: object) -> None:
        """Only now can no saved state name an earlier file."""
        for file in set(self.folder.glob("best-*")) - {self._file(self.best_step)} if processes.is_main() else ():
            remove(file)

    def restore(self, last_step: int) -> None:
        """After training: check the last weights too, and put back any better ones."""
        if self._is_in_points:
            self._measure_the_best_again()
        self._check(last_step, False)
        if self.kept_step != last_step and processes.is_main():
            self._load_best()
