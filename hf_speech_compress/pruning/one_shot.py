"""One-shot pruning: second-order elimination, a budget spent by error for each unit of cost, then a refit."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
import torch

from ..modeling.compact_backbone import CompactBackbone
from ..options import require
from .allocate import allocate_by_error
from .budget import Budget
from .elimination import eliminate
from .finalize import finalize
from .groups import keep_best
from .pruner import Calibration, Pruner, Scores
from .refit import refit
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
        damping: float = 1e-3
        width_multiple: int = 8
        refit: bool = True
        realign_steps: int = 3  # 0 refits only the maps that read the kept units

        def __post_init__(self) -> None:
            require(self.width_multiple >= 1 and self.damping > 0, "width_multiple and damping must be above 0.")
            require(self.calibration_seconds != 0, "calibration_seconds must be above 0.")

    def _seconds(self, model: CompactBackbone) -> float:
        wanted = FRAMES_PER_FFN_UNIT * max(model.config.intermediate_sizes) * model.hop / 16_000
        return float(self.options.calibration_seconds or max(MIN_SECONDS, wanted))

    def score(self, model: CompactBackbone, groups: np.ndarray, calibration: Calibration) -> Scores:
        """For each group, (2, units): each unit's place in the order of removal, and each removal's error."""
        with torch.no_grad():
            states = model.encode(next(iter(calibration.batches(1.0)))).hidden_states
        # Each state counts relative to its own spread, which grows with depth in pre-norm models.
        weights = [
            ((layer + 1) / len(states)) ** self.options.depth_power
            / (float(state.var((0, 1), correction=0).mean()) + 1e-12)
            for layer, state in enumerate(states)
        ]
        sites = measure_sites(model, groups, calibration.batches(SCORING_SHARE * self._seconds(model)), weights)
        scores: Scores = [None] * len(groups)
        while sites:
            group, site = sites.popitem()
            order, errors = eliminate(site.inputs.covariance(), site.importance(), site.size, self.options.damping)
            scores[group] = torch.stack([order.argsort().double(), errors])
        return scores

    def prune(
        self, model: CompactBackbone, scores: Scores, budget: Budget, calibration: Calibration
    ) -> CompactBackbone:
        config, device = model.config, model.device
        errors = [None if score is None else score[1].numpy() for score in scores]
        counts = budget.spend(config, partial(allocate_by_error, config, errors, multiple=self.options.width_multiple))
        plan = keep_best(config, [None if score is None else score[0].float().to(device) for score in scores], counts)
        student = finalize(model, plan)
        if self.options.refit:
            batches = partial(calibration.batches, self._seconds(model))
            refit(student, model, plan, batches, self.options.damping, self.options.realign_steps)
        return student
