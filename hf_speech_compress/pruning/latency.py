"""Latency as a cost, from a table measured on the current device and precision."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.optimize import nnls

from ..checkpoints.families import compact_class, compact_config, family_of, to_stock
from ..checkpoints.speech_model import SAMPLING_RATE
from ..devices import autocast, device_of, time_in_turn
from ..modeling.compact_backbone import CompactBackbone
from ..modeling.configuration_compact import CompactConfig
from .cost import REFERENCE_SECONDS, Cost, mac_cost
from .groups import kinds, widths, with_widths

SHARES = (0.0, 0.1, 0.3, 0.6, 1.0)


class LatencyMeter:
    """Times models on one clip, as a share of the time that the teacher takes in its stock class."""

    def __init__(self, teacher: CompactBackbone, precision: str) -> None:
        self.teacher, self.precision, self.device = to_stock(teacher), precision, device_of(teacher)
        noise = torch.randn(1, int(REFERENCE_SECONDS * SAMPLING_RATE), generator=torch.Generator().manual_seed(0))
        self.audio = 0.1 * noise.to(self.device)

    def time_shape(self, config: CompactConfig, counts: np.ndarray) -> float:
        """The relative latency of a model with these widths. Weights do not change it, so they are random."""
        model = to_stock(self._build(config, **with_widths(config, counts)))
        return self._relative({"model": partial(model, self.audio)}, rounds=15, seconds=4.0)["model"]

    def fit_table(self, config: CompactConfig) -> Cost:
        """Time each part at several widths. A sublayer with any unit pays a fixed cost, and then one a unit."""
        calls: dict[Any, Callable[[], object]] = {}
        for share in SHARES:
            counts = np.ceil(share * np.array([config.num_attention_heads, config.intermediate_size])).astype(int)
            conv = [max(1, round(share * size)) for size in config.conv_dim]
            conv = conv if config.front_end == "conv" else config.conv_dim
            shape = {"kept_heads": [list(range(counts[0]))], "intermediate_sizes": [int(counts[1])], "conv_dim": conv}
            model = self._build(config, num_hidden_layers=1, **shape)
            frames = model.count_frames(self.audio.shape[1])
            hidden = torch.randn(1, frames, config.hidden_size, device=self.device)
            layer, offsets = model.encoder.layers[0], model.encoder.position_offsets(hidden)
            calls["heads", counts[0]] = partial(layer.attend, hidden, None, offsets)
            calls["ffn", counts[1]] = partial(layer.transform, hidden)
            calls["conv", tuple(conv)] = partial(model.encode, self.audio, depth=0)
        return self._fit(config, self._relative(calls, rounds=9, seconds=4.0))

    def _fit(self, config: CompactConfig, table: dict[Any, float]) -> Cost:
        cost, kind = Cost.zero(config), kinds(config)
        for name in ("heads", "ffn"):
            rows = {count: time for (part, count), time in table.items() if part == name}
            floor, fixed, slope = _relative_fit([[1, count > 0, count] for count in rows], list(rows.values()))
            cost.per_group[kind == name], cost.per_unit[kind == name] = fixed, slope
            cost.constant += floor * config.num_hidden_layers
        # A conv layer pays for its MACs, and for each value that it writes and activates.
        layers, macs = len(config.conv_dim), mac_cost(config)
        values, pairs = 1 / np.cumprod(config.conv_stride), macs.per_pair[: layers - 1]
        stems = {counts: time for (part, counts), time in table.items() if part == "conv"}
        features = [
            [1, values @ n, pairs @ (n[:-1] * n[1:]) + macs.per_unit[:layers] @ n] for n in map(np.array, stems)
        ]
        floor, per_value, per_mac = _relative_fit(features, list(stems.values()))
        cost.constant += floor
        cost.per_unit[:layers] = per_value * values + per_mac * macs.per_unit[:layers]
        cost.per_pair[: layers - 1] = per_mac * pairs
        # Where a device hides a width's cost entirely, MACs break the tie.
        tiny = 0.01 * cost(widths(config)) / macs(widths(config))
        cost.per_unit += tiny * macs.per_unit
        cost.per_pair += tiny * macs.per_pair
        return cost

    def _build(self, config: CompactConfig, **changes: Any) -> CompactBackbone:
        with torch.random.fork_rng(devices=[]):
            return compact_class(family_of(config))(compact_config(config, **changes)).to(self.device).eval()

    def _relative(self, calls: dict[Any, Callable[[], object]], rounds: int, seconds: float) -> dict[Any, float]:
        with torch.no_grad(), autocast(self.device, self.precision):
            times = time_in_turn({**calls, None: partial(self.teacher, self.audio)}, self.device, rounds, seconds)
        return {name: times[name] / times[None] for name in calls}


def _relative_fit(features: list[list[Any]], times: list[float]) -> np.ndarray:
    """Non-negative least squares on relative error, so that narrow widths count as much as wide ones."""
    matrix = np.array(features, dtype=float) / np.array(times)[:, None]
    norms = np.linalg.norm(matrix, axis=0) + 1e-30
    return nnls(matrix / norms, np.ones(len(times)))[0] / norms
