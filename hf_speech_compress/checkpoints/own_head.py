"""A model with a head or a `forward` of its own: its outputs guide the work, and its encoder is swapped."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Mapping

import torch
from torch import Tensor, nn
from transformers import PreTrainedModel

from ..modeling.compact_backbone import EncoderStates
from ..modeling.compact_front_end import frame_geometry
from ..modeling.configuration_compact import CompactConfig
from .families import compact_config, is_plain_class, skeleton, to_compact
from .task_head import Head, OutputKind, StoredStates, label_kind, replaying

NO_OUTPUTS = ("loss", "hidden_states", "attentions", "extract_features")
MAIN_OUTPUTS = ("embeddings", "logits")


def with_encoder(model: nn.Module, old: PreTrainedModel, new: PreTrainedModel) -> nn.Module:
    """A copy of `model`, in fp32, that has `new` wherever it had `old`. A subclass of an encoder stays one."""
    replaced: dict[int, object] = {id(old): new}
    if getattr(old, "adapter", None) is not None:
        new.adapter = to_compact(old).adapter
    if not is_plain_class(type(old)):
        added = [*old.named_children(), *old.named_parameters(recurse=False), *vars(old).items()]
        stock_parts = {"feature_extractor", "feature_projection", "encoder", "masked_spec_embed", "adapter"}
        for name, value in added:
            if name not in stock_parts and not hasattr(new, name):
                setattr(new, name, copy.deepcopy(value, replaced))
        for name, buffer in old.named_buffers(recurse=False):
            new.register_buffer(name, buffer.clone())
        new.__class__ = type(type(old).__name__, (type(old), type(new)), {"__module__": type(old).__module__})
    return copy.deepcopy(model, replaced).float().eval()


def call(model: nn.Module, audio: Tensor, mask: Tensor | None = None) -> dict[str, Tensor]:
    """The float outputs for (batch, samples), by name. A mask is given where `forward` takes one."""
    takes = inspect.signature(model.forward).parameters.get("attention_mask")
    if takes is not None and takes.default is inspect.Parameter.empty and mask is None:
        mask = torch.ones_like(audio, dtype=torch.long)
    found = model(audio) if takes is None or mask is None else model(audio, attention_mask=mask)
    if isinstance(found, Tensor):
        found = {"logits": found}
    elif not isinstance(found, Mapping):
        names = getattr(found, "_fields", [f"output_{position}" for position in range(len(found))])
        found = dict(zip(names, found))
    tensors = {name: value for name, value in found.items() if isinstance(value, Tensor) and name not in NO_OUTPUTS}
    return {name: value for name, value in tensors.items() if value.is_floating_point() and value.dim()}


class OwnHead(Head):
    """It stays as it is: its weights do not train, and no checkpoint's class holds it.

    Args:
        model: The user's, which is not changed.
        encoder: The module inside it, or itself.
        example: What it gave for one clip.
    """

    def __init__(self, model: nn.Module, encoder: PreTrainedModel, example: Mapping[str, Tensor]) -> None:
        sizes = {name: value.shape[-1] if value.dim() > 1 else 1 for name, value in example.items()}
        self._main = next((name for name in MAIN_OUTPUTS if name in sizes), min(sizes, key=sizes.__getitem__))
        config = compact_config(encoder.config, add_adapter=False)
        size = sizes[self._main]
        is_framewise = example[self._main].dim() == 3
        task, kind = _most_like(config, self._main, is_framewise, size)
        super().__init__(task, config, kind, is_framewise, size)
        self.takes_mask = "attention_mask" in inspect.signature(model.forward).parameters
        self._names = list(example)
        self.stored = StoredStates()
        self._user = [model, encoder]
        self.model = with_encoder(model, encoder, replaying(skeleton(config), self.stored))
        self.requires_grad_(False).cpu().eval()

    def __deepcopy__(self, memo: dict[int, object]) -> OwnHead:
        memo[id(self._user)] = self._user
        twin = memo[id(self)] = object.__new__(type(self))
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin

    @property
    def output_names(self) -> list[str]:
        return self._names

    @property
    def main_output(self) -> str:
        return self._main

    def weights(self) -> dict[str, Tensor]:
        return dict(self.model.state_dict())

    def fitted_to(self, config: CompactConfig) -> OwnHead:
        return copy.deepcopy(self)

    def outputs(self, states: EncoderStates) -> tuple[Tensor, ...]:
        """Its `forward` gets silence of the right length, and the mask that the states were made with."""
        window, hop = frame_geometry(self.config)
        silence = states.last.new_zeros(states.last.shape[0], window + hop * (states.last.shape[1] - 1))
        mask = None
        if states.frames is not None:
            ends = window + hop * (states.frames[:, None] - 1)
            mask = (torch.arange(silence.shape[1], device=silence.device) < ends).long()
        self.stored.states = states
        try:
            found = call(self.model, silence, mask)
        finally:
            self.stored.states = None
        return tuple(found[name] for name in self._names)

    def attach(self, encoder: PreTrainedModel) -> PreTrainedModel:
        model, old = self._user
        return with_encoder(model, old, to_compact(encoder, copy=False)).to(encoder.device)


def _most_like(config: CompactConfig, name: str, is_framewise: bool, size: int) -> tuple[str, OutputKind]:
    """Outputs that the config does not describe are taken for values, whose every change counts."""
    if is_framewise and size == getattr(config, "vocab_size", None):
        return "ForCTC", "one label"
    if name == "embeddings" and not is_framewise:
        return "ForXVector", "embedding"
    kind = label_kind(config) if size == getattr(config, "num_labels", None) else "values"
    return "ForAudioFrameClassification" if is_framewise else "ForSequenceClassification", kind
