"""Structured magnitude pruning: a unit's score is the L1 norm of the weights that write and read it.

With FFN units this is the "low-rank approximation" of Lin et al., "Is Smaller Always Faster?", equation 5.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...modeling.compact_backbone import CompactBackbone
from ..pruner import Calibration, Pruner, Scores, rank_within_groups, unit_weights


class MagnitudePruner(Pruner):
    name = "magnitude"

    @dataclass
    class Options:
        uniform: bool = True  # every group loses the same share; else scores, normalised in each group, compete

    def score(self, model: CompactBackbone, groups: np.ndarray, calibration: Calibration) -> Scores:
        scores: Scores = [None] * len(groups)
        for group in np.flatnonzero(groups).tolist():
            writers, reader = unit_weights(model, group)
            norms = sum((weight.flatten(1).abs().sum(1) for weight in writers), reader.flatten(1).abs().sum(1))
            scores[group] = norms / norms.square().mean().sqrt().clamp(min=1e-12)
        return rank_within_groups(scores) if self.options.uniform else scores
