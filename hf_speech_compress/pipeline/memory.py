"""How much audio fits in one pass."""

from __future__ import annotations

import math

import numpy as np
import torch

from .. import processes
from ..devices import free_bytes
from ..modeling.configuration_compact import SAMPLING_RATE, CompactConfig
from ..pruning.budget.cost import parameter_cost
from ..pruning.groups import widths

USABLE_SHARE = 0.8  # of the free memory; the rest is for workspaces and fragmentation
ASSUMED_FREE_BYTES = 15e9  # where a device does not tell
CPU_SECONDS_PER_STEP = 16.0
MIN_SECONDS = 4.0


def activation_bytes(config: CompactConfig, clip_seconds: float) -> float:
    """An upper estimate of a training step's memory for each second of audio, in fp32."""
    rates = SAMPLING_RATE / np.cumprod(config.conv_stride)
    front_end = float(rates @ np.array(config.conv_dim)) * (5 if config.feat_extract_norm == "layer" else 3.5)
    maps = 4 * config.num_attention_heads * rates[-1] * clip_seconds  # SDPA stores them when it has no fused kernel
    layer = 20 * config.hidden_size + 4 * config.intermediate_size + maps
    return 4 * (front_end + float(rates[-1]) * config.num_hidden_layers * layer)


def weight_bytes(config: CompactConfig) -> float:
    return 4 * parameter_cost(config)(widths(config))


def state_bytes(config: CompactConfig) -> float:
    """The teacher, the student, its sliced weights, its gradients and Adam's two moments."""
    return 6 * weight_bytes(config)


def default_batch(
    config: CompactConfig, step: float, clip: float, device: torch.device, devices: int
) -> tuple[float, int]:
    """Seconds of audio in one pass on one device, and the passes that make up a `step` of so many seconds."""
    if device.type == "cpu":
        return min(step, CPU_SECONDS_PER_STEP), 1
    # Whole gigabytes, and the least of all ranks, so that they agree and a resumed run is likely to.
    gigabytes = processes.smallest((free_bytes(device) or ASSUMED_FREE_BYTES) // 1e9)
    room = USABLE_SHARE * gigabytes * 1e9 - state_bytes(config)
    fitting = max(MIN_SECONDS, room / activation_bytes(config, clip))
    wanted = max(step / devices, min(step, clip))
    passes = math.ceil(wanted / fitting)
    return wanted / passes, passes
