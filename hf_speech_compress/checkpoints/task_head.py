"""A task head apart from its encoder, so that pruners and objectives only ever see encoders."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Literal

import torch
from torch import Tensor, nn
from transformers import PreTrainedConfig, PreTrainedModel

from ..modeling.compact_backbone import CompactBackbone, EncoderStates
from ..modeling.configuration_compact import CompactConfig
from ..modeling.modeling_compact import tdnn_context
from ..options import require
from .families import TASKS, assemble, compact_class, compact_config, empty, family_of, has_stock_class, stock_class

OutputKind = Literal["one label", "several labels", "values", "embedding"]
ADAPTER_ONLY = "Model"  # the task of a bare encoder's down-sampling adapter


class StoredStates:
    """Takes the place of a backbone's `encode`."""

    states: EncoderStates | None = None

    def __call__(self, *args: object, **kwargs: object) -> EncoderStates | None:
        return self.states


def replaying(backbone: CompactBackbone, stored: StoredStates) -> CompactBackbone:
    """`backbone`, changed so that it holds no encoder and returns the stored states."""
    del backbone.feature_extractor, backbone.feature_projection, backbone.encoder
    if hasattr(backbone, "masked_spec_embed"):
        del backbone.masked_spec_embed
    backbone.prediction_heads = nn.ModuleList()
    vars(backbone)["encode"] = stored
    return backbone


class Head(nn.Module):
    """What lies between an encoder's states and the outputs that the user reads.

    Attributes:
        task: The suffix of the stock class's name, such as "ForCTC"; for another head, of the one most like it.
        config: It has the labels' names, and CTC's blank.
        size: Of the outputs' last axis.
        fresh: Names of the tensors that had no fitting value, and that are random.
        is_saved: Whether a checkpoint's own class holds it.
        takes_mask: Whether the whole model can be told of padding.
    """

    is_saved = False
    takes_mask = True

    def __init__(self, task: str, config: PreTrainedConfig, kind: OutputKind, is_framewise: bool, size: int) -> None:
        super().__init__()
        self.task = task
        self.config = config
        self.is_framewise = is_framewise
        self.size = size
        self.output_kind: OutputKind = kind
        self.fresh: list[str] = []

    @property
    def output_names(self) -> list[str]:
        """Of `outputs`."""
        raise NotImplementedError

    @property
    def main_output(self) -> str:
        """The one that counts."""
        return "embeddings" if self.output_kind == "embedding" else self.output_names[0]

    def outputs(self, states: EncoderStates) -> tuple[Tensor, ...]:
        """All that the whole model returns for its user."""
        raise NotImplementedError

    def forward(self, states: EncoderStates) -> Tensor:
        """The main output: (batch, frames, size) or (batch, size)."""
        found = self.outputs(states)[self.output_names.index(self.main_output)]
        return found if found.dim() > 1 else found[:, None]

    def weights(self) -> dict[str, Tensor]:
        raise NotImplementedError

    def fitted_to(self, config: CompactConfig) -> Head:
        """A copy for an encoder of this config. Tensors whose shape changes start anew."""
        raise NotImplementedError

    def attach(self, encoder: PreTrainedModel) -> PreTrainedModel:
        """The whole model about `encoder` (stock or compact), whose weights it shares."""
        raise NotImplementedError


def label_kind(config: PreTrainedConfig) -> OutputKind:
    """How a classifier's logits are read."""
    problem = getattr(config, "problem_type", None)
    if config.num_labels == 1 or problem == "regression":
        return "values"
    return "several labels" if problem == "multi_label_classification" else "one label"


class TaskHead(Head):
    """Runs the stock head's own code, with any down-sampling adapter, on an encoder's states."""

    is_saved = True

    def __init__(self, config: CompactConfig, task: str, weights: Mapping[str, Tensor]) -> None:
        self.has_adapter = any("adapter.layers." in name for name in weights)
        # A one-unit backbone keeps this cheap; the head reads only the depth and the width.
        layers = config.num_hidden_layers
        hollow = {"kept_heads": [[]] * layers, "intermediate_sizes": [0] * layers, "intermediate_size": 1}
        config = compact_config(config, **hollow, add_adapter=self.has_adapter)
        kinds: dict[str, tuple[OutputKind, str]] = {
            "ForCTC": ("one label", "vocab_size"),
            "ForXVector": ("embedding", "xvector_output_dim"),
            ADAPTER_ONLY: ("values", "output_hidden_size"),
        }
        kind, size = kinds.get(task, (label_kind(config), "num_labels"))
        is_framewise = task not in ("ForSequenceClassification", "ForXVector")
        super().__init__(task, config, kind, is_framewise, int(getattr(config, size)))
        self.stored = StoredStates()
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            self.model: PreTrainedModel = compact_class(family_of(config), task)(config)
        backbone = self.model.base_model
        assert isinstance(backbone, CompactBackbone)
        replaying(backbone, self.stored)
        expected = self.model.state_dict()
        fitting = {
            name: value for name, value in weights.items() if name in expected and expected[name].shape == value.shape
        }
        self.fresh = sorted(set(expected) - set(fitting))
        if "layer_weights" in self.fresh:
            fitting["layer_weights"] = torch.full_like(expected["layer_weights"], 1 / (layers + 1))
        self.model.load_state_dict(fitting, strict=False)
        self.eval()

    @property
    def output_names(self) -> list[str]:
        return {"ForXVector": ["logits", "embeddings"], ADAPTER_ONLY: ["last_hidden_state"]}.get(self.task, ["logits"])

    def weights(self) -> dict[str, Tensor]:
        return dict(self.model.state_dict())

    def fitted_to(self, config: CompactConfig) -> TaskHead:
        return TaskHead(config, self.task, self.weights()).to(next(self.parameters()).device)

    def input(self, states: EncoderStates) -> Tensor:
        """(batch, frames, hidden): what the head's first layer reads."""
        if not hasattr(self.model, "layer_weights"):
            return states.last
        return (torch.stack(states.hidden_states, -1) * self.model.layer_weights.softmax(0)).sum(-1)

    def outputs(self, states: EncoderStates) -> tuple[Tensor, ...]:
        last = states.last
        hidden = states.hidden_states
        if self.task == "ForXVector" and (repeats := -(-(tdnn_context(self.config) + 2) // last.shape[1])) > 1:
            last = last.repeat(1, repeats, 1)
            hidden = tuple(state.repeat(1, repeats, 1) for state in hidden)
        self.stored.states = states._replace(last=last, hidden_states=hidden)
        try:
            found = self.model(last, return_dict=True)
        finally:
            self.stored.states = None
        return tuple(found[name] for name in self.output_names)

    def attach(self, encoder: PreTrainedModel) -> PreTrainedModel:
        family = family_of(encoder.config)
        config = copy.deepcopy(encoder.config)
        is_stock = type(encoder) is stock_class(family) and has_stock_class(family, self.task)
        if not is_stock:
            config = compact_config(config, add_adapter=self.has_adapter)
        elif self.has_adapter:
            config.add_adapter = True
        model_class = (stock_class if is_stock else compact_class)(family, self.task)
        prefix = "" if self.task == ADAPTER_ONLY else f"{model_class.base_model_prefix}."
        weights = {prefix + name: value for name, value in encoder.state_dict().items()}
        return assemble(model_class, config, {**weights, **self.weights()}, copy=False)


def head_of(model: PreTrainedModel) -> TaskHead | None:
    """The head of a stock or compact task model. The two share its weights, so training one trains the other."""
    task = next((task for task in TASKS if type(model).__name__.endswith(task)), None)
    if task is None:
        return None
    prefix = f"{model.base_model_prefix}."
    head_weights = {
        name: value for name, value in model.state_dict(keep_vars=True).items() if not name.startswith(prefix)
    }
    require(not getattr(model.config, "add_adapter", False), "A model with a down-sampling adapter needs `compress`.")
    head = TaskHead(compact_config(model.config), task, head_weights)
    head.model.load_state_dict(head_weights, strict=False, assign=True)
    return head


def with_head_of(model: PreTrainedModel, encoder: CompactBackbone) -> PreTrainedModel:
    """`encoder`, inside a copy of `model`'s task head if that has one."""
    if (head := head_of(model)) is None:
        return encoder
    whole = empty(compact_class(family_of(encoder.config), head.task), encoder.config)
    setattr(whole, whole.base_model_prefix, encoder)
    whole.load_state_dict({name: value.clone() for name, value in head.weights().items()}, strict=False, assign=True)
    return whole.eval()
