"""A task head apart from its encoder, so that pruners and objectives only ever see encoders."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Literal

import torch
from torch import Tensor, nn
from transformers import PreTrainedModel
from transformers.modeling_outputs import Wav2Vec2BaseModelOutput

from ..modeling.compact_backbone import EncoderStates
from ..modeling.configuration_compact import CompactConfig
from .families import assemble, compact_class, compact_config, family_of, stock_class

OutputKind = Literal["one label", "several labels", "values", "embedding"]


class _Replay(nn.Module):
    """Stands in for the backbone, and returns states that were already computed."""

    output: Wav2Vec2BaseModelOutput | None = None

    def forward(self, *args: object, **kwargs: object) -> Wav2Vec2BaseModelOutput | None:
        return self.output


class TaskHead(nn.Module):
    """Runs the stock head's own code on an encoder's states.

    Attributes:
        task: The suffix of the class name, such as "ForCTC".
        fresh: Names of the tensors that `weights` had no fitting value for, and that are random.
    """

    def __init__(self, config: CompactConfig, task: str, weights: Mapping[str, Tensor]) -> None:
        super().__init__()
        self.task = task
        # A one-unit backbone keeps this cheap; the head reads only the depth and the width.
        layers = config.num_hidden_layers
        hollow = compact_config(config, kept_heads=[[]] * layers, intermediate_sizes=[0] * layers, intermediate_size=1)
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            self.model: PreTrainedModel = compact_class(family_of(config), task)(hollow)
        setattr(self.model, self.model.base_model_prefix, _Replay())
        own = self.model.state_dict()
        fitting = {name: value for name, value in weights.items() if name in own and own[name].shape == value.shape}
        self.fresh = sorted(set(own) - set(fitting))
        if "layer_weights" in self.fresh:
            fitting["layer_weights"] = torch.full_like(own["layer_weights"], 1 / (layers + 1))
        self.model.load_state_dict(fitting, strict=False)
        self.eval()

    def weights(self) -> dict[str, Tensor]:
        return dict(self.model.state_dict())

    def fitted_to(self, config: CompactConfig) -> TaskHead:
        """A copy for an encoder of this config. Tensors whose shape changes start anew."""
        return TaskHead(config, self.task, self.weights())

    @property
    def is_framewise(self) -> bool:
        return self.task in ("ForCTC", "ForAudioFrameClassification")

    @property
    def size(self) -> int:
        """Of its outputs' last axis."""
        field = {"ForCTC": "vocab_size", "ForXVector": "xvector_output_dim"}.get(self.task, "num_labels")
        return int(getattr(self.model.config, field))

    @property
    def output_kind(self) -> OutputKind:
        """How its outputs are read."""
        config = self.model.config
        if self.task == "ForXVector":
            return "embedding"
        if self.task == "ForCTC":
            return "one label"
        if config.num_labels == 1 or getattr(config, "problem_type", None) == "regression":
            return "values"
        return "several labels" if config.problem_type == "multi_label_classification" else "one label"

    def input(self, states: EncoderStates) -> Tensor:
        """(batch, frames, hidden): what the head's first map reads."""
        if not hasattr(self.model, "layer_weights"):
            return states.last
        return (torch.stack(states.hidden_states, -1) * self.model.layer_weights.softmax(0)).sum(-1)

    def forward(self, states: EncoderStates) -> Tensor:
        """Logits (batch, frames, labels) or (batch, labels); for an x-vector head, embeddings (batch, size)."""
        replay = getattr(self.model, self.model.base_model_prefix)
        last, hidden = states.last, states.hidden_states
        if self.task == "ForXVector":
            config = self.model.config
            context = sum((k - 1) * d for k, d in zip(config.tdnn_kernel, config.tdnn_dilation))
            repeats = -(-(context + 2) // last.shape[1])  # the TDNN and its pooled deviation need this many frames
            if repeats > 1:
                last, hidden = last.repeat(1, repeats, 1), tuple(state.repeat(1, repeats, 1) for state in hidden)
        replay.output = Wav2Vec2BaseModelOutput(last_hidden_state=last, extract_features=last, hidden_states=hidden)
        try:
            outputs = self.model(last, return_dict=True)
        finally:
            replay.output = None
        result: Tensor = outputs.embeddings if self.task == "ForXVector" else outputs.logits
        return result

    def attach(self, encoder: PreTrainedModel) -> PreTrainedModel:
        """The whole task model, sharing weights with the head and `encoder` (stock or compact)."""
        family = family_of(encoder.config)
        stock = type(encoder) is stock_class(family)
        model_class = (stock_class if stock else compact_class)(family, self.task)
        prefixed = {f"{model_class.base_model_prefix}.{name}": value for name, value in encoder.state_dict().items()}
        return assemble(model_class, encoder.config, {**prefixed, **self.weights()}, copy=False)
