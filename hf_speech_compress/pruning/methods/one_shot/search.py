"""Choose a student's shape by building candidates on the user's audio, and measuring their error."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from functools import cached_property
from typing import TypedDict

import torch
from torch import Tensor
from torch.nn import functional as F

from ....checkpoints.families import assemble, compact_class, compact_config, family_of
from ....checkpoints.processor import SAMPLING_RATE
from ....errors import UserError
from ....log import Counter, logger
from ....modeling.compact_backbone import CompactBackbone
from ....modeling.compact_front_end import frame_geometry
from ....modeling.configuration_compact import CompactConfig
from ...budget.budget import Budget
from ...budget.cost import mac_cost
from ...groups import widths
from ...refit.trace import Spool, Trace
from ...reshape.front_end import with_light_front_end
from ...reshape.shape import Choice, Freedom, Shape, choices, light_channels
from ...reshape.width import rank_channels
from .builder import Builder, Built

FRONT_END_SHARE = 0.15  # of the budget, for a light front end
TRIAL_FRAMES_PER_CHANNEL, MIN_TRIAL_SECONDS = 8, 72.0
CHECKED_SHARE = 1 / 3  # as much again of other audio judges a candidate
NARROWING_POWER = 0.25  # three quarters of the width may start with 7% more error, and half with 19% more
MIN_GAIN = 0.002  # in error, for leaving the teacher's shape on one axis


class ShapeRecord(TypedDict):
    """Errors are shares of the hidden states' variance, before training. None marks a shape that cannot fit."""

    chosen: dict[str, Choice]
    error: float | None
    error_in_teachers_shape: float | None
    error_if_kept: dict[str, float | None]
    trials: int


def _choices(config: CompactConfig, budget: Budget, freedom: Freedom) -> dict[str, list[Choice]]:
    weights = budget.limit
    if budget.unit != "parameters":
        macs = budget.limit / budget.reference * mac_cost(config)(widths(config))
        weights = macs * frame_geometry(config)[1] / SAMPLING_RATE
    return choices(config, freedom, light_channels(config, FRONT_END_SHARE * weights))


def _with(shape: Shape, axis: str, choice: Choice) -> Shape:
    return Shape(**{**asdict(shape), axis: choice})


def smallest_shape(config: CompactConfig, budget: Budget, freedom: Freedom) -> Shape:
    """The shape whose emptiest model costs least. A light front end or read-outs can outweigh what they save."""
    counted = budget if budget.meter is None else Budget("macs", math.inf, 1.0)
    shape = Shape(stock=freedom.stock)
    for axis, options in _choices(config, budget, freedom).items():
        candidates = [shape, _with(shape, axis, options[-1])]
        if budget.meter is not None and axis in ("front_end", "frame_rate"):  # these always save time
            candidates = candidates[1:]
        shape = min(candidates, key=lambda each: counted.least(each.applied_to(config), freedom.units, freedom.stock))
    return shape


class ShapeSearch:
    """Coordinate descent. An axis leaves the teacher's shape only where that measurably lowers the error.

    Args:
        trace: Of the model, on all the calibration audio.
        weights: How much each hidden state matters.
    """

    def __init__(
        self,
        builder: Builder,
        budget: Budget,
        trace: Trace,
        weights: Sequence[float],
        freedom: Freedom,
    ) -> None:
        self.builder, self.budget, self.trace, self.weights, self.model = builder, budget, trace, weights, trace.model
        self.teachers = Shape(stock=freedom.stock)
        self.choices = _choices(self.model.config, budget, freedom)
        self.smallest = smallest_shape(self.model.config, budget, freedom)
        self.errors: dict[Shape, float] = {}
        self._conv: Builder | None = None
        self._counter = Counter("Choosing the shape: {} tried.")
        fitting, unseen = self._split_audio()
        self.checking = [*unseen, *fitting[: len(unseen)]]
        self.short = Trace(self.model, fitting, keep=True)
        states = [self.model.encode(audio).hidden_states for audio in self.checking]
        self.wanted = [Spool(batches) for batches in zip(*states)]

    def _split_audio(self) -> tuple[list[Tensor], list[Tensor]]:
        frames = TRIAL_FRAMES_PER_CHANNEL * self.model.config.stream_width
        samples = max(MIN_TRIAL_SECONDS * SAMPLING_RATE, frames * self.model.hop) * (1 + CHECKED_SHARE)
        batches: list[Tensor] = []
        for audio in self.trace.audio:
            if sum(batch.numel() for batch in batches) >= samples:
                break
            batches.append(audio)
        checked = max(1, round(len(batches) * CHECKED_SHARE / (1 + CHECKED_SHARE)))
        return batches[checked:] or batches, batches[:checked]

    @cached_property
    def _light(self) -> Builder:
        (channels,) = self.choices["front_end"]
        assert isinstance(channels, int)
        return self.builder.with_front_end(with_light_front_end(self.trace, channels))

    @cached_property
    def _ranked(self) -> Tensor:
        return rank_channels(self.short, self.weights)

    def _build(self, builder: Builder, shape: Shape, budget: Budget, trace: Trace, realign_steps: int) -> Built | None:
        counts = builder.counts(shape, budget)
        if counts is None:
            return None
        wide = builder.sliced(shape, counts, trace)
        if builder is self.builder and wide.config.front_end == "conv":
            self._conv = builder.with_front_end(_with_front_end_of(wide, self.model))
        return builder.finished(wide, shape, None if shape.width is None else self._ranked, trace, realign_steps)

    def _error(self, shape: Shape, new_conv: bool = False) -> float:
        """Repairing conv layers is slow, so a trial takes those of an earlier one unless it asks for `new_conv`."""
        if shape not in self.errors:
            budget = self.budget.by_table(shape.applied_to(self.model.config))
            builder = self._light if shape.front_end else self.builder if new_conv else self._conv or self.builder
            built = self._build(builder, shape, budget, self.short, 0)
            if built is None and builder is self._conv:
                built = self._build(self.builder, shape, budget, self.short, 0)
            self.errors[shape] = math.inf if built is None else self._measure(built, shape)
            self._counter.show(len(self.errors))
        return self.errors[shape]

    def _measure(self, built: Built, shape: Shape) -> float:
        """The weighted mean, over hidden states, of the squared error as a share of the state's variance.

        A fit to so little audio is as much too good on that audio as it is too bad on other audio, and the more so
        the more weights it has. Half of the audio is therefore of each kind.
        """
        partners = [0, *(layer + 1 for layer in shape.teacher_layers(self.model.config))]
        states = zip(*(built.student.encode(audio).hidden_states for audio in self.checking))
        total = 0.0
        for own, (partner, batches) in enumerate(zip(partners, states)):
            ours, theirs = _rows(batches), _rows(self.wanted[partner])
            if ours.shape != theirs.shape:
                ours = F.linear(ours, *built.read_outs[own])
            total += self.weights[partner] * float(F.mse_loss(ours, theirs) / (theirs.var(0, False).mean() + 1e-12))
        error = total / sum(self.weights[partner] for partner in partners)
        return error if math.isfinite(error) else math.inf

    def _prospect(self, shape: Shape) -> float:
        """The error, discounted for a narrow stream: training repairs more of that loss than of pruned units'."""
        share = (shape.width or self.model.config.stream_width) / self.model.config.stream_width
        return float(self._error(shape) * (1.0 if shape.stock else share**NARROWING_POWER))

    def _best_on(self, shape: Shape, axis: str) -> Shape:
        kept, best = _with(shape, axis, None), shape
        self._error(kept, new_conv=axis == "front_end")
        previous = math.inf
        for choice in self.choices[axis]:
            candidate = _with(shape, axis, choice)
            if not self._saves(candidate, kept):
                continue
            error = self._prospect(candidate)
            best = min(best, candidate, key=self._prospect)
            if error > previous:  # past the optimum
                break
            previous = error
        return best if self._beats(best, kept) else kept

    def _saves(self, shape: Shape, other: Shape) -> bool:
        """Half the rate saves no parameters, so under such a budget it is not tried."""
        return self.budget.unit != "parameters" or shape.frame_rate == other.frame_rate

    def _beats(self, shape: Shape, other: Shape) -> bool:
        return self._prospect(shape) < self._prospect(other) - MIN_GAIN

    def _start(self) -> Shape:
        """One axis alone may not pay where several together do, so a bold shape is tried too."""
        bold = self.teachers
        for axis, options in self.choices.items():
            candidate = _with(bold, axis, options[-1] if axis == "frame_rate" else options[0])
            if (axis != "width" or bold.stock) and axis != "depth" and self._saves(candidate, bold):
                bold = candidate
        start = bold if self._beats(bold, self.teachers) else self.teachers
        return start if self._error(start) < math.inf else self.smallest

    @torch.no_grad()
    def run(self, realign_steps: int) -> tuple[CompactBackbone, ShapeRecord]:
        shape = self.teachers
        if self._error(shape) > 3 * MIN_GAIN:
            shape = self._start()
            for axis in self.choices:
                shape = self._best_on(shape, axis)
            for axis in self.choices:  # a later choice may have made an earlier one needless
                kept = _with(shape, axis, None)
                self._error(kept, new_conv=axis == "front_end")
                shape = shape if self._beats(shape, kept) else kept
        if self._error(shape) == math.inf:
            shape = self.smallest
        record = self._record(shape)
        logger.info("Building the student, and refitting it to the teacher.")
        built = self._build(
            self._light if shape.front_end else self.builder, shape, self.budget, self.trace, realign_steps
        )
        if built is None:
            raise UserError(f"No shape meets the budget of {self.budget.words(self.budget.limit)}.")
        return built.student, record

    def _record(self, shape: Shape) -> ShapeRecord:
        def shown(each: Shape) -> float | None:
            error = self._error(each)
            return round(error, 5) if error < math.inf else None

        chosen = {axis: getattr(shape, axis) for axis in self.choices if getattr(shape, axis) is not None}
        return {
            "chosen": chosen,
            "error": shown(shape),
            "error_in_teachers_shape": shown(self.teachers),
            "error_if_kept": {axis: shown(_with(shape, axis, None)) for axis in chosen},
            "trials": len(self.errors),
        }


def _rows(batches: Iterable[Tensor]) -> Tensor:
    return torch.cat([batch.flatten(0, 1) for batch in batches])


def _with_front_end_of(donor: CompactBackbone, model: CompactBackbone) -> CompactBackbone:
    weights = model.state_dict()
    weights.update({name: value for name, value in donor.state_dict().items() if name.startswith("feature_")})
    config = compact_config(model.config, conv_dim=list(donor.config.conv_dim))
    return assemble(compact_class(family_of(config)), config, weights, copy=False)
