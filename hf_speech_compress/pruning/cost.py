"""What a model costs, as a function of its widths: differentiable for training and exact for reports."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from ..checkpoints.families import compact_class, count_parameters, family_of
from ..checkpoints.speech_model import SAMPLING_RATE
from ..modeling.configuration_compact import CompactConfig
from .groups import kinds, widths

REFERENCE_SECONDS = 10.0  # attention is quadratic, so MACs and latency are stated for clips of this length


@dataclass
class Cost:
    """constant + per_unit . n + per_pair . (n[:-1] * n[1:]) + per_group . (n > 0), for widths n of shape (groups,).

    A conv layer's weights are the product of two neighbouring widths, which `per_pair` carries.
    """

    constant: float
    per_unit: np.ndarray
    per_pair: np.ndarray
    per_group: np.ndarray
    _on_device: dict[torch.device, list[Tensor]] = field(default_factory=dict, repr=False)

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


def parameter_cost(config: CompactConfig) -> Cost:
    cost, kind = Cost.zero(config), kinds(config)
    hidden, wavlm = config.hidden_size, family_of(config) == "WavLM"
    head_dim, last = hidden // config.num_attention_heads, len(config.conv_dim) - 1
    if config.front_end == "conv":
        cost.per_pair[:last] = config.conv_kernel[1:]
        cost.per_unit[kind == "conv"] = config.conv_bias + 2 * (config.feat_extract_norm == "layer")
        cost.per_unit[0] += config.conv_kernel[0] + 2 * (config.feat_extract_norm == "group")
    cost.per_unit[last] += hidden + 2 * getattr(config, "feat_proj_layer_norm", True)
    cost.per_unit[kind == "heads"] = (4 * hidden + 3) * head_dim + wavlm
    cost.per_group[kind == "heads"] = wavlm * (head_dim + 1) * 8
    cost.per_unit[kind == "ffn"] = 2 * hidden + 1
    with torch.device("meta"):
        cost.constant = count_parameters(compact_class(family_of(config))(config)) - cost(widths(config))
    return cost


def mac_cost(config: CompactConfig, seconds: float = REFERENCE_SECONDS) -> Cost:
    """Multiply-accumulates for each second of a clip `seconds` long, with every convolution computed directly."""
    cost, kind = Cost.zero(config), kinds(config)
    hidden, last = config.hidden_size, len(config.conv_dim) - 1
    head_dim, lengths = hidden // config.num_attention_heads, [round(seconds * SAMPLING_RATE)]
    for kernel, stride in zip(config.conv_kernel, config.conv_stride):
        lengths.append(max(1, (lengths[-1] - kernel) // stride + 1))
    frames, rates = lengths[-1], np.array(lengths[1:]) / seconds
    if config.front_end == "conv":
        cost.per_unit[0] = rates[0] * config.conv_kernel[0]
        cost.per_pair[:last] = rates[1:] * config.conv_kernel[1:]
    else:
        cost.per_unit[0] = rates[0] * ((1 << (config.conv_kernel[0] - 1).bit_length()) // 2 + 1)
    rate = rates[-1]
    cost.per_unit[last] += rate * hidden
    cost.per_unit[kind == "heads"] = rate * head_dim * (4 * hidden + 2 * frames + 8 * (family_of(config) == "WavLM"))
    cost.per_unit[kind == "ffn"] = rate * 2 * hidden
    positional = hidden * hidden // config.num_conv_pos_embedding_groups * config.num_conv_pos_embeddings
    adapter = (getattr(config, "adapter_attn_dim", None) or 0) * config.do_stable_layer_norm * config.num_hidden_layers
    cost.constant = rate * (positional + 2 * hidden * (adapter + hidden * config.num_prediction_heads))
    return cost
