"""Head importance from gradients: Lin et al., "Is Smaller Always Faster?", equation 4."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ...modeling.compact_backbone import CompactBackbone
from ...options import require
from ..groups import kinds
from ..pruner import Calibration, Pruner, Scores


class HeadGradientPruner(Pruner):
    """|head output . its gradient| on each frame, summed over audio and L2-normalised within each layer."""

    name = "head-gradient"
    needs_loss = True
    kinds = ("heads",)

    @dataclass
    class Options:
        calibration_seconds: float = 600.0

        def __post_init__(self) -> None:
            require(self.calibration_seconds > 0, "calibration_seconds must be above 0.")

    def score(self, model: CompactBackbone, groups: np.ndarray, calibration: Calibration) -> Scores:
        assert calibration.loss is not None
        outputs: dict[int, Tensor] = {}

        def remember(group: int, module: torch.nn.Module, inputs: tuple[Tensor, ...]) -> None:
            outputs[group] = inputs[0]

        first = int(np.flatnonzero(kinds(model.config) == "heads")[0])
        attentions = {group: model.encoder.layers[group - first].attention for group in np.flatnonzero(groups).tolist()}
        hooks = [a.out_proj.register_forward_pre_hook(partial(remember, group)) for group, a in attentions.items()]
        totals: dict[int, Tensor] = dict.fromkeys(attentions, torch.zeros(()))
        try:
            for audio in calibration.batches(self.options.calibration_seconds) if attentions else ():
                loss = calibration.loss(audio)
                gradients = torch.autograd.grad(loss, list(outputs.values()), materialize_grads=True)
                for (group, output), gradient in zip(outputs.items(), gradients):
                    products = (output.detach() * gradient).unflatten(-1, (len(attentions[group].heads), -1))
                    totals[group] = totals[group] + products.sum(-1).abs().sum((0, 1))
        finally:
            for hook in hooks:
                hook.remove()
        return [totals[g] / totals[g].norm().clamp(min=1e-30) if g in totals else None for g in range(len(groups))]
