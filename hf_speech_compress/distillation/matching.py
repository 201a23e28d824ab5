"""Pieces that objectives share: layer choice, projections, distances, masks and frame alignment."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ..modeling.compact_backbone import EncoderStates
from ..modeling.configuration_compact import CompactConfig
from ..options import require, resolve

LayerZero = Literal["features", "hidden"]
SCALE_POWERS = {"l1": 1, "l2": 2, "cosine": 0}
EASIEST_MASK = 0.1  # of the full mask


def teacher_layers(layers: Sequence[int | str] | str, teacher: CompactConfig) -> list[int]:
    """Hidden-state indices from numbers, shares of the depth such as "1/3", or "all"."""
    depth = teacher.num_hidden_layers
    chosen = list(range(depth + 1)) if layers == "all" else [resolve(layer, depth) for layer in layers]
    require(bool(chosen) and max(chosen) <= depth, f"layers: expected some of 0 to {depth}, found {chosen}.")
    return list(dict.fromkeys(chosen))


def student_layer(layer: int, teacher: CompactConfig, student: CompactConfig) -> int:
    """The student's hidden state at the same relative depth."""
    return max(min(layer, 1), resolve(f"{layer}/{teacher.num_hidden_layers}", student.num_hidden_layers))


def state(states: EncoderStates, layer: int, layer_zero: LayerZero = "hidden") -> Tensor:
    """(batch, frames, hidden). DPHuBERT's layer 0 is the features, before the positional convolution."""
    return states.features if layer == 0 and layer_zero == "features" else states.hidden_states[layer]


def projection(student: CompactConfig, teacher: CompactConfig) -> nn.Linear:
    """From the student's width to the teacher's; it starts as the identity where they are equal."""
    linear = nn.Linear(student.hidden_size, teacher.hidden_size)
    if student.hidden_size == teacher.hidden_size:
        nn.init.eye_(linear.weight)
        nn.init.zeros_(linear.bias)
    return linear


@dataclass
class Distances:
    """Weights of the three distances between frames."""

    l1: float = 1.0
    l2: float = 0.0
    cosine: float = 1.0
    cosine_form: Literal["negative", "log-sigmoid"] = "negative"

    def __post_init__(self) -> None:
        require(self.l1 + self.l2 + self.cosine > 0, "one of l1, l2 and cosine must be above 0.")

    def between_equals(self) -> float:
        """The sum of the terms for one pair of weight 1 whose sides are equal."""
        return self.cosine * (-1.0 if self.cosine_form == "negative" else math.log1p(math.exp(-1)))

    def terms(
        self, pairs: Iterable[tuple[float | Tensor, Tensor, Tensor]], scales: Tensor | None = None
    ) -> dict[str, Tensor]:
        """Each distance, summed over (weight, student, teacher) pairs of shape (batch, frames, width).

        Args:
            scales: (pairs,) factors on both sides of each pair.
        """
        terms: dict[str, list[Tensor]] = {name: [] for name in SCALE_POWERS if getattr(self, name)}
        for position, (weight, ours, theirs) in enumerate(pairs):
            for name, values in terms.items():
                factor = weight if scales is None else weight * scales[position] ** SCALE_POWERS[name]
                values.append(factor * self._distance(name, ours, theirs))
        return {name: getattr(self, name) * torch.stack(values).sum() for name, values in terms.items()}

    def _distance(self, name: str, ours: Tensor, theirs: Tensor) -> Tensor:
        if name != "cosine":
            return F.l1_loss(ours, theirs) if name == "l1" else F.mse_loss(ours, theirs)
        norms = torch.linalg.vector_norm(ours, dim=-1) * torch.linalg.vector_norm(theirs, dim=-1)
        similarity = (ours * theirs).sum(-1) / norms.clamp(min=1e-8)
        return -(F.logsigmoid(similarity) if self.cosine_form == "log-sigmoid" else similarity).mean()


def span_mask(batch: int, frames: int, start_probability: float, span: int) -> Tensor:
    """(batch, frames): this share of frames start a masked span. Spans may overlap; each clip has at least one."""
    span = min(span, max(1, frames // 2))
    room = frames - span + 1
    starts = (start_probability * frames + torch.rand(batch, 1)).floor().clamp(min=1)
    chosen = torch.rand(batch, room).argsort(1) < starts
    return F.max_pool1d(F.pad(chosen.float(), (span - 1, span - 1))[:, None], span, 1)[:, 0].bool()


def eased(probability: float, difficulty: float, easiest: float | None = None) -> float:
    """A mask's probability, or another setting, on its way from `easiest`: by default, a tenth of it."""
    start = EASIEST_MASK * probability if easiest is None else easiest
    return (1 - difficulty) * start + difficulty * probability


def masked_terms(losses: Tensor, mask: Tensor, unmasked_weight: float, difficulty: float) -> dict[str, Tensor]:
    """From (batch, frames) losses. While the task is eased, the frames that are not masked count too."""
    terms = {"masked": masked_mean(losses, mask)}
    weight = max(unmasked_weight, 1 - difficulty)
    if weight:
        terms["unmasked"] = weight * masked_mean(losses, ~mask)
    return terms


def masked_mean(values: Tensor, mask: Tensor) -> Tensor:
    """The mean of (batch, frames) values where `mask` is True, without indexing, which would wait for the device."""
    return (values * mask).sum() / mask.sum().clamp(min=1)


def align(values: Tensor, hop: int, frames: int, new_hop: int) -> Tensor:
    """Resample (batch, frames at `hop`, ...) to `frames` frames at `new_hop`, by the nearest earlier frame."""
    if hop == new_hop and values.shape[1] >= frames:
        return values[:, :frames]
    index = (torch.arange(frames, device=values.device) * new_hop // hop).clamp(max=values.shape[1] - 1)
    return values.index_select(1, index)
