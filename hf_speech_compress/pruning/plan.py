"""Which units a model computes, and the weights that follow from that choice."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor


class Units(NamedTuple):
    """The kept units of one conv layer, attention sublayer or FFN.

    Attributes:
        index: (kept,) ascending positions among the units that the module has now.
        scale: (kept,) factor on each unit's output, folded into the weights that read it.
        bias_scale: () factor on the sublayer's output bias, for a gate on the whole sublayer.
    """

    index: Tensor  # type: ignore[assignment]
    scale: Tensor
    bias_scale: Tensor | None = None

    def widen(self, size: int) -> Units:
        """The same choice in columns, for units (heads) that own `size` columns each."""
        columns = self.index[:, None] * size + torch.arange(size, device=self.index.device)
        return Units(columns.flatten(), self.scale[:, None].expand(-1, size).flatten(), self.bias_scale)


class PruningPlan(NamedTuple):
    """Kept units for each conv layer, attention sublayer and FFN. `None` keeps a module whole."""

    conv: list[Units | None]
    heads: list[Units | None]
    ffn: list[Units | None]


def take_rows(tensor: Tensor, units: Units | None) -> Tensor:
    """(units, ...) -> (kept, ...)."""
    return tensor if units is None else tensor.index_select(0, units.index)


def take_columns(weight: Tensor, units: Units | None) -> Tensor:
    """(out, units, ...) -> (out, kept, ...), with the units' scales folded in."""
    if units is None:
        return weight
    scale = units.scale.to(weight.dtype).view(-1, *[1] * (weight.dim() - 2))
    return weight.index_select(1, units.index) * scale


def scale_bias(bias: Tensor, units: Units | None) -> Tensor:
    return bias if units is None or units.bias_scale is None else bias * units.bias_scale.to(bias.dtype)
