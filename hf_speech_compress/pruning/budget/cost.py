"""A model's cost as a function of its widths: differentiable for training and exact for reports."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from ...checkpoints.families import count_parameters, family_of, skeleton
from ...devices import REFERENCE_SECONDS
from ...modeling import compact_spectral as spectral
from ...modeling.compact_log_mel import LIGHT_STACK
from ...modeling.configuration_compact import SAMPLING_RATE, CompactConfig, shortcut_width
from ..groups import kinds, ranks, rows_per_unit, unit_sizes, widths


@dataclass
class Cost:
    """constant + per_unit . n + per_pair . (n[:-1] * n[1:]) + per_group . (n > 0), for widths n of shape (groups,).

    A conv layer's weights are the product of two neighbouring widths, which `per_pair` carries.

    Attributes:
        per_weight, per_code, per_bottleneck: What a sublayer pays for one weight of its linear layers, for one channel
            of a
            bottleneck besides its weights, and for having that bottleneck at all. They price a change of ranks.
        per_head_channel: What a head at full rank pays for one of its channels. It prices a change of head sizes.
        takes_shortcuts: False where the bottlenecks' shortcuts are multiplied out before the model runs.
    """

    constant: float
    per_unit: np.ndarray
    per_pair: np.ndarray
    per_group: np.ndarray
    per_weight: np.ndarray | float = 0.0
    per_code: np.ndarray | float = 0.0
    per_bottleneck: np.ndarray | float = 0.0
    per_head_channel: np.ndarray | float = 0.0
    takes_shortcuts: bool = True
    _on_device: dict[torch.device, list[Tensor]] = field(default_factory=dict, repr=False, init=False)

    @classmethod
    def zero(cls, config: CompactConfig) -> Cost:
        groups = len(widths(config))
        return cls(0.0, np.zeros(groups), np.zeros(groups - 1), np.zeros(groups))

    def __call__(self, counts: np.ndarray) -> float:
        pairs = counts[:-1] * counts[1:]
        return float(self.constant + self.per_unit @ counts + self.per_pair @ pairs + self.per_group @ (counts > 0))

    def expected(self, counts: Tensor, present: Tensor) -> Tensor:
        """() for expected widths (groups,) and each group's chance (groups,) of having any unit."""
        if counts.device not in self._on_device:
            arrays = (self.per_unit, self.per_pair, self.per_group)
            self._on_device[counts.device] = [torch.from_numpy(a).float().to(counts.device) for a in arrays]
        per_unit, per_pair, per_group = self._on_device[counts.device]
        pairs = counts[:-1] * counts[1:]
        return self.constant + (per_unit * counts).sum() + (per_pair * pairs).sum() + (per_group * present).sum()

    def marginal(self, counts: np.ndarray) -> np.ndarray:
        """(groups,) the cost of one more unit in each group."""
        return self.per_unit + np.r_[self.per_pair * counts[1:], 0] + np.r_[0, self.per_pair * counts[:-1]]

    def shortcuts(self, sizes: np.ndarray) -> np.ndarray:
        """The residual channels that pass bottlenecks of these ranks at no cost."""
        return np.asarray(np.vectorize(shortcut_width)(sizes)) * self.takes_shortcuts

    def with_ranks(self, config: CompactConfig) -> Cost:
        """Turn the cost of a model at full rank into that of one with `config`'s ranks and head sizes."""
        sizes = ranks(config)
        width = config.stream_width
        lost = np.where(kinds(config) == "heads", config.head_width - unit_sizes(config), 0)
        saved = (np.where(sizes > 0, width - sizes, 0) * rows_per_unit(config)).sum(1)
        shortcuts = self.shortcuts(sizes) * config.rank_shortcuts
        weights = (sizes * (width - shortcuts)).sum(1)
        biases = sizes.sum(1) - shortcuts[:, 1]
        added = self.per_weight * weights + self.per_code * biases + self.per_bottleneck * (sizes > 0).sum(1)
        per_unit = self.per_unit - self.per_head_channel * lost - self.per_weight * saved
        return replace(self, per_unit=per_unit, per_group=self.per_group + added)


def parameter_cost(config: CompactConfig) -> Cost:
    cost = replace(Cost.zero(config), per_weight=1.0, per_code=1.0)
    kind = kinds(config)
    hidden = config.stream_width
    wavlm = family_of(config) == "WavLM"
    head_dim = config.head_width
    last = len(config.conv_dim) - 1
    if config.front_end == "conv":
        cost.per_pair[:last] = config.conv_kernel[1:]
        cost.per_unit[kind == "conv"] = config.conv_bias + 2 * (config.feat_extract_norm == "layer")
        cost.per_unit[0] += config.conv_kernel[0] + 2 * (config.feat_extract_norm == "group")
    cost.per_unit[last] += hidden + 2 * config.has_projection_norm
    cost.per_head_channel = 4 * hidden + 3
    cost.per_unit[kind == "heads"] = cost.per_head_channel * head_dim + wavlm
    if wavlm and not config.has_head_slices:
        cost.per_unit[kind == "heads"] += 2 * (hidden + 1)
    elif wavlm:
        cost.per_group[kind == "heads"] = (head_dim + 1) * 8
    cost.per_unit[kind == "ffn"] = 2 * hidden + 1
    cost = cost.with_ranks(config)
    cost.constant = count_parameters(skeleton(config)) - cost(widths(config))
    return cost


def mac_cost(config: CompactConfig, seconds: float = REFERENCE_SECONDS) -> Cost:
    """Multiply-accumulates of `model(x)` for each second of a clip `seconds` long. Convolutions count as direct."""
    cost = Cost.zero(config)
    kind = kinds(config)
    width = config.stream_width
    last = len(config.conv_dim) - 1
    lengths = [round(seconds * SAMPLING_RATE)]
    for kernel, stride in zip(config.conv_kernel, config.conv_stride):
        lengths.append(max(1, (lengths[-1] - kernel) // stride + 1))
    rates = np.array(lengths[1:]) / seconds
    rate = rates[-1]
    window = config.conv_kernel[0]
    if config.front_end == "conv":
        cost.per_unit[0] = rates[0] * window
        cost.per_pair[:last] = rates[1:] * config.conv_kernel[1:]
    elif config.front_end == "log_mel":
        cost.per_unit[0] = rates[0] * _spectrum_macs(1 << (window - 1).bit_length(), config.conv_dim[0])
        cost.per_unit[0] /= config.conv_dim[0]
    elif config.front_end == "spectral":
        cost.per_unit[0] = rate * _spectral_macs(config) / config.conv_dim[0]
    else:
        channels = config.conv_dim[0]
        spectra = (2 * lengths[-1] + LIGHT_STACK - 2) / seconds
        network = channels * (LIGHT_STACK * config.mel_bins + 2 * channels)
        cost.per_unit[0] = (spectra * _spectrum_macs(window, config.mel_bins) + rate * network) / channels
    cost.per_unit[last] += rate * width

    pooled = np.array([config.is_pooled(layer + 1) for layer in range(config.num_hidden_layers)])
    frames = np.where(pooled, (lengths[-1] + 1) // 2, lengths[-1])
    gate = 0 if family_of(config) != "WavLM" else 8 * config.head_width if config.has_head_slices else 2 * width
    cost.per_unit[kind == "heads"] = frames / seconds * (config.head_width * (4 * width + 2 * frames) + gate)
    if config.reuse_maps:  # no queries, keys or scores
        cost.per_unit[np.flatnonzero(kind == "heads")[1::2]] = (
            frames / seconds * config.head_width * (2 * width + frames)
        )[1::2]
    cost.per_unit[kind == "ffn"] = frames / seconds * 2 * width
    positional = width * width // config.num_conv_pos_embedding_groups * config.positional_taps
    read_out = width * (config.hidden_size * config.is_narrow + 2 * pooled[-1])
    predictions = 2 * config.hidden_size**2 * config.num_prediction_heads
    adapters = frames.sum() / seconds * 2 * width * config.adapter_width
    cost.constant = rate * (positional + read_out + predictions) + adapters
    cost.per_weight = np.r_[np.zeros(last + 1), frames, frames] / seconds
    cost.per_head_channel = cost.per_weight * (4 * width + 2 * np.r_[np.zeros(last + 1), frames, frames])
    return cost.with_ranks(config)


def _spectral_macs(config: CompactConfig) -> float:
    """The MACs of the light front end for one frame."""
    (window,) = config.conv_kernel
    (hop,) = config.conv_stride
    (channels,) = config.conv_dim
    long = spectral.LONG_STRIDE * _spectrum_macs(window, config.mel_bins)
    short = spectral.SHORT_STRIDE * _spectrum_macs(spectral.short_window(hop), config.short_mel_bins)
    inputs = spectral.count_inputs(config.mel_bins, config.short_mel_bins)
    return long + short + channels * (inputs + 2 * channels * config.front_end_blocks)


def _spectrum_macs(fft_size: int, bins: int) -> float:
    """The MACs of one spectrum: the window, a real FFT, the squares and the mel filters."""
    return fft_size * (2 + math.log2(fft_size)) + (fft_size // 2 + 1) * bins
