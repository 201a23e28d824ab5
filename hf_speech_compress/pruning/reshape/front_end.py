"""A light front end, fitted to the projected features of the conv front end that it replaces."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ...checkpoints.families import assemble, compact_class, family_of
from ...devices import in_fp64, send
from ...log import progress
from ...modeling.compact_backbone import CompactBackbone
from ...modeling.compact_log_mel import MelFrontEnd
from ...modeling.compact_spectral import SpectralFrontEnd
from ...numerics.moments import Affine, Moments, regress, with_ridge
from ..refit.trace import Trace
from .shape import Shape

# The training was tuned on the front end of wav2vec 2.0 Base.
EPOCHS = 4  # more only learn the frames by heart
FRAMES_PER_STEP = 256
MAX_FRAMES = 250_000
MIN_STEPS = 2000  # so little audio is heard more often
MAX_EPOCHS = 24
RATE = 4e-3  # at so many channels; it falls with the square root of the width
RATE_CHANNELS = 128
DECAY = 0.3  # at so many channels; it rises with the width
DECAY_CHANNELS = 512
TARGET_DIRECTIONS = 256  # of the features, those that matter most; the closing regression gives all
CHUNK_FRAMES = 4096


def fit_mel_statistics(front_end: MelFrontEnd, batches: Iterable[Tensor]) -> None:
    moments = Moments()
    for batch in batches:
        moments.add(front_end.log_mel(batch))
    front_end.mean.copy_(moments.mean())
    front_end.std.copy_(moments.covariance().diagonal().clamp(min=1e-4).sqrt())


@torch.no_grad()
def with_light_front_end(traces: Sequence[Trace], channels: int, fisher: Tensor) -> CompactBackbone:
    """The traced model with a light front end, fitted under `fisher` on its features. The other weights are shared."""
    model = traces[0].model
    config = Shape(front_end=channels).applied_to(model.config)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        front_end = SpectralFrontEnd(config).to(model.device)
        inputs, features = _frames(front_end, traces)
        whiten = _whitening(inputs)
        whitened = _in_chunks(lambda rows: F.linear(rows, *whiten), inputs)
        _descend(front_end, whitened, _weighted_targets(features, fisher))
    front_end.input_dense = Affine.of(front_end.input_dense).after(whiten).as_linear()
    pairs = zip(map(front_end.refine, inputs.split(CHUNK_FRAMES)), features.split(CHUNK_FRAMES))
    weights = {name: value for name, value in model.state_dict().items() if not name.startswith("feature_")}
    weights.update(front_end.state_dict(prefix="feature_extractor."))
    weights.update(regress(pairs, 1e-5).as_linear().state_dict(prefix="feature_projection.projection."))
    return assemble(compact_class(family_of(config)), config, weights, copy=False)


def _frames(front_end: SpectralFrontEnd, traces: Sequence[Trace]) -> tuple[Tensor, Tensor]:
    """The network's inputs (frames, n) and the features (frames, width). Much audio gives every n-th frame."""
    frames = sum(audio.numel() for trace in traces for audio in trace.audio) // front_end.hop
    every = max(1, round(frames / MAX_FRAMES))
    inputs = [front_end.inputs(audio).flatten(0, 1)[::every].clone() for trace in traces for audio in trace.audio]
    features = torch.empty(sum(map(len, inputs)), traces[0].features[0].shape[-1], device=inputs[0].device)
    batches = (batch for trace in traces for batch in trace.features)
    for rows, batch in zip(features.split(list(map(len, inputs))), batches):
        rows.copy_(batch.flatten(0, 1)[::every])
    return torch.cat(inputs), features


def _in_chunks(function: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
    """Apply `function` to (frames, n) without a temporary as large as all the frames."""
    return torch.cat([function(chunk) for chunk in rows.split(CHUNK_FRAMES)])


def _moments_of(rows: Tensor) -> Moments:
    moments = Moments()
    for part in rows.split(CHUNK_FRAMES):
        moments.add(part)
    return moments


def _whitening(inputs: Tensor) -> Affine:
    """Neighbouring bins and spectra are much alike, which would slow gradient descent."""
    moments = _moments_of(inputs)
    covariance = in_fp64(moments.covariance())
    scales = (covariance.diagonal().clamp(min=0) + 1e-4).rsqrt()
    variances, axes = torch.linalg.eigh(covariance * scales * scales[:, None])
    weight = (0.7 * scales[:, None] * axes * (variances + 0.05).rsqrt()).t().float().to(inputs.device)
    return Affine(weight, -weight @ moments.mean())


def _weighted_targets(features: Tensor, fisher: Tensor) -> Tensor:
    """(frames, n) of unit mean square, whose squared error is the features' error under `fisher`."""
    moments = _moments_of(features)
    root = torch.linalg.cholesky(with_ridge(fisher / (fisher.diagonal().mean() + 1e-30), 0.02))
    variances, axes = torch.linalg.eigh(root.t() @ in_fp64(moments.covariance()) @ root)
    basis = root @ axes[:, -TARGET_DIRECTIONS:] * (variances[-TARGET_DIRECTIONS:].mean() + 1e-12).rsqrt()
    basis = basis.float().to(features.device)
    return _in_chunks(lambda rows: (rows - moments.mean()) @ basis, features)


def _descend(front_end: SpectralFrontEnd, inputs: Tensor, targets: Tensor) -> None:
    """Train on the squared error from inputs (frames, n) to targets (frames, m), through a temporary layer."""
    channels = front_end.input_dense.out_features
    last = nn.Linear(channels, targets.shape[1]).to(inputs.device)
    parameters = [*front_end.parameters(), *last.parameters()]
    rate = RATE * (RATE_CHANNELS / channels) ** 0.5
    decay = DECAY * channels / DECAY_CHANNELS
    fused = inputs.device.type in ("cpu", "cuda")
    optimizer = torch.optim.AdamW(parameters, rate, (0.9, 0.98), weight_decay=decay, fused=fused)
    per_epoch = math.ceil(len(inputs) / FRAMES_PER_STEP)
    steps = min(max(EPOCHS * per_epoch, MIN_STEPS), MAX_EPOCHS * per_epoch)
    order = torch.cat([torch.randperm(len(inputs)) for _ in range(steps * FRAMES_PER_STEP // len(inputs) + 1)])
    batches = send(order, inputs.device).split(FRAMES_PER_STEP)[:steps]
    for step, rows in enumerate(progress(batches, "Fitting the front end")):
        done = (step + 0.5) / steps
        optimizer.param_groups[0]["lr"] = rate * min(20 * done, 1 - done)
        with torch.enable_grad():
            loss = F.mse_loss(last(front_end.refine(inputs[rows])), targets[rows])
        loss.backward()
        optimizer.step()
        optimizer.zero_grad()
