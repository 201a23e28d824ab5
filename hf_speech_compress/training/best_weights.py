"""Keep the weights that did best on held-out audio, so that training never ends worse than it began."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from pathlib import Path

import torch
from safetensors.torch import load_file, save_file
from torch import nn
from torch.optim.lr_scheduler import LRScheduler
from transformers import TrainerCallback, TrainerControl, TrainerState, TrainingArguments

from .. import processes
from ..files import atomic, remove
from ..log import logger
from .arguments import DistillPruneArguments
from .clock import Clock
from .rate import slow_down

RUINED_TIMES, RUINED_POINTS = 2.0, 5.0  # a loss above so many times the best, plus so many points, is no noise
TIE = 0.05  # of the best loss: within that, the last weights win, since the rate had fallen by then


class BestWeights(TrainerCallback):
    """Args:
    loss: The held-out loss of `learner` as it is now. Only the first process asks.
    checks: How often, evenly spaced after the start. The last is at the end.

    Attributes:
        history: The step and the loss of each check.
    """

    def __init__(self, learner: nn.Module, loss: Callable[[], float], checks: int, clock: Clock, folder: Path) -> None:
        self.learner, self.loss, self.checks, self.clock, self.folder = learner, loss, checks, clock, folder
        self.history: list[list[float]] = []
        self._passed = 0

    def state_dict(self) -> dict[str, list[list[float]] | int]:
        return {"history": self.history, "passed": self._passed}

    def load_state_dict(self, state: Mapping[str, list[list[float]] | int]) -> None:
        history, passed = state["history"], state["passed"]
        assert isinstance(history, list) and isinstance(passed, int)
        self.history, self._passed = history, passed

    @property
    def best_step(self) -> int:
        """Of equal losses, the later: the measure is coarse, and the training loss says that it is better."""
        return int(min(reversed(self.history), key=lambda check: check[1])[0])

    @property
    def kept_step(self) -> int:
        """The last, unless it is worse than the start, or clearly worse than another."""
        losses = [loss for _, loss in self.history]
        is_good = losses[-1] <= min(losses[0], (1 + TIE) * min(losses))
        return int(self.history[-1][0]) if is_good else self.best_step

    def _file(self, step: int) -> Path:
        return self.folder / f"best-{step}.safetensors"

    def _check(self, step: int, store: bool) -> None:
        loss, was_training = -math.inf, self.learner.training
        if processes.is_main():
            with torch.no_grad():
                self.learner.eval()
                loss = self.loss()
                self.learner.train(was_training)
        self.history.append([step, round(processes.largest(loss)[0], 4)])
        logger.info("Held-out difference from the teacher at step %d: %.2f points.", step, self.history[-1][1])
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

    def on_step_end(
        self,
        args: DistillPruneArguments,
        state: TrainerState,
        control: TrainerControl,
        optimizer: torch.optim.Optimizer,
        lr_scheduler: LRScheduler,
        **kwargs: object,
    ) -> None:
        passed = int(self.clock.progress(state.global_step) * self.checks)
        if self._passed < passed < self.checks:
            self._passed = passed
            self._check(state.global_step, True)
            if args.find_rate and self._is_ruined():
                logger.warning("The rate was too high. Going on from step %d's weights, more slowly.", self.best_step)
                self._load_best()
                slow_down(optimizer, lr_scheduler)

    def _is_ruined(self) -> bool:
        losses = [loss for _, loss in self.history]
        return losses[-1] > RUINED_TIMES * max(min(losses), 0.0) + RUINED_POINTS

    def _load_best(self) -> None:
        self.learner.load_state_dict(load_file(self._file(self.best_step)))

    def on_save(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kwargs: object) -> None:
        """Only now can no saved state name an earlier file."""
        for file in set(self.folder.glob("best-*")) - {self._file(self.best_step)} if processes.is_main() else ():
            remove(file)

    def restore(self, last_step: int) -> None:
        """After training: check the last weights too, and put back any better ones."""
        self._check(last_step, False)
        if self.kept_step != last_step and processes.is_main():
            self._load_best()
