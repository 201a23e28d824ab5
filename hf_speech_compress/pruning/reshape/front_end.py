"""A light front end, fitted to the projected features of the conv front end that it replaces."""

from __future__ import annotations

from collections.abc import Iterable

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ...checkpoints.families import assemble, compact_class, family_of
from ...modeling.compact_backbone import CompactBackbone
from ...modeling.compact_front_end import FeatureProjection
from ...modeling.compact_log_mel import LightFrontEnd, MelFrontEnd
from ...numerics.moments import Moments
from ..refit.trace import Trace
from .shape import Shape

EPOCHS, FRAMES_PER_STEP, MAX_FRAMES = 20, 256, 60_000
RATE, RATE_CHANNELS = 6e-3, 128  # the rate falls with the square root of the width


def fit_mel_statistics(front_end: MelFrontEnd, batches: Iterable[Tensor]) -> None:
    moments = Moments()
    for batch in batches:
        moments.add(front_end.log_mel(batch))
    front_end.mean.copy_(moments.mean())
    front_end.std.copy_(moments.covariance().diagonal().clamp(min=1e-4).sqrt())


@torch.no_grad()
def with_light_front_end(trace: Trace, channels: int) -> CompactBackbone:
    """The traced model with a light front end. The other weights are shared."""
    model, config = trace.model, Shape(front_end=channels).applied_to(trace.model.config)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        front_end, projection = LightFrontEnd(config).to(model.device), FeatureProjection(config).to(model.device)
        fit_mel_statistics(front_end, trace.audio)
        inputs, targets = [], []
        for audio, features in zip(trace.audio, trace.features):
            inputs.append(front_end.stacked(audio).flatten(0, 1))
            targets.append(features.flatten(0, 1))
            if sum(map(len, inputs)) >= MAX_FRAMES:
                break
        _descend(front_end, projection.projection, torch.cat(inputs), torch.cat(targets))
    weights = {name: value for name, value in model.state_dict().items() if not name.startswith("feature_")}
    weights.update(front_end.state_dict(prefix="feature_extractor."))
    weights.update(projection.state_dict(prefix="feature_projection."))
    return assemble(compact_class(family_of(config)), config, weights, copy=False)


def _descend(front_end: LightFrontEnd, projection: nn.Linear, inputs: Tensor, targets: Tensor) -> None:
    """Least squares from stacked spectra (frames, n) to features (frames, width)."""
    mean = targets.mean(0)
    spread = (targets - mean).square().mean().sqrt() + 1e-8
    targets = (targets - mean) / spread
    batches = [rows for _ in range(EPOCHS) for rows in torch.randperm(len(inputs)).split(FRAMES_PER_STEP)]
    rate = RATE * (RATE_CHANNELS / projection.in_features) ** 0.5
    optimizer = torch.optim.AdamW([*front_end.parameters(), *projection.parameters()], rate, (0.9, 0.98))
    for step, rows in enumerate(batches):
        progress = (step + 0.5) / len(batches)
        optimizer.param_groups[0]["lr"] = rate * min(20 * progress, 1 - progress)
        rows = rows.to(inputs.device)
        with torch.enable_grad():
            F.mse_loss(projection(front_end.refine(inputs[rows])), targets[rows]).backward()
        optimizer.step()
        optimizer.zero_grad()
    projection.weight *= spread
    projection.bias.mul_(spread).add_(mean)
