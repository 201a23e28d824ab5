"""k-means targets, and the linear head that predicts them. Models on the Hub ship neither."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ..modeling.compact_backbone import CompactBackbone, EncoderStates
from ..modeling.configuration_compact import SAMPLING_RATE, CompactConfig
from ..options import Count, Share, require, resolve

FRAMES_PER_CLUSTER = 60
MAX_FRAMES = 200_000


@dataclass
class ClusterOptions:
    layer: Count | Literal["input"] = Share("9/12")  # input: the front end's frames, such as log-mel
    clusters: int = 500
    calibration_seconds: float | None = None  # default: 60 frames a cluster
    centre_clips: bool = False  # subtract each clip's mean, so that labels say less of the speaker
    context: int = 0  # join each frame with those this far before and after it, so that labels say how it moves

    def __post_init__(self) -> None:
        require(self.clusters >= 2, "clusters must be at least 2.")


class Codebook(nn.Module):
    """k-means centroids of one teacher layer."""

    centroids: Tensor  # (clusters, width)
    fitted: Tensor  # (clusters,) False for centroids that a tiny corpus left unused

    def __init__(self, teacher: CompactConfig, options: ClusterOptions) -> None:
        super().__init__()
        self.options = options
        depth = teacher.num_hidden_layers
        self.layer = None if options.layer == "input" else resolve(options.layer, depth)
        require((self.layer or 0) <= depth, f"layer: expected 0 to {depth}, found {self.layer}.")
        # The 20 ms log-mel model stacks two frames; its targets are those of the first.
        inputs = teacher.conv_dim[0 if getattr(teacher, "front_end", "conv") == "log_mel" else -1]
        self.frame_width = inputs if self.layer is None else teacher.hidden_size
        width = self.frame_width * (3 if options.context else 1)
        self.register_buffer("centroids", torch.zeros(options.clusters, width))
        self.register_buffer("fitted", torch.zeros(options.clusters, dtype=torch.bool))

    def frames(self, states: EncoderStates) -> Tensor:
        """(batch, frames, the centroids' width): what is clustered."""
        width = self.frame_width
        frames = states.extract_features[..., :width] if self.layer is None else states.hidden_states[self.layer]
        if self.options.centre_clips:
            frames = frames - frames.mean(1, keepdim=True)
        return with_neighbours(frames, self.options.context) if self.options.context else frames

    def distances(self, frames: Tensor) -> Tensor:
        """(..., width) -> L2 distances (..., clusters)."""
        return torch.cdist(frames, self.centroids).masked_fill(~self.fitted, 1e9)

    @torch.no_grad()
    def fit(
        self, teacher: CompactBackbone, audio: Callable[[float], Iterable[Tensor]], reader: CompactBackbone | None
    ) -> tuple[Tensor, Tensor | None]:
        """Fit the centroids. Returns the labels (n,) and, for a head, `reader`'s last states (n, hidden)."""
        wanted = FRAMES_PER_CLUSTER * self.options.clusters * teacher.hop / SAMPLING_RATE
        frames = []
        outputs = []
        for batch in audio(self.options.calibration_seconds or wanted):
            states = teacher.encode(batch, depth=None if reader is teacher else self.layer or 0)
            frames.append(self.frames(states).flatten(0, 1).cpu())
            if reader is not None:
                outputs.append((states if reader is teacher else reader.encode(batch)).last.flatten(0, 1).cpu())
            if sum(map(len, frames)) >= MAX_FRAMES:
                break
        centroids, labels = k_means(torch.cat(frames), len(self.centroids))
        device = self.centroids.device
        self.centroids[: len(centroids)] = centroids.to(device)
        self.fitted[: len(centroids)] = True
        return labels.to(device), torch.cat(outputs).to(device) if outputs else None


def with_neighbours(frames: Tensor, distance: int) -> Tensor:
    """(batch, frames, width) -> (batch, frames, 3 * width). A clip's first and last frames stand in beyond its ends."""
    index = torch.arange(frames.shape[1], device=frames.device)
    last = frames.shape[1] - 1
    before, after = (frames.index_select(1, (index + step).clamp(0, last)) for step in (-distance, distance))
    return torch.cat([before, frames, after], -1)


def k_means(rows: Tensor, clusters: int) -> tuple[Tensor, Tensor]:
    """(n, width) on the CPU -> centroids (at most `clusters`, width), and the rows' labels (n,)."""
    from sklearn.cluster import KMeans
    from threadpoolctl import threadpool_limits

    count = min(clusters, len((rows @ torch.linspace(1, 2, rows.shape[1])).unique()))  # distinct rows
    threads = min(2, torch.get_num_threads())  # more would vary the order of sums, and so a resumed run
    with threadpool_limits(threads, "openmp"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # on near-duplicate frames, such as silence
        means = KMeans(count, init="random", n_init=1, max_iter=20, random_state=0).fit(rows.numpy())
    return torch.from_numpy(means.cluster_centers_), torch.from_numpy(means.labels_).long()


def fit_head(head: nn.Linear, states: Tensor, labels: Tensor) -> None:
    """Set `head` to the L2-regularised logistic regression from `states` (n, hidden) to `labels` (n,)."""
    mean = states.mean(0)
    scale = states.std(0, correction=0).mean() + 1e-6
    inputs = (states - mean) / scale
    weight, bias = (torch.zeros_like(parameter, requires_grad=True) for parameter in (head.weight, head.bias))
    optimizer = torch.optim.LBFGS([weight, bias], max_iter=20, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimizer.zero_grad()
        value = F.cross_entropy(F.linear(inputs, weight, bias), labels) + 1e-3 * weight.square().sum()
        value.backward()
        return value

    with torch.enable_grad():
        optimizer.step(loss)
    with torch.no_grad():
        head.weight.copy_(weight / scale)
        head.bias.copy_(bias - head.weight @ mean)
