"""A progress bar with the time left, on standard error."""

from __future__ import annotations

from datetime import timedelta

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn
from transformers import TrainerCallback, TrainerControl, TrainerState, TrainingArguments

from .schedule import Schedule

SECONDS_BETWEEN_LINES = 20.0  # in a log file, where a bar cannot redraw itself


class ProgressBar(TrainerCallback):
    def __init__(self, schedule: Schedule) -> None:
        self.schedule = schedule
        self.console = Console(stderr=True, highlight=False, markup=False)
        self.figures = ""
        columns = (BarColumn(20), TaskProgressColumn(), TextColumn("{task.description}", markup=False))
        self.bar = Progress(*columns, console=self.console, refresh_per_second=2, disable=not self.console.is_terminal)
        self.task = self.bar.add_task("", total=1.0)

    def on_train_begin(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kwargs: object
    ) -> None:
        self.first = self.schedule.progress(state.global_step)
        self.first_time = self.schedule.elapsed
        self.printed = self.first_time
        if self.console.is_terminal:
            self.bar.start()

    def on_log(
        self,
        args: TrainingArguments,
        state: TrainerState,
        control: TrainerControl,
        logs: dict[str, float],
        **kwargs: object,
    ) -> None:
        if "loss" in logs:
            self.figures = f"  loss {logs['loss']:.4f}"
            if "expected_sparsity" in logs:
                self.figures += f"  sparsity {logs['expected_sparsity']:.3f} (target {logs['target_sparsity']:.3f})"

    def on_step_end(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kwargs: object
    ) -> None:
        done = self.schedule.progress(state.global_step)
        now = self.schedule.elapsed
        left = timedelta(seconds=round((now - self.first_time) * (1 - done) / max(done - self.first, 1e-9)))
        text = f"step {state.global_step}, {left} left{self.figures}"
        self.bar.update(self.task, completed=done, description=text)
        if not self.console.is_terminal and (now - self.printed >= SECONDS_BETWEEN_LINES or done == 1):
            self.printed = now
            self.console.print(f"{done:5.0%} {text}", soft_wrap=True)

    def close(self) -> None:
        if self.console.is_terminal:
            self.bar.stop()
