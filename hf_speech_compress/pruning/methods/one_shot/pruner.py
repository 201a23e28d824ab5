"""One-shot pruning: second-order statistics, a budget spent by error for each unit of cost, then a refit."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice

import torch
from torch import Tensor

from .... import processes
from ....checkpoints.task_head import Head
from ....errors import UserError
from ....log import logger, progress
from ....modeling.compact_backbone import CompactBackbone
from ....modeling.configuration_compact import SAMPLING_RATE
from ....numerics.output_error import OutputError, state_shares
from ....options import require
from ...budget.budget import Allocation, Budget
from ...groups import kinds, prunable, ranks, unit_sizes
from ...plan import PruningPlan
from ...pruner import Calibration, Pruner
from ...refit.bottlenecks import without_bottlenecks
from ...refit.trace import Trace
from ...reshape.head_size import with_whole_heads
from ...reshape.shape import SearchSpace, Shape, choices
from .builder import Builder
from .search import ShapeSearch, affordable_trials, trial_seconds
from .sensitivity import analyse
from .statistics import Statistics, encode_features

FRAMES_PER_FFN_UNIT, MAX_FRAMES_PER_FFN_UNIT = 17, 40  # without a time limit, and however long that is
MIN_SECONDS = 400.0
STATISTICS_SHARE = 0.4  # of much calibration audio; of less, they read up to FRAMES_PER_FFN_UNIT
SPARE_SHARE, MAX_FRONT_END_SECONDS = 2.0, 5000.0  # further audio for a light front end, and the most in all
CONV_SECONDS = 40.0
CACHED_STREAMS = 7
UNSEEN_SHARE, MAX_UNSEEN_BATCHES = 0.2, 4


class OneShotPruner(Pruner):
    """It has no scores of its own: `prepare` gives a search, which then meets any budget."""

    name = "one-shot"

    @dataclass
    class Options:
        calibration_seconds: float | None = None
        depth_power: float = 2.0  # without a head, an error in hidden state i of n weighs ((i + 1) / n) ** depth_power
        layers: list[int] | None = None  # only these hidden states count, and equally
        damping: float = 1e-3
        width_multiple: int = 8
        refit: bool = True
        realign_steps: int = 3  # 0 refits only the maps that read the kept units
        augment: float = 0.0  # the share of the calibration clips that are made harder
        augment_without_head: float | None = None  # in place of `augment`, for a bare encoder
        at_head: bool = False  # with a task head, its outputs count in place of the hidden states

        def __post_init__(self) -> None:
            require(self.width_multiple >= 1 and self.damping > 0, "width_multiple and damping must be above 0.")
            require(self.layers != [], "layers needs a value.")
            require(self.calibration_seconds != 0, "calibration_seconds must be above 0.")
            most = max(self.augment, self.augment_without_head or 0)
            require(most <= 1, "augment is a share of the clips: at most 1.")

    def seconds(self, model: CompactBackbone, affordable: float | None) -> float:
        """How much audio to calibrate on. With a time limit, what that `affordable` buys."""
        if self.options.calibration_seconds:
            return float(min(self.options.calibration_seconds, affordable or self.options.calibration_seconds))
        if affordable is None:
            return max(MIN_SECONDS, _seconds_for(model, FRAMES_PER_FFN_UNIT))
        return min(affordable, max(MIN_SECONDS, _seconds_for(model, MAX_FRAMES_PER_FFN_UNIT)))

    def augment_for(self, head: Head | None) -> float:
        bare = self.options.augment_without_head
        return bare if head is None and bare is not None else self.options.augment

    def cache_bytes(self, model: CompactBackbone, affordable: float | None, kept_seconds: float) -> float:
        """For activations on disk: a few streams, one FFN's units, and all sums of a trial and of `kept_seconds`."""
        config, frame_rate = model.config, SAMPLING_RATE / model.hop
        per_frame = model.hop + CACHED_STREAMS * config.stream_width + 2 * max(config.intermediate_sizes)
        of_trials = (trial_seconds(model) + kept_seconds) * 2 * config.num_hidden_layers * config.stream_width
        seconds = self.seconds(model, affordable)
        of_spare = _spare_seconds(seconds) * (model.hop + config.stream_width)
        return 4 * frame_rate * (seconds * per_frame + of_trials + of_spare)

    def _state_shares(self, model: CompactBackbone, head: Head | None) -> list[float]:
        states, wanted = model.config.num_hidden_layers + 1, self.options.layers
        require(max(wanted or [0]) < states, f"layers: expected some of 0 to {states - 1}, found {wanted}.")
        return [0.0] * states if head and not wanted else state_shares(states, wanted, self.options.depth_power)

    @torch.no_grad()
    def prepare(
        self, model: CompactBackbone, head: Head | None, calibration: Calibration, space: SearchSpace
    ) -> ShapeSearch:
        """Measure the model. Where processes share the work, each reads its own part of the audio."""
        came = ranks(model.config), unit_sizes(model.config)[kinds(model.config) == "heads"]
        model = with_whole_heads(without_bottlenecks(model))
        head = head if self.options.at_head else None
        most, affordable = self.seconds(model, math.inf), calibration.affordable_seconds()
        seconds = self.seconds(model, affordable)
        logger.info("Measuring the teacher on up to %.0f s of audio.", seconds)
        # Under a limit the amount may still grow, so all that could be wanted is on offer.
        offered = seconds if affordable is None else most
        batches = processes.own_share(
            calibration.batches(offered + _spare_seconds(offered) * ("front_end" in space.axes))
        )
        own = _first_seconds(batches, seconds / processes.sharers())
        first = list(islice(own, round(MAX_UNSEEN_BATCHES / UNSEEN_SHARE)))
        held = max(1, round(UNSEEN_SHARE * len(first)))
        unseen, trace = Trace(model, first[:held]), Trace(model, chain(first[held:] or first, own))
        while (more := self.seconds(model, affordable := calibration.affordable_seconds())) > 1.2 * seconds:
            logger.info("The pace has risen, so it is measured on %.0f s.", more)
            trace.extend(_first_seconds(batches, (more - seconds) / processes.sharers()))
            seconds = more
        if more < seconds / 1.2:  # the pace has fallen
            trace, seconds = trace.beginning(trace.batches_in(more * SAMPLING_RATE / processes.sharers())), more
        spare = (
            batches if affordable is None else _first_seconds(batches, _spare_seconds(seconds) / processes.sharers())
        )

        states = (encode_features(model, features) for features in unseen.features)
        error = OutputError.relative(head, self._state_shares(model, head), states)
        poolings = [after for after in choices(model.config, space, 0).get("frame_rate", ()) if isinstance(after, int)]
        statistics, groups = Statistics(model, error, poolings), prunable(model.config, space.units)
        count = min(_batches_for_statistics(trace), len(trace.features))
        statistics.add_transformer(progress(islice(trace.features, count), "Measuring the teacher", count))
        if groups[kinds(model.config) == "conv"].any():
            samples = CONV_SECONDS * SAMPLING_RATE / processes.sharers()
            statistics.add_convolutions(islice(trace.audio, trace.batches_in(samples)))
        sensitivity = analyse(statistics, groups, self.options.damping)
        builder = Builder(model, sensitivity, *came, self.options.width_multiple, self.options.damping)
        trials = affordable_trials(model, affordable)
        return ShapeSearch(builder, trace, unseen, spare, error, space, self.options.realign_steps, trials)

    @torch.no_grad()
    def with_plan(
        self, search: ShapeSearch, budget: Budget, conservative: bool = False
    ) -> tuple[CompactBackbone, PruningPlan]:
        """The refitted student in the model's own shape, and the units that it kept."""
        builder, allocation = search.builder, _own_allocation(search, budget, conservative)
        student = builder.build(Shape(), allocation, None, search.trace, self.options.realign_steps).student
        return student, builder.plan(Shape(), allocation.counts)

    @torch.no_grad()
    def in_own_shape(self, search: ShapeSearch, budget: Budget) -> CompactBackbone:
        """With fewer units, and nothing else changed."""
        if self.options.refit:
            return self.with_plan(search, budget)[0]
        allocation = _own_allocation(search, budget)
        is_whole = not ranks(allocation.config).any() and not allocation.config.head_sizes
        require(is_whole, "refit: false cannot prune a model that has low-rank maps or narrower heads.")
        return search.builder.sliced(Shape(), allocation.counts, None)


def _seconds_for(model: CompactBackbone, frames_per_ffn_unit: int) -> float:
    return frames_per_ffn_unit * max(model.config.intermediate_sizes) * model.hop / SAMPLING_RATE


def _batches_for_statistics(trace: Trace) -> int:
    """On few frames, an FFN's units seem to stand in for each other, and too many are removed."""
    samples = _seconds_for(trace.model, FRAMES_PER_FFN_UNIT) * SAMPLING_RATE / processes.sharers()
    return max(trace.batches_in(samples), round(STATISTICS_SHARE * len(trace.features)))


def _spare_seconds(seconds: float) -> float:
    return max(0.0, min(SPARE_SHARE * seconds, MAX_FRONT_END_SECONDS - seconds))


def _first_seconds(batches: Iterator[Tensor], seconds: float) -> Iterator[Tensor]:
    """The others stay in `batches`."""
    while seconds > 0 and (audio := next(batches, None)) is not None:
        seconds -= audio.numel() / SAMPLING_RATE
        yield audio


def _own_allocation(search: ShapeSearch, budget: Budget, conservative: bool = False) -> Allocation:
    allocation = search.builder.allocation(Shape(conservative=conservative), budget)
    if allocation is None:
        raise UserError(f"The budget of {budget.words(budget.limit)} cannot be reached by pruning these units.")
    return allocation
