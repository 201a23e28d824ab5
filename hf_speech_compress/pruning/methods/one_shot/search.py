"""Choose a student's shape from predicted errors. Only close calls are settled by building the candidates."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from .... import processes
from ....errors import UserError
from ....log import logger
from ....modeling.compact_backbone import CompactBackbone, EncoderStates
from ....modeling.configuration_compact import SAMPLING_RATE
from ....numerics.output_error import OutputError, quadratic
from ....report.schema import ShapeRecord
from ...budget.budget import Budget
from ...refit.trace import Trace, project
from ...reshape.front_end import with_light_front_end
from ...reshape.positions import cheaper_positions
from ...reshape.shape import SearchSpace, Shape
from ...reshape.width import narrowing_errors, rank_channels
from .builder import Builder, Built
from .descent import Descent
from .statistics import encode_features

# A front end's error is measured on other audio, and a real Transformer's is predicted about this many times too low.
UNDERESTIMATE = 10.0
MAX_TRIALS = 4
TRIAL_FRAMES_PER_CHANNEL, MIN_TRIAL_SECONDS = 8, 72.0


def trial_seconds(model: CompactBackbone) -> float:
    return max(MIN_TRIAL_SECONDS, TRIAL_FRAMES_PER_CHANNEL * model.config.stream_width * model.hop / SAMPLING_RATE)


def affordable_trials(model: CompactBackbone, affordable_seconds: float | None) -> int:
    """Within a time limit, the trials together read no more audio than the student's own refit may."""
    if affordable_seconds is None:
        return MAX_TRIALS
    return min(MAX_TRIALS, int(affordable_seconds / trial_seconds(model)))


class ShapeSearch:
    """Holds all that does not depend on the budget, so that it serves several.

    Args:
        trace: Of the model, on the calibration audio.
        unseen: Of the same model, on a little other audio, which judges whatever was fitted.
        spare: Further batches. Only a light front end reads them: it gains most from more audio, and costs least.
        most_trials: The shapes that may be built to settle a close call.
    """

    def __init__(
        self,
        builder: Builder,
        trace: Trace,
        unseen: Trace,
        spare: Iterable[Tensor],
        error: OutputError,
        space: SearchSpace,
        gauss_newton_steps: int,
        most_trials: int,
    ) -> None:
        self.builder, self.trace, self.unseen, self.model = builder, trace, unseen, trace.model
        self.error, self.space, self.gauss_newton_steps, self._spare = error, space, gauss_newton_steps, spare
        self.most_trials = most_trials
        self._refit_trace: Trace | None = None
        self._front_ends: dict[int | None, tuple[Builder, float]] = {None: (builder, 0.0)}
        self._positions: dict[tuple[int, int] | None, float] = {None: 0.0}

    @cached_property
    def _spare_trace(self) -> Trace:
        return Trace(self.model, self._spare)

    def front_end(self, shape: Shape) -> tuple[Builder, float]:
        """The builder for this shape's front end, and that front end's own error."""
        if shape.front_end is not None and shape.front_end not in self._front_ends:
            logger.info("Fitting a light front end.")
            metric = self.builder.sensitivity.features
            model = with_light_front_end([self.trace, self._spare_trace], shape.front_end, metric)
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

    def channels_for(self, shape: Shape) -> Tensor | None:
        """(width,) those of the stream that stay, in order; None for all."""
        return None if shape.width is None else self._ranked[: shape.width].sort().values

    @cached_property
    def _narrowing(self) -> tuple[np.ndarray, np.ndarray]:
        """For each width, the error of what each sublayer reads (sublayers, width + 1), and of the outputs."""
        own, config = self.builder.sensitivity, self.model.config
        reads = np.zeros((2 * config.num_hidden_layers, config.stream_width + 1))
        for group, signal in own.reads.items():
            reads[group - len(config.conv_dim)] = narrowing_errors(signal, self._ranked)
        return reads, np.sum([narrowing_errors(signal, self._ranked) for signal in own.states], 0)

    def predicted_error(self, shape: Shape, budget: Budget) -> float:
        builder, of_front_end = self.front_end(shape)
        total = of_front_end / (UNDERESTIMATE if shape.conservative else 1) + self._positions_error(shape)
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
        return total + float(errors.sum())

    def build(self, shape: Shape, budget: Budget, trace: Trace, gauss_newton_steps: int) -> Built:
        builder = self.front_end(shape)[0]
        allocation = builder.allocation(shape, budget)
        if allocation is None:
            raise UserError(f"No shape meets the budget of {budget.words(budget.limit)}.")
        return builder.build(shape, allocation, self.channels_for(shape), trace, gauss_newton_steps)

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
    def choose(
        self, budget: Budget, conservative: bool | None = None, space: SearchSpace | None = None
    ) -> tuple[Shape, ShapeRecord]:
        """The best by the predictions as they are, or by a `conservative` reading of them. With None, trials decide."""
        predict = partial(self.predicted_error, budget=budget)
        descent = Descent(predict, self.model.config, budget, space or self.space).without_needless_rank(
            conservative is True
        )
        shape = descent.best(conservative is not False)
        if conservative is not None or self.most_trials < 2 or descent.error(shape) == math.inf:
            return shape, descent.record(shape, 0)
        shapes = {self._outcome(shape, budget): shape}
        trusting = descent.best()
        for rival in descent.close_rivals(shapes.setdefault(self._outcome(trusting, budget), trusting)):
            shapes.setdefault(self._outcome(rival, budget), rival)
        rivals = list(shapes.values())[: self.most_trials]
        if len(rivals) == 1:
            return shape, descent.record(shape, 0)
        logger.info("Comparing %d shapes on a little audio.", len(rivals))
        shape = min(rivals, key=lambda each: self.measured_error(each, budget))
        return shape, descent.record(shape, len(rivals))

    def _outcome(self, shape: Shape, budget: Budget) -> tuple[Shape, bytes]:
        """Equal for two shapes that give the same student."""
        table = budget.by_table(shape.applied_to(self.model.config))
        allocation = self.front_end(shape)[0].allocation(shape, table)
        return replace(shape, conservative=False), b"" if allocation is None else allocation.counts.tobytes()

    @torch.no_grad()
    def student(
        self, shape: Shape, budget: Budget, most_seconds: float = math.inf, keep: bool = False
    ) -> CompactBackbone:
        """Refitted on at most this much of the audio. With `keep`, the teacher's pass serves the next student too."""
        logger.info("Building the student, and refitting it to the teacher.")
        batches = self.trace.batches_in(most_seconds * SAMPLING_RATE / processes.sharers())
        trace = self._refit_trace
        if trace is None or len(trace.audio) != batches:
            is_whole = batches == len(self.trace.audio) and not keep
            trace = self.trace if is_whole else self.trace.beginning(batches, keep)
        self._refit_trace = trace if keep else None
        return self.build(shape, budget, trace, self.gauss_newton_steps).student


def _mean(errors: list[Tensor]) -> float:
    return processes.mean(float(torch.stack(errors).mean()))
