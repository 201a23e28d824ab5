"""The options of a `train` stage, by what they set up: the optimiser, the batches, and the model that trains."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal

import numpy as np
import torch

from ...checkpoints.families import assemble, compact_config
from ...checkpoints.speech_model import SpeechModel
from ...data.batches import Batches, cut_shorter
from ...data.speakers import balanced
from ...data.speech import Speech
from ...modeling.compact_backbone import CompactBackbone
from ...options import require
from ...pruning.methods.gates.gated import add_gates
from ...training.arguments import DistillPruneArguments
from .gates import GateOptions
from .stage import Models

FREEZE_ABOVE = 0.8  # front_end_gradient: auto freezes a conv front end that kept this share of its channels
LIGHT_AUGMENT = 0.15  # augment: auto, for a light front end
MIN_CUT_SECONDS = 4.0  # least_clips leaves a clip this much context
DROPOUTS = ("hidden_dropout", "attention_dropout", "activation_dropout", "feat_proj_dropout")


@dataclass(kw_only=True)
class OptimiserOptions:
    learning_rate: float = 2e-4
    rate_width: int | None = None
    rate_power: float = 1.0
    warmup: float = 0.1
    schedule: Literal["linear", "cosine", "constant_with_warmup"] = "linear"
    betas: list[float] = field(default_factory=lambda: [0.9, 0.999])
    epsilon: float = 1e-8
    weight_decay: float = 0.0
    max_grad_norm: float = 10.0
    whiten: bool = False
    find_rate: bool = False

    def __post_init__(self) -> None:
        require(self.learning_rate > 0, "learning_rate must be above 0.")
        require(self.warmup < 1, f"warmup is a share of the stage: expected less than 1, found {self.warmup:g}.")
        require(len(self.betas) == 2 and max(self.betas) < 1, f"betas: expected two below 1, found {self.betas}.")
        require(self.whiten or not self.find_rate, "find_rate needs whiten.")

    def optimiser_arguments(self, flags: Mapping[str, Any]) -> dict[str, object]:
        """Fields of `DistillPruneArguments`, where the user's `flags` do not give them."""
        found: dict[str, object] = {"warmup_steps": self.warmup, "lr_scheduler_type": self.schedule}
        found.update(weight_decay=self.weight_decay, max_grad_norm=self.max_grad_norm)
        found.update(adam_beta1=self.betas[0], adam_beta2=self.betas[1], adam_epsilon=self.epsilon)
        if self.whiten and not {"optim", "weight_decay"} & set(flags):  # those flags ask for a stock optimiser
            found.update(whiten=True, find_rate=self.find_rate and "learning_rate" not in flags)
        return found

    def rate(self, flags: Mapping[str, Any], first_rate: float, width: int) -> float:
        """--learning_rate sets the first training stage's rate, and scales the others with it."""
        if "learning_rate" in flags:
            return float(flags["learning_rate"] * self.learning_rate / first_rate)
        ratio = (self.rate_width or width) / width
        return self.learning_rate * min(ratio, float(ratio**self.rate_power))


@dataclass
class BareOptions:
    """Options that replace the stage's for a student without a task head."""

    augment: float = 0.0
    batch_repeats: int = 1
    least_clips: int = 1


@dataclass(kw_only=True)
class BatchOptions:
    teacher_cache_gb: float = 0.0
    batch_repeats: int = 1
    augment: float | Literal["auto"] = 0.0
    ease_in_hours: float = 0.0
    balance_speakers: bool = False
    least_clips: int = 1
    without_head: BareOptions | None = None

    def __post_init__(self) -> None:
        sets: list[BatchOptions | BareOptions] = [self, self.without_head or self]
        for option_set in sets:
            require(
                isinstance(option_set.augment, str) or option_set.augment <= 1,
                "augment is a share of the clips: at most 1.",
            )
            require(
                min(option_set.batch_repeats, option_set.least_clips) >= 1,
                "batch_repeats and least_clips must be above 0.",
            )

    def batch_arguments(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in ("teacher_cache_gb", "batch_repeats", "ease_in_hours")}

    def batches(self, speech: Speech, student: SpeechModel, args: DistillPruneArguments) -> Batches:
        augment = self.augment
        if isinstance(augment, str):
            augment = LIGHT_AUGMENT if student.encoder.config.has_light_front_end else 0.0
        windows = balanced(speech.windows, speech.speakers) if self.balance_speakers else speech.windows
        if self.least_clips > 1:
            windows = cut_shorter(windows, max(args.seconds_per_batch / self.least_clips, MIN_CUT_SECONDS))
        return Batches.for_training(speech.corpus, windows, student.normalize, args, augment)


@dataclass(kw_only=True)
class ModelOptions:
    dropout: float | None = None
    activation_dropout: float | None = None
    front_end_gradient: float | Literal["auto"] = 1.0
    gates: GateOptions | None = None

    def __post_init__(self) -> None:
        require(max(self.dropout or 0, self.activation_dropout or 0) < 1, "dropout must be below 1.")

    def trainable_copy(self, models: Models) -> SpeechModel:
        dropouts = {} if self.dropout is None else dict.fromkeys(DROPOUTS, self.dropout)
        if self.activation_dropout is not None:
            dropouts["activation_dropout"] = self.activation_dropout
        model = with_config(models.student.encoder, dropouts)
        model = add_gates(model, self.gates.units) if self.gates else model
        scale = self.front_end_gradient
        if isinstance(scale, str):
            shares = [
                channels / its for channels, its in zip(model.config.conv_dim, models.teacher.encoder.config.conv_dim)
            ]
            has_changed = model.config.has_light_front_end or np.mean(shares) < FREEZE_ABOVE
            scale = float(has_changed or self.gates is not None)
        for parameter in model.feature_extractor.parameters():
            if scale == 0:
                parameter.requires_grad_(False)
            elif scale != 1:
                parameter.register_hook(partial(torch.mul, other=scale))
        return replace(models.student, encoder=model, head=copy.deepcopy(models.student.head))


def with_config(model: CompactBackbone, changes: dict[str, float]) -> CompactBackbone:
    return assemble(type(model), compact_config(model.config, **changes), model.state_dict())
