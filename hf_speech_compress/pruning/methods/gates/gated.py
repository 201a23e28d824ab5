"""Compact models with learnable gates. Only the open units are computed."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from transformers import PreTrainedConfig, PreTrainedModel

from ....checkpoints.families import assemble, compact_class, compact_config, family_of
from ....checkpoints.task_head import with_head_of
from ....devices import device_of
from ....modeling.compact_backbone import CompactBackbone, EncoderStates
from ....modeling.compact_calls import Caller
from ....modeling.configuration_compact import FAMILIES
from ...finalize import slice_weights
from ...groups import KINDS
from ...plan import PruningPlan
from .hard_concrete import Gates


class _NormOverKept(nn.LayerNorm):
    """A LayerNorm over however many channels it is given, as the sliced model will compute it."""

    def forward(self, input: Tensor) -> Tensor:
        return F.layer_norm(input, input.shape[-1:], self.weight, self.bias, self.eps)


class Gated(CompactBackbone):
    """Mixed in ahead of a compact model. Train mode samples the gates; eval mode uses them without noise.

    Args:
        gated_units: Some of "conv", "heads", "ffn", "attention_sublayers" and "ffn_sublayers".
    """

    def __init__(self, config: PreTrainedConfig, gated_units: Sequence[str] | None = None) -> None:
        units = list(getattr(config, "gated_units", KINDS) if gated_units is None else gated_units)
        super().__init__(compact_config(config, gated_units=units))
        self.gates = Gates(self.config, units)
        self.gated_units = units
        for module in (*self.feature_extractor.modules(), *self.feature_projection.modules()):
            if type(module) is nn.LayerNorm:
                module.__class__ = _NormOverKept

    def _init_weights(self, module: nn.Module) -> None:
        super()._init_weights(module)
        if isinstance(module, Gates):
            module.reset_parameters()

    def current_plan(self) -> PruningPlan:
        return self.gates.sampled_plan() if self.training else self.gates.settled_plan()

    def encode(self, *args: Any, plan: PruningPlan | None = None, **kwargs: Any) -> EncoderStates:
        """Run `CompactBackbone.encode` on the weights that `plan` leaves. Default: the gates' own plan."""
        return super().encode(*args, call=self._caller(plan or self.current_plan()), **kwargs)

    def _caller(self, plan: PruningPlan) -> Caller:
        whole: dict[str, Tensor] = {**dict(self.named_parameters()), **dict(self.named_buffers())}
        weights = dict(whole)
        slice_weights(weights, self.config, plan)
        sliced = {name: value for name, value in weights.items() if value is not whole[name]}
        prefixes: dict[nn.Module, str] = {self.feature_extractor: "feature_extractor."}
        prefixes[self.feature_projection] = "feature_projection."
        for position, (layer, heads) in enumerate(zip(self.encoder.layers, plan.heads)):
            prefixes[layer] = f"encoder.layers.{position}."
            if heads is not None:
                indices = layer.attention.head_indices.to(heads.index.device, non_blocking=True)
                sliced[f"{prefixes[layer]}attention.head_indices"] = indices.index_select(0, heads.index)

        def call(part: nn.Module, *args: object, **kwargs: object) -> object:
            prefix = prefixes[part]
            module_weights = {
                name.removeprefix(prefix): value for name, value in sliced.items() if name.startswith(prefix)
            }
            return torch.func.functional_call(part, module_weights, args, kwargs, tie_weights=False)

        return call


def _gated_class(family: str) -> type[Gated]:
    members = {"__module__": __name__, "__doc__": f"`Compact{family}Model` with Hard Concrete gates."}
    return type(f"Gated{family}Model", (Gated, compact_class(family)), members)


GATED_CLASSES = {family: _gated_class(family) for family in FAMILIES.values()}
globals().update({each.__name__: each for each in GATED_CLASSES.values()})


def add_gates(model: PreTrainedModel, gated_units: Sequence[str] = KINDS) -> PreTrainedModel:
    """A gated copy of a stock or compact model. If that has a task head, the gates are in its `base_model`."""
    config = compact_config(model.config, gated_units=list(gated_units))
    log_alpha = Gates(config, gated_units).log_alpha.to(device_of(model))
    weights = {**model.base_model.state_dict(), "gates.log_alpha": log_alpha}
    return with_head_of(model, assemble(GATED_CLASSES[family_of(config)], config, weights))
