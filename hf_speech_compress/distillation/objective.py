"""What the Trainer needs of a training objective."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from ..checkpoints.task_head import Head
from ..modeling.compact_backbone import CompactBackbone, EncoderStates
from ..modeling.configuration_compact import CompactConfig
from ..numerics.output_error import head_error
from ..options import parse

Tensors = dict[str, Tensor]
Audio = Callable[[float], Iterable[Tensor]]  # seconds -> that much calibration audio, as (batch, samples)


class Objective(nn.Module):
    """Turns teacher and student states into named loss terms, which the Trainer adds up and logs.

    A subclass sets `name`, declares its options in a nested `Options` dataclass and writes `targets`
    and `forward`. Its parameters train with the student, and its `state_dict` is all that is resumed.

    Attributes:
        teacher_depth: How many teacher layers the targets need.
        keeps_space: Whether it holds the student's own hidden states to the teacher's values.
        follows_head: Whether it stops doing so when it is told a task head.
        has_static_graph: Whether every pass uses the same parameters, which spares DDP a search in each step.
        least_loss: That of a perfect student. A measured learning rate counts harm from there.
        difficulty: It rises from 0 to 1 over `ease_in_hours`. Below 1, a masking objective sets an easier task.
    """

    name: ClassVar[str]
    prepared: Tensor
    keeps_space = False
    follows_head = False
    has_static_graph = False
    least_loss = 0.0
    difficulty = 1.0

    @dataclass
    class Options:
        pass

    def __init__(self, teacher_config: CompactConfig, student_config: CompactConfig, **options: object) -> None:
        super().__init__()
        self.options: Any = parse(self.Options, options, f"objective {self.name}")
        self.teacher_depth: int = teacher_config.num_hidden_layers
        self.register_buffer("prepared", torch.tensor(False))
        self.build(teacher_config, student_config)

    def build(self, teacher: CompactConfig, student: CompactConfig) -> None:
        """Create modules and buffers from the two configs. Raise `UserError` if the options do not fit them."""

    def use_task_head(self, head: Head) -> None:
        """Told the teacher's head after `build`, if the student keeps one. It may be told again."""

    def prepare(self, teacher: CompactBackbone, student: CompactBackbone, audio: Audio) -> None:
        """Fit whatever needs audio, once, before the first step."""

    def watching(self, teacher: CompactBackbone) -> AbstractContextManager[object]:
        """Entered for the teacher's pass over clean audio, to hook what its states do not hold."""
        return nullcontext()

    def targets(self, teacher: EncoderStates) -> Tensors:
        """Tensors (batch, frames, ...) from the teacher's pass over clean audio. They may be cached."""
        raise NotImplementedError

    def draw_mask(self, batch: int, frames: int) -> Tensor | None:
        """(batch, frames) True where the student's input is masked, or None for clean input."""
        return None

    def masked_targets(self, run_teacher: Callable[[], EncoderStates]) -> Tensors:
        """Further targets, from the teacher's pass over the masked input. `run_teacher` makes that pass."""
        return {}

    def forward(self, student: EncoderStates, targets: Tensors, mask: Tensor | None) -> Tensors:
        """Weighted loss terms (). Everything is in fp32, and the targets are aligned to the student's frames."""
        raise NotImplementedError

    def task_loss(self, head: Head, ours: Tensor, theirs: Tensor) -> Tensor:
        """() between the two heads' outputs. The Trainer adds it where the student keeps a head."""
        return head_error(head, ours, theirs, temperature=1.0, any_timing=False)

    def finish(self, student: CompactBackbone) -> CompactBackbone:
        """The student as it is saved after this objective's last stage."""
        return student

    def describe(self) -> dict[str, object]:
        """JSON facts for the report and the model card."""
        return {}
