"""One-shot pruning: second-order statistics, a budget spent by error for each unit of cost, then a refit."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice

import torch
from torch import Tensor

from ....checkpoints.task_head import Head
from ....log import logger, progress
from ....modeling.compact_backbone import CompactBackbone
from ....modeling.configuration_compact import SAMPLING_RATE
from ....numerics.output_error import OutputError, state_shares
from ....options import require
from ...budget.budget import Budget
from ...groups import kinds, prunable, ranks
from ...plan import PruningPlan
from ...pruner import Calibration, Pruner
from ...refit.bottlenecks import without_bottlenecks
from ...refit.conv import MAX_CACHED_VALUES
from ...refit.trace import Trace
from ...reshape.shape import SearchSpace, Shape, choices
from ...reshape.whole_heads import with_whole_heads
from .builder import Builder
from .search import ShapeSearch
from .sensitivity import analyse
from .statistics import Statistics, encode_features

# On few frames an FFN's units seem to stand in for each other, and too many are removed. Set on wav2vec 2.0 Base.
FRAMES_PER_FFN_UNIT = 9
MIN_SECONDS = 400.0
FRONT_END_FACTOR = 3.5  # a light front end is fitted on so many times the calibration audio
MAX_FRONT_END_SECONDS = 5000.0
CONV_SECONDS = 40.0
CACHED_STREAMS = 9
CACHED_CONV_INPUTS = 2.5  # times the first layer's output: the teacher's, the student's, and the next layer's
UNSEEN_SHARE = 0.2  # of the first batches, which test the front end
MAX_UNSEEN_BATCHES = 4


class OneShotPruner(Pruner):
    """Prunes by Optimal Brain Surgeon and low-rank factorisation, without training.

    It has no scores: `prepare` gives a search, which then meets any budget.
    """

    name = "one-shot"

    @dataclass
    class Options:
        calibration_seconds: float | None = None
        depth_power: float = 2.0  # without a head, an error in hidden state i of n weighs ((i + 1) / n) ** depth_power
        layers: list[int] | None = None  # only these hidden states count, and equally
        damping: float = 1e-3
        width_multiple: int = 8
        refit: bool = True
        realign_steps: int = 3  # 0 refits only the layers that read the kept units
        augment: float = 0.0  # the share of the calibration clips that are made harder
        augment_without_head: float | None = None  # in place of `augment`, for a bare encoder
        at_head: bool = False  # with a task head, its outputs count in place of the hidden states

        def __post_init__(self) -> None:
            require(self.width_multiple >= 1 and self.damping > 0, "width_multiple and damping must be above 0.")
            require(self.layers != [], "layers needs a value.")
            require(self.calibration_seconds != 0, "calibration_seconds must be above 0.")
            most = max(self.augment, self.augment_without_head or 0)
            require(most <= 1, "augment is a share of the clips: at most 1.")

    def seconds(self, model: CompactBackbone) -> float:
        """How much audio to calibrate on."""
        frames = FRAMES_PER_FFN_UNIT * max(model.config.intermediate_sizes)
        return float(self.options.calibration_seconds or max(MIN_SECONDS, frames * model.hop / SAMPLING_RATE))

    def augment_for(self, head: Head | None) -> float:
        bare = self.options.augment_without_head
        return bare if head is None and bare is not None else self.options.augment

    def cache_bytes(self, model: CompactBackbone, available_seconds: float) -> float:
        """The most disk that cached activations take: those of the Transformer, the conv layers and the spare audio."""
        config = model.config
        seconds = min(self.seconds(model), available_seconds)
        streams = CACHED_STREAMS + 2 * config.num_hidden_layers
        per_frame = model.hop + streams * config.stream_width + 2 * max(config.intermediate_sizes)
        of_spare = min(_spare_seconds(seconds), available_seconds - seconds) * (model.hop + config.stream_width)
        of_convs = min(seconds * SAMPLING_RATE / config.conv_stride[0] * config.conv_dim[0], MAX_CACHED_VALUES)
        return 4 * (SAMPLING_RATE / model.hop * (seconds * per_frame + of_spare) + CACHED_CONV_INPUTS * of_convs)

    def _state_shares(self, model: CompactBackbone, head: Head | None) -> list[float]:
        states = model.config.num_hidden_layers + 1
        wanted = self.options.layers
        require(max(wanted or [0]) < states, f"layers: expected some of 0 to {states - 1}, found {wanted}.")
        return [0.0] * states if head and not wanted else state_shares(states, wanted, self.options.depth_power)

    @torch.no_grad()
    def prepare(
        self, model: CompactBackbone, head: Head | None, calibration: Calibration, space: SearchSpace
    ) -> ShapeSearch:
        """Measure the model on the calibration audio, which may end before the pruner has all that it asked for."""
        given_ranks = ranks(model.config)
        model = with_whole_heads(without_bottlenecks(model))
        head = head if self.options.at_head else None
        seconds = self.seconds(model)
        logger.info("Measuring the teacher on up to %.0f s of audio.", seconds)
        batches = iter(calibration.batches(seconds + _spare_seconds(seconds) * ("front_end" in space.axes)))
        wanted = _first_seconds(batches, seconds)
        first = list(islice(wanted, round(MAX_UNSEEN_BATCHES / UNSEEN_SHARE)))
        held = max(1, round(UNSEEN_SHARE * len(first)))
        unseen = Trace(model, first[:held])

        states = (encode_features(model, features) for features in unseen.features)
        error = OutputError.relative(head, self._state_shares(model, head), states)
        poolings = [after for after in choices(model.config, space, 0).get("frame_rate", ()) if after is not None]
        statistics = Statistics(model, error, poolings)
        trace = Trace(model)
        heard = calibration.while_there_is_time(chain(first[held:] or first, wanted))
        count = math.ceil(seconds * SAMPLING_RATE * len(first) / sum(audio.numel() for audio in first))
        statistics.add_transformer(trace, progress(heard, "Measuring the teacher", count))
        traced_seconds = sum(audio.numel() for audio in trace.audio) / SAMPLING_RATE
        groups = prunable(model.config, space.units)
        if groups[kinds(model.config) == "conv"].any():
            samples = min(CONV_SECONDS, traced_seconds / 2) * SAMPLING_RATE
            statistics.add_convolutions(islice(trace.audio, trace.batches_in(samples)))
        sensitivity = analyse(statistics, groups, self.options.damping)
        builder = Builder(model, sensitivity, given_ranks, self.options.width_multiple, self.options.damping)
        spare = _first_seconds(chain(wanted, batches), _spare_seconds(traced_seconds))
        return ShapeSearch(builder, trace, unseen, spare, error, space, self.options.realign_steps)

    @torch.no_grad()
    def with_plan(self, search: ShapeSearch, budget: Budget) -> tuple[CompactBackbone, PruningPlan]:
        """The refitted student in the model's own shape, and the units that it kept."""
        plan = search.plan(budget, Shape())
        return search.build(plan), search.builder.plan(Shape(), plan.allocation.counts)

    @torch.no_grad()
    def in_own_shape(self, search: ShapeSearch, budget: Budget) -> CompactBackbone:
        """The student with fewer units, and nothing else changed."""
        if self.options.refit:
            return self.with_plan(search, budget)[0]
        allocation = search.plan(budget, Shape()).allocation
        require(not ranks(allocation.config).any(), "refit: false cannot prune a model that has low-rank layers.")
        return search.builder.sliced(Shape(), allocation.counts, None)


def _spare_seconds(seconds: float) -> float:
    """The further audio that a light front end gets, beside so much for calibration."""
    return max(0.0, min(FRONT_END_FACTOR * seconds, MAX_FRONT_END_SECONDS) - seconds)


def _first_seconds(batches: Iterator[Tensor], seconds: float) -> Iterator[Tensor]:
    """Yield about so much audio. The other batches stay in `batches`."""
    while seconds > 0 and (audio := next(batches, None)) is not None:
        seconds -= audio.numel() / SAMPLING_RATE
        yield audio
