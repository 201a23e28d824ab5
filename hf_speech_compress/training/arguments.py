"""`TrainingArguments` with the settings of distillation and pruning."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from transformers import TrainingArguments


@dataclass
class DistillPruneArguments(TrainingArguments):
    """`TrainingArguments`, with the settings of distillation and pruning.

    Attributes:
        seconds_per_batch: Audio in one forward pass on one device. It replaces `per_device_train_batch_size`.
        max_clip_seconds: Longer recordings are cut into windows of at most this length.
        max_minutes: Train for this long. Schedules follow the clock, or `max_steps` if that runs out first.
        gate_learning_rate: The peak rate of the gates and the multipliers.
        target_ramp: The share of training over which the target moves from the student's size to the budget.
        task_weight: The weight of the loss on a task head's outputs.
        teacher_cache_gb: Keep this much of the teacher's targets. Every epoch then has the same crops.
        batch_repeats: Train on each batch this many times, so that cached targets are reused in any corpus.
        ease_in_hours: A masking objective reaches its full difficulty after this much audio.
        save_minutes: Save the training state this often.
        whiten: Use Adam on centred and whitened inputs. The rate is then a share of each linear layer's output, such as
            0.003.
        find_rate: With `whiten`, measure the peak rate on the student in place of `learning_rate`.
        least_gate_steps: In a run of fewer steps, the gates' rate rises so that they can move as far as in this many.
    """

    seconds_per_batch: float = 40.0
    max_clip_seconds: float = 15.6
    max_minutes: float | None = None
    gate_learning_rate: float = 2e-2
    target_ramp: float = 0.1
    task_weight: float = 1.0
    teacher_cache_gb: float = 0.0
    batch_repeats: int = 1
    ease_in_hours: float = 0.0
    save_minutes: float = 5.0
    whiten: bool = False
    find_rate: bool = False
    least_gate_steps: int = 0

    learning_rate: float = 2e-4
    warmup_steps: float = 0.3
    max_grad_norm: float = 10.0
    logging_steps: float = 50
    save_strategy: str = "no"
    save_total_limit: int | None = 1

    _chosen_device = ""

    def on(self, device: torch.device | None) -> DistillPruneArguments:
        """These arguments, set to train on `device`. The stock ones always take the first of the best kind."""
        self._chosen_device = "" if device is None else str(device)
        if device is not None and device.index:
            torch.accelerator.set_device_index(device.index)
        return self

    @property
    def device(self) -> torch.device:
        stock = super().device  # this also joins the other processes
        return torch.device(self._chosen_device) if self._chosen_device else stock
