"""Everything that trains, in one module, so that one wrapper synchronises it and one file saves it."""

from __future__ import annotations

from collections.abc import Hashable

import torch
from torch import Tensor, nn

from ..checkpoints.task_head import Head
from ..devices import send
from ..distillation.matching import align
from ..distillation.objective import Objective, Tensors
from ..modeling.compact_backbone import CompactBackbone
from ..pruning.methods.supernet import Space, encode_by_subnet
from .lagrangian import Lagrangian
from .teacher import TASK_OUTPUT, Teacher, in_fp32


class Learner(nn.Module):
    def __init__(
        self,
        student: CompactBackbone,
        objective: Objective,
        teacher: Teacher,
        head: Head | None = None,
        lagrangian: Lagrangian | None = None,
        task_weight: float = 1.0,
    ) -> None:
        super().__init__()
        self.student = student
        self.objective = objective
        self.head = head
        self.lagrangian = lagrangian
        self.teacher = teacher
        self.task_weight = task_weight
        self.subnets: Space | None = None  # if set, each pass draws one of the student's subnets

    def train(self, mode: bool = True) -> Learner:
        if mode != self.training or mode != self.student.training:  # Trainer calls this on every step
            super().train(mode)
            if self.head is not None:
                self.head.eval()  # its dropout would only add noise to a matching loss
        return self

    def activation_checkpointing_enable(self, **kwargs: object) -> None:
        self.student.feature_extractor.gradient_checkpointing = self.student.encoder.gradient_checkpointing = True

    def pruning_parameters(self) -> list[nn.Parameter]:
        """Gates and multipliers: they have their own rate, and are neither decayed nor clipped."""
        modules = (getattr(self.student, "gates", None), self.lagrangian)
        return [parameter for module in modules if module is not None for parameter in module.parameters()]

    def weights(self) -> list[nn.Parameter]:
        """All else that trains."""
        pruning = set(self.pruning_parameters())
        return [parameter for parameter in self.parameters() if parameter.requires_grad and parameter not in pruning]

    @property
    def has_static_graph(self) -> bool:
        """Whether every pass uses the same parameters. A subclass of an objective must say so itself."""
        is_static = vars(type(self.objective)).get("has_static_graph", False)
        return bool(is_static) and self.lagrangian is None and self.subnets is None

    def unused_parameters(self, audio: Tensor) -> list[nn.Parameter]:
        """Those that get no gradient from (batch, samples), such as the mask embedding."""
        weights = self.weights()
        loss = torch.stack(list(self(audio).values())).sum()
        gradients = torch.autograd.grad(loss, weights, allow_unused=True)
        return [weight for weight, gradient in zip(weights, gradients) if gradient is None]

    def _frozen_front_end(self, audio: Tensor, batch_key: Hashable) -> Tensor | None:
        """The output (batch, channels, frames) of a front end that does not learn. It is cached like a target."""
        front_end = self.student.feature_extractor
        if self.lagrangian is not None or any(parameter.requires_grad for parameter in front_end.parameters()):
            return None
        key = None if batch_key is None else ("front end", batch_key)
        return self.teacher.cache.fetch(key, audio.device, lambda: {"frames": front_end(audio)})["frames"]

    def forward(self, input_values: Tensor, batch_key: Hashable = None, ramp: float | None = None) -> Tensors:
        """Loss terms () for (batch, samples). With `ramp`, the budget's penalty is one of them."""
        frames = self.student.count_frames(input_values.shape[1])
        mask = self.objective.draw_mask(len(input_values), frames)
        mask = None if mask is None else send(mask, input_values.device)
        targets = self.teacher.targets(input_values, frames, self.student.hop, mask, batch_key)
        if self.subnets is None:
            extracted = self._frozen_front_end(input_values, batch_key)
            states = in_fp32(self.student.encode(input_values, mask_time_indices=mask, extracted=extracted))
        else:
            states = in_fp32(encode_by_subnet(self.student, self.subnets.draw(self.student.config), input_values, mask))
        with torch.autocast(input_values.device.type, enabled=False):
            terms: Tensors = self.objective(states, targets, mask)
            if self.head is not None:
                ours = self.head(states)
                theirs = targets[TASK_OUTPUT]
                if self.head.is_framewise:
                    theirs = align(theirs, self.teacher.encoder.hop, ours.shape[1], self.student.hop)
                terms["task"] = self.task_weight * self.objective.task_loss(self.head, ours, theirs)
            if self.lagrangian is not None and ramp is not None:
                terms["budget"] = self.lagrangian(self.student.gates, ramp)
        return terms
