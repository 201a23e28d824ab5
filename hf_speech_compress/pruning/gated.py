"""Compact models with learnable gates. Only the open units are computed."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from torch import nn

from ..checkpoints.families import Model, assemble, compact_config, family_of
from ..devices import device_of
from ..modeling.compact_plan import PruningPlan
from ..modeling.modeling_compact import CompactHubertModel, CompactWav2Vec2Model, CompactWavLMModel
from .gates import Gates
from .groups import KINDS


class Gated:
    """Mixed in ahead of a compact model. Train mode samples the gates; eval mode uses them without noise.

    Args:
        gated_units: Some of "conv", "heads", "ffn", "attention_sublayers" and "ffn_sublayers".
    """

    training: bool

    def __init__(self, config: Any, gated_units: Sequence[str] | None = None) -> None:
        units = list(getattr(config, "gated_units", KINDS) if gated_units is None else gated_units)
        config = compact_config(config, gated_units=units)
        super().__init__(config)  # type: ignore[call-arg]
        self.gates = Gates(config, units)

    def _init_weights(self, module: nn.Module) -> None:
        super()._init_weights(module)  # type: ignore[misc]
        if isinstance(module, Gates):
            module.reset_parameters()

    def current_plan(self) -> PruningPlan:
        return self.gates.sampled_plan() if self.training else self.gates.settled_plan()


class GatedHubertModel(Gated, CompactHubertModel):
    """`CompactHubertModel` with Hard Concrete gates."""


class GatedWavLMModel(Gated, CompactWavLMModel):
    """`CompactWavLMModel` with Hard Concrete gates."""


class GatedWav2Vec2Model(Gated, CompactWav2Vec2Model):
    """`CompactWav2Vec2Model` with Hard Concrete gates."""


def add_gates(model: Model, gated_units: Sequence[str] = KINDS) -> Model:
    """A gated copy of a stock or compact encoder."""
    classes = {"Hubert": GatedHubertModel, "WavLM": GatedWavLMModel, "Wav2Vec2": GatedWav2Vec2Model}
    config = compact_config(model.config, gated_units=list(gated_units))
    log_alpha = Gates(config, gated_units).log_alpha.to(device_of(model))
    return assemble(classes[family_of(config)], config, {**model.state_dict(), "gates.log_alpha": log_alpha})
