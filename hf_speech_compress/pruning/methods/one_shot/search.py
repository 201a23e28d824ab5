"""Turn a measured model and a budget into a student: choose its shape from predicted errors, then build it."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....checkpoints.families import compact_config
from ....devices import release_host_memory
from ....errors import UserError
from ....log import logger
from ....modeling.compact_backbone import CompactBackbone
from ....modeling.configuration_compact import CompactConfig
from ....numerics.output_error import OutputError, quadratic
from ....report.schema import ShapeRecord
from ...budget.budget import Allocation, Budget
from ...groups import with_widths
from ...refit.trace import Trace, project
from ...reshape.front_end import with_light_front_end
from ...reshape.shape import SearchSpace, Shape
from ...reshape.width import narrowing_errors, rank_channels
from .builder import Builder
from .descent import Descent

# Both were set on wav2vec 2.0 Base. A front end's error is measured on other audio, while that of the Transformer's
# layers is predicted, about ten times too low. Pooling also harms the later layers, which no prediction sees.
UNDERESTIMATE = 10.0
POOLING_HARM = 6.0
MOST_UNEXPLAINED = 0.5  # of the features' variance. A front end that misses more is a last resort
LAST_RESORT = 1e3  # its error then counts so many times
BISECTIONS = 7


class Plan(NamedTuple):
    """A student before it is built: its shape, its ranks and widths, and the report's record of that choice."""

    shape: Shape
    allocation: Allocation
    record: ShapeRecord

    @property
    def config(self) -> CompactConfig:
        """The config that the student will have."""
        uncut = self.allocation.config
        return compact_config(uncut, **with_widths(uncut, self.allocation.counts))


class ShapeSearch:
    """A model's calibration statistics, from which a student of any budget can be planned and built.

    Args:
        trace: Of the model, on the calibration audio.
        unseen: Of the same model, on a little other audio, on which a light front end is tested.
        spare: Further batches. Only a light front end reads them: it gains most from more audio, and costs least.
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
    ) -> None:
        self.builder = builder
        self.trace = trace
        self.unseen = unseen
        self.model = trace.model
        self.error = error
        self.space = space
        self.gauss_newton_steps = gauss_newton_steps
        self._spare = spare
        self._front_ends: dict[int | None, tuple[Builder, float]] = {None: (builder, 0.0)}

    @cached_property
    def _spare_trace(self) -> Trace:
        return Trace(self.model, self._spare)

    def front_end(self, shape: Shape) -> tuple[Builder, float]:
        """The builder for this shape's front end, and the error of that front end alone."""
        if shape.front_end is not None and shape.front_end not in self._front_ends:
            logger.info("Fitting a light front end.")
            release_host_memory()
            fisher = self.builder.sensitivity.features
            model = with_light_front_end([self.trace, self._spare_trace], shape.front_end, fisher)
            self._front_ends[shape.front_end] = (self.builder.with_front_end(model), self._error_of_front_end(model))
        return self._front_ends[shape.front_end]

    def _error_of_front_end(self, model: CompactBackbone) -> float:
        """Measure it on unseen audio, and put it on the scale of the Transformer's predicted errors."""
        fisher = self.builder.sensitivity.features
        ours = torch.cat([project(model, audio)[0].flatten(0, 1) for audio in self.unseen.audio])
        theirs = torch.cat([features.flatten(0, 1) for features in self.unseen.features])
        error = float(quadratic(ours - theirs, fisher))
        has_failed = error > MOST_UNEXPLAINED * float(quadratic(theirs - theirs.mean(0), fisher))
        return error * LAST_RESORT if has_failed else error / UNDERESTIMATE

    @cached_property
    def _ranked_channels(self) -> Tensor:
        """(width,) the residual stream's channels, the most useful first.

        Attention's inputs stand for the residual stream.
        """
        sensitivity = self.builder.sensitivity
        config = self.model.config
        first_ffn = len(config.conv_dim) + config.num_hidden_layers
        attention = [signal for group, signal in sensitivity.reads.items() if group < first_ffn]
        return rank_channels([*attention, *sensitivity.states], config.num_conv_pos_embedding_groups)

    @cached_property
    def _narrowing(self) -> tuple[np.ndarray, np.ndarray]:
        """The error at each width of what each sublayer reads (sublayers, width + 1), and of the outputs."""
        sensitivity = self.builder.sensitivity
        config = self.model.config
        reads = np.zeros((2 * config.num_hidden_layers, config.stream_width + 1))
        for group, signal in sensitivity.reads.items():
            reads[group - len(config.conv_dim)] = narrowing_errors(signal, self._ranked_channels)
        outputs = np.sum([narrowing_errors(signal, self._ranked_channels) for signal in sensitivity.states], 0)
        return reads, outputs

    @torch.no_grad()
    def predicted_error(self, shape: Shape, budget: Budget) -> float:
        """The output error of the best student of this shape; infinite if none meets the budget."""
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
            total += POOLING_HARM * builder.sensitivity.poolings[shape.frame_rate]
        return total + float(errors.sum())

    def _descent(self, budget: Budget) -> Descent:
        return Descent(partial(self.predicted_error, budget=budget), self.model.config, budget, self.space)

    def limit_for(self, error: float, budget: Budget) -> float:
        """The least limit, from that of `budget` up, at which pruning is predicted to add this error.

        The shape is the mildest that `budget` calls for. The error of its front end is not counted, since no size
        changes it.
        """
        shape = replace(self._descent(budget).best(), frame_rate=None, width=None, depth=None)
        allowed = error + self.front_end(shape)[1]
        low = budget.limit
        high = budget.reference
        for _ in range(BISECTIONS):
            middle = math.sqrt(low * high)
            if self.predicted_error(shape, replace(budget, limit=middle)) > allowed:
                low = middle
            else:
                high = middle
        return high

    @torch.no_grad()
    def plan(self, budget: Budget, shape: Shape | None = None) -> Plan:
        """Spend the budget, on the shape with the least predicted error unless one is given.

        Raises:
            OutOfReach: If no such student is small enough.
        """
        descent = self._descent(budget)
        shape = shape or descent.best()
        allocation = self.front_end(shape)[0].allocation(shape, budget)
        if allocation is None:
            raise OutOfReach(f"The budget of {budget.words(budget.limit)} cannot be reached by pruning these units.")
        return Plan(shape, allocation, descent.record(shape))

    @torch.no_grad()
    def build(self, plan: Plan) -> CompactBackbone:
        """Cut the model as planned, and refit what is left to the teacher."""
        logger.info("Building the student, and refitting it to the teacher.")
        width = plan.shape.width
        channels = None if width is None else self._ranked_channels[:width].sort().values
        builder = self.front_end(plan.shape)[0]
        return builder.build(plan.shape, plan.allocation, channels, self.trace, self.gauss_newton_steps)


class OutOfReach(UserError):
    """Raised when no student of the allowed shapes meets a budget."""
