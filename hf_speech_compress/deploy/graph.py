"""A model as an ONNX graph with dynamic batch and length."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import onnx
import onnx_ir
import torch
from torch import Tensor, nn
from transformers import PreTrainedModel

from ..checkpoints.families import count_parameters, to_compact
from ..checkpoints.speech_model import SpeechModel
from ..checkpoints.task_head import TaskHead
from ..modeling.compact_attention import Attention, WavLMAttention
from ..modeling.compact_backbone import EncoderStates
from ..modeling.compact_calls import call_directly
from ..modeling.compact_front_end import ConvFrontEnd
from ..modeling.compact_log_mel import MelEnergies
from ..modeling.compact_position import PositionalConv
from ..modeling.configuration_compact import SAMPLING_RATE
from .looped_attention import LoopedAttention, LoopedWavLMAttention
from .looped_front_end import LoopedConvFrontEnd, close_front_end_loop
from .merging import ChangeGate, MergedLayers
from .operators import AdditiveAttention, Matmul, MelByMatmul
from .positions import PortablePositions

OPSET = 20
MAX_PARAMETERS_IN_ONE_FILE = 500_000_000  # a protobuf holds 2 GB


def output_names(model: SpeechModel) -> list[str]:
    if model.head is None:
        return ["last_hidden_state"]
    return model.head.output_names


def _pooled_outputs(head: PreTrainedModel, states: EncoderStates, frames: Tensor) -> tuple[Tensor, ...]:
    """The stock pooling heads, without their loops over the batch. `frames` is (batch, 1), each clip's length."""
    hidden = states.last
    if head.config.use_weighted_layer_sum:
        hidden = (torch.stack(states.hidden_states, -1) * head.layer_weights.softmax(0)).sum(-1)
    hidden = head.projector(hidden)
    for layer in getattr(head, "tdnn", ()):
        hidden = layer(hidden)
        frames = frames - (layer.kernel_size - 1) * layer.dilation
    valid = (torch.arange(hidden.shape[1]) < frames.clamp(min=1)).unsqueeze(-1).float()
    mean = (hidden * valid).sum(1) / valid.sum(1)
    if not hasattr(head, "tdnn"):
        return (head.classifier(mean),)
    variance = ((hidden - mean[:, None]).square() * valid).sum(1) / (valid.sum(1) - 1).clamp(min=1)
    embeddings = head.feature_extractor(torch.cat([mean, variance.sqrt()], -1))
    return head.classifier(embeddings), embeddings


class Traceable(nn.Module):
    """The tensors that the graph returns, from (batch, samples) and an optional mask of that shape."""

    def __init__(
        self, model: SpeechModel, layers: Sequence[int], native_convs: bool, gate: ChangeGate | None = None
    ) -> None:
        super().__init__()
        self.gate = gate
        self.backbone = to_compact(model.encoder, copy=False)
        self.head = model.head
        self.layers = layers
        self.output_names = [*output_names(model), *(f"hidden_state_{layer}" for layer in layers)]
        for name, module in list(self.backbone.named_modules()):
            if isinstance(module, WavLMAttention):
                module.__class__ = LoopedWavLMAttention
            elif type(module) is Attention:
                module.__class__ = AdditiveAttention if native_convs else LoopedAttention
            elif isinstance(module, nn.Linear):
                self.backbone.set_submodule(name, Matmul(module.weight.t(), module.bias))
            elif isinstance(module, MelEnergies):
                self.backbone.set_submodule(name, MelByMatmul(module))
            elif isinstance(module, PositionalConv):
                self.backbone.set_submodule(name, PortablePositions(module))
            elif isinstance(module, ConvFrontEnd):
                self.backbone.set_submodule(name, LoopedConvFrontEnd(module, native_convs))
        self.eval()

    def forward(self, input_values: Tensor, attention_mask: Tensor | None = None) -> tuple[Tensor, ...]:
        call = call_directly if self.gate is None else MergedLayers(self.gate, self.backbone.config.num_hidden_layers)
        states = self.backbone.encode(input_values, attention_mask, call=call)
        # A copy, since the last hidden state may already be an output, and each output needs its own name.
        extra = [states.hidden_states[layer].clone() for layer in self.layers]
        return (*self._outputs(states, input_values, attention_mask), *extra)

    def _outputs(
        self, states: EncoderStates, input_values: Tensor, attention_mask: Tensor | None
    ) -> tuple[Tensor, ...]:
        if self.head is None:
            return (states.last,)
        if self.head.is_framewise or not isinstance(self.head, TaskHead):
            return self.head.outputs(states)
        samples = (torch.ones_like(input_values).long() if attention_mask is None else attention_mask).sum(-1, True)
        frames = (samples - self.backbone.window).clamp(min=0) // self.backbone.hop + 1
        return _pooled_outputs(self.head.model, states, frames)


@contextmanager
def _quiet_exporter() -> Iterator[None]:
    """The exporter warns about its own internals."""
    before = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(before)


def weights_folder(model: nn.Module, scratch: Path) -> Path | None:
    """The folder for the weights of a model that is too large for one protobuf; None for any other."""
    return scratch / "weights" if count_parameters(model) > MAX_PARAMETERS_IN_ONE_FILE else None


def traced(module: Traceable, masked: bool, weights: Path | None = None) -> onnx.ModelProto:
    """Trace the module to ONNX. With a `weights` folder, the tensors are stored there and not in the graph."""
    audio = torch.zeros(2, 2 * SAMPLING_RATE)
    inputs = {"input_values": audio, **({"attention_mask": torch.ones_like(audio, dtype=torch.long)} if masked else {})}
    axes = {0: torch.export.Dim.DYNAMIC, 1: torch.export.Dim.DYNAMIC}
    with _quiet_exporter(), torch.no_grad():
        program = torch.onnx.export(
            module,
            tuple(inputs.values()),
            input_names=list(inputs),
            output_names=module.output_names,
            dynamic_shapes=[axes] * len(inputs),
            opset_version=OPSET,
            dynamo=True,
            verbose=False,
        )
    assert program is not None
    if weights is not None:
        weights.mkdir(exist_ok=True)
        onnx_ir.external_data.unload_from_model(program.model, weights, "traced.data", size_threshold_bytes=1024)
    graph = program.model_proto
    for node in graph.graph.node:
        del node.metadata_props[:]  # stack traces, which hold local paths
    close_front_end_loop(graph.graph)
    del graph.graph.value_info[:]
    for value in (*graph.graph.input, *graph.graph.output):
        shape = value.type.tensor_type.shape.dim
        for axis, name in zip(shape, ("batch", "samples" if value.name in inputs else "frames")):
            if not axis.HasField("dim_value"):
                axis.dim_param = name
    return graph
