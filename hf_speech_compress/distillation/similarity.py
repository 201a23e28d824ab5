"""Linear CKA (Kornblith et al., 2019) between layers, from streamed frames."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor


class StreamedCKA:
    """Keeps one cross-covariance for each pair of layers, so memory does not grow with the audio."""

    def __init__(self, pairs: Sequence[tuple[int, int]]) -> None:
        self.pairs = list(pairs)
        diagonal = [(layer, layer) for pair in self.pairs for layer in pair]
        self._products: dict[tuple[int, int], Tensor] = dict.fromkeys([*self.pairs, *diagonal], torch.zeros(()))
        self._origins: list[Tensor] = []
        self._sums: list[Tensor] = []
        self._count = 0

    @torch.no_grad()
    def add(self, states: Sequence[Tensor]) -> None:
        """One (..., width) tensor a layer, all over the same frames."""
        rows = [state.flatten(0, -2).float() for state in states]
        if not self._origins:
            self._origins = [layer.mean(0) for layer in rows]
            self._sums = [torch.zeros(())] * len(rows)
        rows = [layer - origin for layer, origin in zip(rows, self._origins)]
        self._sums = [total + layer.sum(0) for total, layer in zip(self._sums, rows)]
        self._count += len(rows[0])
        for a, b in self._products:
            self._products[a, b] = self._products[a, b] + rows[a].t() @ rows[b]

    def compute(self) -> list[float]:
        """CKA for each pair."""
        hsic = {
            (a, b): float(
                (product - torch.outer(self._sums[a], self._sums[b]) / self._count).cpu().double().square().sum()
            )
            for (a, b), product in self._products.items()
        }
        return [hsic[a, b] / max((hsic[a, a] * hsic[b, b]) ** 0.5, 1e-30) for a, b in self.pairs]
