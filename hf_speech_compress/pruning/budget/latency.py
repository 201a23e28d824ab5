"""Latency as a cost, from a table measured on the device and in the precision that it is meant for."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property, partial
from typing import TypeVar

import numpy as np
import torch
from scipy.optimize import nnls

from ...checkpoints.families import compact_class, compact_config, family_of, to_stock
from ...devices import Timing, device_of
from ...modeling.compact_backbone import CompactBackbone
from ...modeling.compact_read_out import pool_pairs
from ...modeling.configuration_compact import CompactConfig, shortcut_width
from ..groups import kinds, rows_per_unit, widths, with_widths
from .cost import Cost, mac_cost

SHARES = (0.0, 0.1, 0.3, 0.6, 1.0)
RANK_SHARES = (0.125, 0.25, 0.5)  # of the residual stream's width
MAX_WEIGHT_SHARE = 0.98
SOFTMAX_SHARE = 0.2  # of a head's time besides its weights: a narrower head does not save it
REFERENCE_SHARE = 0.1  # of the clip: the teacher on all of it would take most of a table's time
Call = Callable[[], object]
Key = TypeVar("Key", bound=Hashable)
LayerTimes = dict[tuple[str, int], float]  # ("heads" or "ffn", units) -> relative time
StemTimes = dict[tuple[int, ...], float]  # conv widths -> relative time of all but the layers


class LatencyMeter:
    """Times models on one batch, as a share of the time that the teacher takes in its stock class."""

    def __init__(self, teacher: CompactBackbone, timing: Timing) -> None:
        if device_of(teacher) != timing.device:
            teacher = copy.deepcopy(teacher).to(timing.device)
        self.teacher = to_stock(teacher)
        self.timing = timing
        self.audio = timing.noise()
        self._layers: dict[Hashable, LayerTimes] = {}
        self._ranks: dict[Hashable, tuple[float, float]] = {}
        self._stems: dict[Hashable, StemTimes] = {}

    def time_shape(self, config: CompactConfig, counts: np.ndarray) -> float:
        """The relative latency of a model with these widths. Weights do not change it, so they are random."""
        calls: dict[str, Call] = {"model": self._call(config, counts), "teacher": partial(self.teacher, self.audio)}
        times = self.timing.in_turn(calls, rounds=25, seconds=5.0)
        return times["model"] / times["teacher"]

    def _call(self, config: CompactConfig, counts: np.ndarray) -> Call:
        return partial(to_stock(self._build(config, **with_widths(config, counts))), self.audio)

    def fit_table(self, config: CompactConfig) -> Cost:
        """Time each part at several widths. A sublayer with any unit pays a fixed cost, and then one a unit."""
        whole = compact_config(config, head_sizes=None) if config.head_sizes else config
        cost = self._whole_table(whole)
        scores = cost.per_unit - cost.per_weight * rows_per_unit(whole).sum(1) * config.stream_width
        cost.per_head_channel = (cost.per_unit - SOFTMAX_SHARE * scores) / config.head_width
        return cost.with_ranks(config)

    def _whole_table(self, config: CompactConfig) -> Cost:
        """Fit the latency table of a config with whole heads, as if it had no bottlenecks."""
        pooled = [config.is_pooled(layer + 1) for layer in range(config.num_hidden_layers)]
        cost = self._fit(config, [self._layer_times(config, slow) for slow in pooled], self._stem_times(config))
        prices = np.array(
            [(0.0, 0.0)] * len(config.conv_dim) + [self._rank_prices(config, slow) for slow in pooled] * 2
        )
        # A unit also pays for its activation, so its weights cannot account for all of its time.
        ceiling = MAX_WEIGHT_SHARE * cost.per_unit / np.maximum(rows_per_unit(config).sum(1) * config.stream_width, 1)
        cost.per_weight = np.minimum(prices[:, 0], ceiling)
        cost.per_bottleneck = prices[:, 1]
        return cost

    def _rank_prices(self, config: CompactConfig, pooled: bool) -> tuple[float, float]:
        """Time one weight, and one more linear layer whatever its size, on FFNs with bottlenecks."""
        key = (config.stream_width, config.intermediate_size, pooled)
        width = config.stream_width
        units = config.intermediate_size
        if key not in self._ranks:
            sizes = {0, *(max(1, round(share * width / 8) * 8) for share in RANK_SHARES)}
            times = self._relative({rank: self._sublayers(config, pooled, 0, units, rank)[1] for rank in sorted(sizes)})
            weights = [rank * (width - shortcut_width(rank) + units) or width * units for rank in times]
            features = [[1, 2 * count, 2 * (rank > 0)] for rank, count in zip(times, weights)]
            _, per_weight, per_map = _relative_fit(features, list(times.values()))
            self._ranks[key] = (per_weight, per_map)
        return self._ranks[key]

    def _sublayers(self, config: CompactConfig, pooled: bool, heads: int, ffn: int, rank: int = 0) -> tuple[Call, Call]:
        """Calls that run one layer's attention and its FFN."""
        model = self._one_layer(config, heads, ffn, [1] * len(config.conv_dim), rank)
        frames = -(-model.count_frames(self.audio.shape[1]) // (1 + pooled))
        hidden = torch.randn(len(self.audio), frames, config.stream_width).to(self.timing.device)
        layer = model.encoder.layers[0]
        offsets = model.encoder.position_offsets(hidden)
        return partial(layer.attend, hidden, None, offsets), partial(layer.transform, hidden)

    def _layer_times(self, config: CompactConfig, pooled: bool) -> LayerTimes:
        key = (config.hidden_size, config.stream_width, config.intermediate_size, pooled)
        if key not in self._layers:
            calls: dict[tuple[str, int], Call] = {}
            for share in SHARES:
                heads, ffn = (int(np.ceil(share * n)) for n in (config.num_attention_heads, config.intermediate_size))
                calls["heads", heads], calls["ffn", ffn] = self._sublayers(config, pooled, heads, ffn)
            self._layers[key] = self._relative(calls)
        return self._layers[key]

    def _stem_times(self, config: CompactConfig) -> StemTimes:
        positions = (config.num_conv_pos_embeddings, config.num_conv_pos_embedding_groups)
        key = (config.front_end, tuple(config.conv_dim), config.stream_width, positions, config.half_rate_after is None)
        if key not in self._stems:
            calls: dict[tuple[int, ...], Call] = {}
            for share in SHARES if config.front_end == "conv" else [1.0]:
                conv = [max(1, round(share * size)) for size in config.conv_dim]
                calls[tuple(conv)] = partial(self._run_stem, self._one_layer(config, 0, 0, conv))
            self._stems[key] = self._relative(calls)
        return self._stems[key]

    def _run_stem(self, model: CompactBackbone) -> None:
        hidden = model.encode(self.audio, depth=0, output_hidden_states=False).last
        if model.config.half_rate_after is not None:
            model.encoder.read_outs[-1].unpool(*pool_pairs(hidden[..., : model.config.stream_width]))

    def _one_layer(
        self, config: CompactConfig, heads: int, ffn: int, conv: list[int], rank: int = 0
    ) -> CompactBackbone:
        return self._build(
            config,
            num_hidden_layers=1,
            kept_heads=[list(range(heads))],
            intermediate_sizes=[ffn],
            attention_ranks=None,
            ffn_ranks=[[rank, rank]],
            rank_shortcuts=True,
            conv_dim=conv if config.front_end == "conv" else config.conv_dim,
            half_rate_after=None if config.half_rate_after is None else 0,
        )

    def _fit(self, config: CompactConfig, layer_times: Sequence[LayerTimes], stems: StemTimes) -> Cost:
        cost = Cost.zero(config)
        kind = kinds(config)
        for name in ("heads", "ffn"):
            for group, table in zip(np.flatnonzero(kind == name), layer_times):
                rows = {count: time for (part, count), time in table.items() if part == name}
                floor, fixed, slope = _relative_fit([[1, count > 0, count] for count in rows], list(rows.values()))
                cost.per_group[group] = fixed
                cost.per_unit[group] = slope
                cost.constant += floor
        # A conv layer pays for its MACs, and for each value that it writes and activates.
        layers = len(config.conv_dim)
        macs = mac_cost(compact_config(config, attention_ranks=None, ffn_ranks=None), self.timing.seconds)
        values = 1 / np.cumprod(config.conv_stride)
        pairs = macs.per_pair[: layers - 1]
        features = []
        for counts in map(np.array, stems):
            features.append([1, values @ counts, pairs @ (counts[:-1] * counts[1:]) + macs.per_unit[:layers] @ counts])
        floor, per_value, per_mac = _relative_fit(features, list(stems.values()))
        cost.constant += floor
        cost.per_unit[:layers] = per_value * values + per_mac * macs.per_unit[:layers]
        cost.per_pair[: layers - 1] = per_mac * pairs
        # Where a device hides a width's cost entirely, MACs break the tie.
        tiny = 0.01 * cost(widths(config)) / macs(widths(config))
        cost.per_unit += tiny * macs.per_unit
        cost.per_pair += tiny * macs.per_pair
        return cost

    def _build(self, config: CompactConfig, **changes: object) -> CompactBackbone:
        with torch.random.fork_rng(devices=[]):
            return compact_class(family_of(config))(compact_config(config, **changes)).to(self.timing.device).eval()

    def _reference(self) -> None:
        self.teacher(self.audio[:, : max(1600, int(REFERENCE_SHARE * self.audio.shape[1]))])

    @cached_property
    def _reference_share(self) -> float:
        times = self.timing.in_turn({0: self._reference, 1: partial(self.teacher, self.audio)}, rounds=9, seconds=4.0)
        return times[0] / times[1]

    def _relative(self, calls: Mapping[Key, Call]) -> dict[Key, float]:
        rivals: dict[Key | None, Call] = {None: self._reference}
        for name, call in calls.items():
            rivals[name] = call
        times = self.timing.in_turn(rivals, rounds=9, seconds=2.0)
        return {name: times[name] / times[None] * self._reference_share for name in calls}


def _relative_fit(features: Sequence[Sequence[float]], times: list[float]) -> np.ndarray:
    """Non-negative least squares on relative error, so that narrow widths count as much as wide ones."""
    matrix = np.array(features, dtype=float) / np.array(times)[:, None]
    norms = np.linalg.norm(matrix, axis=0) + 1e-30
    return nnls(matrix / norms, np.ones(len(times)))[0] / norms
