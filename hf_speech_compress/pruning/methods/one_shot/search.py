"""Choose a student's shape from predicted errors. Only close calls are settled by building the candidates."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from .... import processes
from ....errors import UserError
from ....log import logger
from ....modeling.compact_backbone import CompactBackbone, EncoderStates
from ....modeling.compact_front_end import frame_geometry
from ....modeling.configuration_compact import SAMPLING_RATE, CompactConfig
from ....numerics.output_error import OutputError, quadratic
from ....report.schema import ShapeRecord
from ...budget.budget import Budget
from ...budget.cost import mac_cost
from ...groups import widths
from ...refit.trace import Trace, project
from ...reshape.front_end import with_light_front_end
from ...reshape.positions import cheaper_positions
from ...reshape.shape import Choice, SearchSpace, Shape, choices, light_channels
from ...reshape.width import narrowing_errors, rank_channels
from .builder import Builder, Built
from .statistics import encode_features

FRONT_END_SHARE = 0.15  # of the budget, at most, for a light front end
NEGLIGIBLE_ERROR = 1e-4  # below it, the teacher's shape stays
MIN_GAIN = 0.02  # of the error, for leaving the teacher's shape on one axis
COARSE_AXES = ("front_end", "rank", "frame_rate", "width", "depth")  # their predictions can be off by this factor:
CLOSE_CALL = 1.5
MAX_TRIALS = 4
TRIAL_FRAMES_PER_CHANNEL, MIN_TRIAL_SECONDS = 8, 72.0


class Found(NamedTuple):
    student: CompactBackbone
    record: ShapeRecord


def shape_choices(config: CompactConfig, budget: Budget, space: SearchSpace) -> dict[str, list[Choice]]:
    weights = budget.limit
    if budget.unit != "parameters":
        macs = budget.limit / budget.reference * mac_cost(config)(widths(config))
        weights = macs * frame_geometry(config)[1] / SAMPLING_RATE
    found = choices(config, space, light_channels(config, FRONT_END_SHARE * weights))
    if budget.unit == "parameters":  # half the rate saves none
        found.pop("frame_rate", None)
    return found


def trial_seconds(model: CompactBackbone) -> float:
    return max(MIN_TRIAL_SECONDS, TRIAL_FRAMES_PER_CHANNEL * model.config.stream_width * model.hop / SAMPLING_RATE)


def smallest_shape(config: CompactConfig, budget: Budget, space: SearchSpace) -> Shape:
    """The shape whose emptiest model costs least. A light front end or read-outs can outweigh what they save."""
    counted = budget if budget.meter is None else Budget("macs", math.inf, 1.0)
    shape = Shape(stock=space.stock)
    for axis, options in shape_choices(config, budget, space).items():
        candidates = [shape, shape.with_choice(axis, options[-1])]
        if budget.meter is not None and axis in ("front_end", "frame_rate"):  # these always save time
            candidates = candidates[1:]
        shape = min(candidates, key=lambda each: counted.least(each.applied_to(config), space.units, space.stock))
    return shape


class ShapeSearch:
    """Holds all that does not depend on the budget, so that it serves several.

    Args:
        trace: Of the model, on the calibration audio.
        unseen: Of the same model, on a little other audio, which judges whatever was fitted.
    """

    def __init__(
        self,
        builder: Builder,
        trace: Trace,
        unseen: Trace,
        error: OutputError,
        space: SearchSpace,
        gauss_newton_steps: int,
    ) -> None:
        self.builder, self.trace, self.unseen, self.model = builder, trace, unseen, trace.model
        self.error, self.space, self.gauss_newton_steps = error, space, gauss_newton_steps
        self._front_ends: dict[int | None, tuple[Builder, float]] = {None: (builder, 0.0)}
        self._positions: dict[tuple[int, int] | None, float] = {None: 0.0}

    def front_end(self, shape: Shape) -> tuple[Builder, float]:
        """The builder for this shape's front end, and that front end's own error."""
        if shape.front_end is not None and shape.front_end not in self._front_ends:
            logger.info("Fitting a light front end.")
            metric = self.builder.sensitivity.features
            model = with_light_front_end(self.trace, shape.front_end, metric)
            pairs = zip(self.unseen.audio, self.unseen.features)
            error = _mean([quadratic(project(model, audio)[0] - wanted, metric) for audio, wanted in pairs])
            self._front_ends[shape.front_end] = (self.builder.with_front_end(model), error)
        return self._front_ends[shape.front_end]

    def _positions_error(self, shape: Shape) -> float:
        if shape.positions not in self._positions:
            config = Shape(positions=shape.positions).applied_to(self.model.config)
            ours, theirs = (
                cheaper_positions(self.trace, config, self.builder.damping),
                self.model.encoder.pos_conv_embed,
            )
            metric = self.builder.sensitivity.positions
            errors = [quadratic(ours(features) - theirs(features), metric) for features in self.unseen.features]
            self._positions[shape.positions] = _mean(errors)
        return self._positions[shape.positions]

    @cached_property
    def _ranked(self) -> Tensor:
        """Attention's inputs stand for the stream."""
        own, config = self.builder.sensitivity, self.model.config
        attention = [
            signal for group, signal in own.reads.items() if group - len(config.conv_dim) < config.num_hidden_layers
        ]
        return rank_channels([*attention, *own.states], config.num_conv_pos_embedding_groups)

    @cached_property
    def _narrowing(self) -> tuple[np.ndarray, np.ndarray]:
        """For each width, the error of what each sublayer reads (sublayers, width + 1), and of the outputs."""
        own, config = self.builder.sensitivity, self.model.config
        reads = np.zeros((2 * config.num_hidden_layers, config.stream_width + 1))
        for group, signal in own.reads.items():
            reads[group - len(config.conv_dim)] = narrowing_errors(signal, self._ranked)
        return reads, np.sum([narrowing_errors(signal, self._ranked) for signal in own.states], 0)

    def predicted_error(self, shape: Shape, budget: Budget) -> float:
        builder, total = self.front_end(shape)
        allocation = builder.allocation(shape, budget.by_table(shape.applied_to(self.model.config)))
        if allocation is None:
            return math.inf
        errors = builder.predicted_errors(shape, allocation)
        if shape.width is not None:  # a narrow stream is itself a bottleneck, so the two errors overlap
            reads, outputs = (table[..., shape.width] for table in self._narrowing)
            errors[-len(reads) :, 1] = np.maximum(errors[-len(reads) :, 1], reads)
            total += float(outputs)
        if shape.frame_rate is not None:
            total += builder.sensitivity.poolings[shape.frame_rate]
        return total + self._positions_error(shape) + float(errors.sum())

    def build(self, shape: Shape, budget: Budget, trace: Trace, gauss_newton_steps: int) -> Built:
        builder = self.front_end(shape)[0]
        allocation = builder.allocation(shape, budget)
        if allocation is None:
            raise UserError(f"No shape meets the budget of {budget.words(budget.limit)}.")
        return builder.build(
            shape, allocation, None if shape.width is None else self._ranked, trace, gauss_newton_steps
        )

    @cached_property
    def _trial_trace(self) -> Trace:
        samples = trial_seconds(self.model) * SAMPLING_RATE / processes.sharers()
        return self.trace.beginning(self.trace.batches_in(samples), keep=True)

    def measured_error(self, shape: Shape, budget: Budget) -> float:
        """Of a student that is built from a little audio."""
        built = self.build(shape, budget.by_table(shape.applied_to(self.model.config)), self._trial_trace, 0)
        pairs = zip(self.unseen.audio, self.unseen.features)
        error = _mean([self._error_of(built, shape, audio, encode_features(self.model, own)) for audio, own in pairs])
        return error if math.isfinite(error) else math.inf

    def _error_of(self, built: Built, shape: Shape, audio: Tensor, theirs: EncoderStates) -> Tensor:
        ours, config = built.student.encode(audio), self.model.config
        states, last = list(ours.hidden_states), ours.last
        if last.shape != theirs.last.shape:  # the stock class has no read-outs of its own
            states = [F.linear(state, *read_out) for state, read_out in zip(states, built.read_outs)]
            last = self.model.encoder.layer_norm(states[-1]) if config.do_stable_layer_norm else states[-1]
        # A state of a dropped layer is stood for by the next one that is left.
        partners = np.searchsorted(
            [0, *(layer + 1 for layer in shape.teacher_layers(config))], range(len(self.error.weights))
        )
        ours = ours._replace(hidden_states=tuple(states[partner] for partner in partners), last=last)
        return self.error.between(ours, theirs)

    @torch.no_grad()
    def choose(self, budget: Budget, trials: bool = True) -> tuple[Shape, ShapeRecord]:
        descent = _Descent(self, budget)
        shape, rivals = descent.best(), list[Shape]()
        if trials and (rivals := descent.close_rivals(shape)[: MAX_TRIALS - 1]):
            logger.info("Comparing %d shapes whose predicted errors are close.", len(rivals) + 1)
            shape = min([shape, *rivals], key=lambda each: self.measured_error(each, budget))
        return shape, descent.record(shape, len(rivals) + bool(rivals))

    @torch.no_grad()
    def run(self, budget: Budget) -> Found:
        shape, record = self.choose(budget)
        logger.info("Building the student, and refitting it to the teacher.")
        return Found(self.build(shape, budget, self.trace, self.gauss_newton_steps).student, record)


class _Descent:
    """Coordinate descent on the predicted error, for one budget."""

    def __init__(self, search: ShapeSearch, budget: Budget) -> None:
        self.search, self.budget, self.config = search, budget, search.model.config
        self.choices, self.teachers = shape_choices(self.config, budget, search.space), Shape(stock=search.space.stock)
        self._errors: dict[Shape, float] = {}

    def error(self, shape: Shape) -> float:
        if shape not in self._errors:
            self._errors[shape] = self.search.predicted_error(shape, self.budget)
        return self._errors[shape]

    def _best_on(self, shape: Shape, axis: str) -> Shape:
        kept = best = shape.with_choice(axis, None)
        previous = math.inf
        for candidate in (shape.with_choice(axis, choice) for choice in self.choices[axis]):
            if self.error(candidate) > previous:  # past the optimum
                break
            previous, best = self.error(candidate), candidate
        return best if self.error(best) < (1 - MIN_GAIN) * self.error(kept) else kept

    def best(self) -> Shape:
        shape = self.teachers
        if self.error(shape) <= NEGLIGIBLE_ERROR:
            return shape
        smallest = smallest_shape(self.config, self.budget, self.search.space)
        if self.error(shape) == math.inf:
            shape = smallest
        for axis in [*self.choices] * 2:  # a later choice may change an earlier one
            found = self._best_on(shape, axis)
            shape = found if self.error(found) < math.inf else shape
        return shape

    def close_rivals(self, shape: Shape) -> list[Shape]:
        """Those next to `shape` on one of the coarse axes, the likeliest first."""
        if not 0 < self.error(shape) < math.inf or len(self._errors) == 1:
            return []
        rivals = []
        for axis in (axis for axis in COARSE_AXES if axis in self.choices):
            options = [None, *self.choices[axis]]
            position = options.index(getattr(shape, axis))
            rivals += [shape.with_choice(axis, each) for each in options[max(0, position - 1) : position + 2]]
        close = [each for each in rivals if each != shape and self.error(each) < CLOSE_CALL * self.error(shape)]
        return list(dict.fromkeys([*self._at_full_rate(shape), *sorted(close, key=self.error)]))

    def _at_full_rate(self, shape: Shape) -> list[Shape]:
        """Half the rate is never taken on trust: its prediction leaves out what pooling does to the later layers."""
        if shape.frame_rate is None:
            return []
        full = shape.with_choice("frame_rate", None)
        full = self._best_on(full, "front_end") if "front_end" in self.choices else full
        return [full] if self.error(full) < math.inf else []

    def record(self, shape: Shape, trials: int) -> ShapeRecord:
        def shown(each: Shape) -> float | None:
            return float(f"{self.error(each):.4g}") if self.error(each) < math.inf else None

        chosen = {axis: getattr(shape, axis) for axis in self.choices if getattr(shape, axis) is not None}
        return {
            "chosen": chosen,
            "error": shown(shape),
            "error_in_teachers_shape": shown(self.teachers),
            "error_if_kept": {axis: shown(shape.with_choice(axis, None)) for axis in chosen},
            "trials": trials,
        }


def _mean(errors: list[Tensor]) -> float:
    return processes.mean(float(torch.stack(errors).mean()))
