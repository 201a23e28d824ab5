"""One-shot pruning: second-order elimination, a budget spent by error for each unit of cost, then a refit."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch

from ....errors import UserError
from ....modeling.compact_backbone import CompactBackbone
from ....options import require
from ...budget.budget import Budget
from ...pruner import Calibration, Pruner, Scores
from ...refit.trace import Trace
from ...reshape.shape import Freedom, Shape
from .builder import Builder
from .elimination import eliminate
from .search import ShapeRecord, ShapeSearch
from .sensitivity import measure_sites

FRAMES_PER_FFN_UNIT = 8
MIN_SECONDS = 400.0
SCORING_SHARE = 0.4  # of the calibration audio: scoring costs more than the refit, and gains less from more audio


class OneShotPruner(Pruner):
    name = "one-shot"

    @dataclass
    class Options:
        calibration_seconds: float | None = None  # default: eight frames for each FFN unit, at least 400 s
        depth_power: float = 2.0  # an error in hidden state i of n weighs ((i + 1) / n) ** depth_power
        layers: list[int] | None = None  # only these hidden states count, and equally
        damping: float = 1e-3
        width_multiple: int = 8
        refit: bool = True
        realign_steps: int = 3  # 0 refits only the maps that read the kept units

        def __post_init__(self) -> None:
            require(self.width_multiple >= 1 and self.damping > 0, "width_multiple and damping must be above 0.")
            require(self.layers != [], "layers needs a value.")
            require(self.calibration_seconds != 0, "calibration_seconds must be above 0.")

    def _seconds(self, model: CompactBackbone) -> float:
        wanted = FRAMES_PER_FFN_UNIT * max(model.config.intermediate_sizes) * model.hop / 16_000
        return float(self.options.calibration_seconds or max(MIN_SECONDS, wanted))

    def _state_weights(self, model: CompactBackbone) -> list[float]:
        states, wanted = model.config.num_hidden_layers + 1, self.options.layers
        if wanted is None:
            return [((layer + 1) / states) ** self.options.depth_power for layer in range(states)]
        require(max(wanted) < states, f"layers: expected some of 0 to {states - 1}, found {wanted}.")
        return [float(layer in wanted) for layer in range(states)]

    def score(self, model: CompactBackbone, groups: np.ndarray, calibration: Calibration) -> Scores:
        """For each group, (2, units): each unit's place in the order of removal, and each removal's error."""
        with torch.no_grad():
            states = model.encode(next(iter(calibration.batches(1.0)))).hidden_states
        # Each state counts relative to its own spread, which grows with depth in pre-norm models.
        spreads = [float(state.var((0, 1), correction=0).mean()) + 1e-12 for state in states]
        weights = [weight / spread for weight, spread in zip(self._state_weights(model), spreads)]
        sites = measure_sites(model, groups, calibration.batches(SCORING_SHARE * self._seconds(model)), weights)
        scores: Scores = [None] * len(groups)
        while sites:
            group, site = sites.popitem()
            order, errors = eliminate(site.inputs.covariance(), site.importance(), site.size, self.options.damping)
            scores[group] = torch.stack([order.argsort().double(), errors])
        return scores

    def _builder(self, model: CompactBackbone, scores: Scores) -> Builder:
        return Builder(model, scores, self.options.width_multiple, self.options.damping)

    def prune(
        self, model: CompactBackbone, scores: Scores, budget: Budget, calibration: Calibration
    ) -> CompactBackbone:
        builder, shape = self._builder(model, scores), Shape()
        counts = builder.counts(shape, budget)
        if counts is None:
            raise UserError(f"The budget of {budget.words(budget.limit)} cannot be reached by pruning these units.")
        if not self.options.refit:
            return builder.sliced(shape, counts, None)
        trace = Trace(model, calibration.batches(self._seconds(model)))
        wide = builder.sliced(shape, counts, trace)
        return builder.finished(wide, shape, None, trace, self.options.realign_steps).student

    @torch.no_grad()
    def reshape(
        self,
        model: CompactBackbone,
        scores: Scores,
        budget: Budget,
        calibration: Calibration,
        freedom: Freedom,
    ) -> tuple[CompactBackbone, ShapeRecord]:
        """As `prune`, in whichever of the allowed shapes has the least error."""
        trace = Trace(model, calibration.batches(self._seconds(model)))
        search = ShapeSearch(
            replace(self._builder(model, scores), thorough=True), budget, trace, self._state_weights(model), freedom
        )
        return search.run(self.options.realign_steps)
