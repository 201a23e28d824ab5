"""A budget is a cost and a limit on it."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from transformers import PreTrainedConfig, PreTrainedModel

from ...checkpoints.families import compact_config, to_compact
from ...devices import Timing, device_of
from ...errors import UserError
from ...modeling.configuration_compact import CompactConfig
from ..groups import aligned, kinds, prunable, smallest_widths, widths, with_widths
from .allocate import allocate
from .cost import Cost, mac_cost, parameter_cost
from .latency import LatencyMeter

TOLERANCE = 0.005  # of the teacher's cost: how far below the limit a plan may land
SPEED_TOLERANCE = 0.04
SPEED_ATTEMPTS = 4


class Allocation(NamedTuple):
    """A model's shape and ranks, the widths (groups,) that it is cut to, and the cost of such models."""

    config: CompactConfig
    counts: np.ndarray
    cost: Cost


def parse_amount(value: str | float, flag: str) -> float:
    """24M, 1.5G, 300k or a plain number."""
    text = re.sub(r"[_ ]|,(?=\d{3}(?:\D|$))", "", str(value))
    match = re.fullmatch(r"(\d+\.?\d*(?:e\+?\d{1,2})?|\.\d+)([kmgb]?)", text, re.IGNORECASE)
    if not match or not float(match[1]):
        raise UserError(f"{flag}: expected a positive amount such as 24M or 1.5G, found {value!r}.")
    return round(float(match[1]) * {"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "b": 1e9}[match[2].lower()], 3)


@dataclass(frozen=True)
class Budget:
    """Build one with `from_sparsity`, `from_params`, `from_macs` or `from_speedup`.

    Attributes:
        unit: "parameters", "macs" (a second of audio), "latency" (as a share of the stock teacher's) or "units".
        limit: The most that the student may cost.
        reference: What the teacher costs.
        is_exact: For latency, the shape is timed and the limit corrected. Otherwise the table is trusted.
    """

    unit: str
    limit: float
    reference: float
    meter: LatencyMeter | None = None
    table: Cost | None = None
    is_exact: bool = True

    @classmethod
    def from_sparsity(cls, teacher_config: PreTrainedConfig, sparsity: float) -> Budget:
        if not 0 <= sparsity < 1:
            raise UserError(f"--sparsity: expected a fraction from 0 up to 1, such as 0.3, found {sparsity}.")
        reference = _total(parameter_cost, teacher_config)
        return cls("parameters", math.floor(round(reference * (1 - sparsity), 6)), reference)

    @classmethod
    def from_params(cls, teacher_config: PreTrainedConfig, params: str | float) -> Budget:
        return cls("parameters", parse_amount(params, "--params"), _total(parameter_cost, teacher_config))._smaller()

    @classmethod
    def from_macs(cls, teacher_config: PreTrainedConfig, macs: str | float) -> Budget:
        return cls("macs", parse_amount(macs, "--macs"), _total(mac_cost, teacher_config))._smaller()

    @classmethod
    def from_speedup(cls, teacher: PreTrainedModel, speedup: float, timing: Timing | None = None) -> Budget:
        """Timed as `timing` says; by default at batch 1, on the device that the `teacher` encoder is on."""
        if not 1 <= speedup < math.inf:
            raise UserError(f"--speedup: expected a factor of 1 or more, found {speedup}.")
        timing = timing or Timing(device_of(teacher))
        return cls("latency", 1 / speedup, 1.0, LatencyMeter(to_compact(teacher.base_model, copy=False), timing))

    @classmethod
    def from_kept_share(cls, config: CompactConfig, units: Collection[str], share: float) -> Budget:
        """Keep this share of the units of these kinds that a compact `config` has."""
        table = replace(Cost.zero(config), per_unit=prunable(config, units).astype(float))
        return cls("units", round(share * table(widths(config))), table(widths(config)), table=table)

    def _smaller(self) -> Budget:
        if self.limit > self.reference:
            raise UserError(
                f"The budget of {self.words(self.limit)} is above the teacher's {self.words(self.reference)}."
            )
        return self

    def words(self, amount: float) -> str:
        if self.unit == "latency":
            return f"{1 / amount:.2f}x the teacher's speed"
        return f"{amount:,.0f} {'MACs a second' if self.unit == 'macs' else self.unit}"

    def cost(self, config: CompactConfig) -> Cost:
        if self.table is not None:
            return self.table
        if self.meter is not None:
            return self.meter.fit_table(config)
        return parameter_cost(config) if self.unit == "parameters" else mac_cost(config)

    def measured_for(self, config: CompactConfig) -> Budget:
        """The same budget with its latency table measured once, for models of this depth and width."""
        return self if self.meter is None or self.table else replace(self, table=self.meter.fit_table(config))

    def by_table(self, config: CompactConfig) -> Budget:
        """This budget for predictions about one shape: a latency table is trusted, and nothing more is timed."""
        return replace(self.measured_for(config), meter=None)

    def least(self, config: CompactConfig, units: Collection[str], stock: bool = False) -> float:
        """The cost of the smallest model. The stock class keeps all heads, and a unit in each FFN."""
        counts = smallest_widths(config, units)
        if stock:
            counts = np.where(kinds(config) == "heads", widths(config), np.maximum(counts, 1))
        return self.cost(config)(counts) if self.meter is None else self.meter.time_shape(config, counts)

    def evenly_pruned(self, config: CompactConfig, units: Collection[str]) -> CompactConfig:
        """A shape of the size that pruning will leave, for checking what comes after it."""
        self.require_reachable(config, units)
        if self.meter is not None:
            return config
        even = [np.arange(n) / n if is_open else None for n, is_open in zip(widths(config), prunable(config, units))]
        counts = allocate(config, even, self.cost(config), self.limit, np.inf)
        return compact_config(config, **with_widths(config, counts))

    def require_reachable(self, config: CompactConfig, units: Collection[str], stock: bool = False) -> None:
        least = self.least(config, units, stock) if self.is_exact else 0.0
        if least > self.limit:
            sparsity = math.floor(1e4 * (1 - least / self.reference)) / 1e4
            raise UserError(
                f"The budget of {self.words(self.limit)} cannot be reached by pruning {', '.join(units)}. "
                f"The smallest reachable model has {self.words(least)}"
                + (f" (sparsity {sparsity})." if self.unit == "parameters" else ".")
            )

    def spend(self, config: CompactConfig, choose: Callable[[Cost, float, float], np.ndarray]) -> np.ndarray:
        """Widths (groups,) from `choose(cost, limit, tolerance)`. A latency table's error is corrected by timing."""
        cost = self.cost(config)
        return self.spend_on_shapes(lambda limit, tolerance: Allocation(config, choose(cost, limit, tolerance), cost))[
            1
        ]

    def spend_on_shapes(self, choose: Callable[[float, float], Allocation]) -> Allocation:
        """Spend the budget as `spend` does, where `choose(limit, tolerance)` also decides on the config."""
        if self.meter is None or not self.is_exact:
            return choose(self.limit, TOLERANCE * self.reference)
        tried = []
        limit = self.limit
        for _ in range(SPEED_ATTEMPTS):
            config, counts, cost = choose(limit, TOLERANCE * limit)
            if self.meter.timing.device.type != "cpu":
                counts = aligned(config, counts)
            ratio = self.meter.time_shape(config, counts) / self.limit
            tried.append((abs(math.log(ratio)), Allocation(config, counts, cost)))
            if abs(ratio - 1) <= SPEED_TOLERANCE:
                break
            limit = cost(counts) / ratio
        return min(tried, key=lambda attempt: attempt[0])[1]


def _total(make_cost: Callable[[CompactConfig], Cost], config: PreTrainedConfig) -> float:
    config = compact_config(config)
    return make_cost(config)(widths(config))
