"""After each step, the ranks agree on the time, and on whether to save or to stop."""

from __future__ import annotations

from transformers import TrainerCallback, TrainerControl, TrainerState, TrainingArguments

from .. import processes
from .loss_meter import LossMeter
from .safety import SignalWatch
from .schedule import Schedule

STEPS_BETWEEN_CHECKS = 50  # of the loss, on an accelerator, where looking at it makes the host wait


class Watchdog(TrainerCallback):
    def __init__(self, schedule: Schedule, loss_meter: LossMeter) -> None:
        self.schedule = schedule
        self.loss_meter = loss_meter
        self.signals = SignalWatch()
        self.stopped_by = 0

    def on_train_begin(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kwargs: object
    ) -> None:
        self.saved_at = self.schedule.elapsed
        self.stopped_by = 0

    def on_step_end(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kwargs: object
    ) -> None:
        step = state.global_step
        self.schedule.elapsed, received = processes.largest(self.schedule.clock.used(), self.signals.received)
        if args.device.type == "cpu" or step % STEPS_BETWEEN_CHECKS == 0:
            self.loss_meter.require_finite((), step)
        self.stopped_by = int(received)
        finished = self.schedule.progress(step) >= 1
        control.should_training_stop |= finished or bool(received)
        control.should_log |= finished and args.logging_strategy != "no"
        control.should_evaluate |= finished and args.eval_strategy != "no"
        control.should_save |= bool(received) or (
            not finished and self.schedule.elapsed - self.saved_at >= 60 * args.save_minutes
        )

    def on_save(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kwargs: object) -> None:
        self.saved_at = self.schedule.elapsed
