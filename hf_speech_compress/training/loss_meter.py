"""Running sums of the loss terms, kept on the device so that a step never waits for them."""

from __future__ import annotations

from collections.abc import Iterable

import torch
from accelerate import Accelerator
from torch import Tensor

from .. import processes
from ..errors import UserError


class LossMeter:
    def __init__(self) -> None:
        self.sums: dict[str, Tensor] = {}
        self.count = 0
        self.last_loss = torch.zeros(())
        self.first_bad_step: Tensor | None = None  # 0 while every loss has been finite

    def record(self, terms: dict[str, Tensor], loss: Tensor, step: int) -> None:
        self.sums = {name: self.sums.get(name, 0.0) + value.detach() for name, value in terms.items()}
        self.count = self.count + 1
        self.last_loss = loss.detach()
        bad = ~self.last_loss.isfinite() * step
        self.first_bad_step = (
            bad if self.first_bad_step is None else self.first_bad_step.where(self.first_bad_step > 0, bad)
        )

    def drain(self, accelerator: Accelerator) -> dict[str, float]:
        """Each term's mean over the ranks and the batches since the last call."""
        means = accelerator.reduce(torch.stack(list(self.sums.values())) / self.count, "mean").tolist()
        names = list(self.sums)
        self.sums = {}
        self.count = 0
        return {f"loss_{name}": mean for name, mean in zip(names, means)}

    def require_finite(self, parameters: Iterable[Tensor], step: int) -> None:
        """Raise on every rank if any has seen a non-finite loss, or holds a non-finite parameter."""
        bad = 0 if self.first_bad_step is None else int(self.first_bad_step)
        if not bad and not all(parameter.isfinite().all() for parameter in parameters):
            bad = step
        earliest = processes.smallest(bad or float("inf"))
        if earliest != float("inf"):
            raise UserError(
                f"The loss became non-finite at step {earliest:.0f}. Nothing from that step on was saved; the last "
                "good state is kept. Start a new run with a lower --learning_rate, or in bf16 or fp32 if it was fp16."
            )
