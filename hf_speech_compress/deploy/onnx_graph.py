"""A model as an ONNX graph with dynamic batch and length, in the form that ONNX Runtime runs fastest."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import onnx
import torch
from onnx import TensorProto, helper
from torch import Tensor, nn
from torch.nn import functional as F

from ..checkpoints.families import to_compact
from ..checkpoints.speech_model import SAMPLING_RATE, SpeechModel
from ..modeling.compact_backbone import EncoderStates
from ..modeling.compact_front_end import ConvLayer
from ..modeling.compact_position import PositionalConv

OPSET = 20


class _ConvAsMatmul(nn.Module):
    """A conv layer above the first as one gather and one MatMul, which is faster than Conv and can be quantised."""

    def __init__(self, layer: ConvLayer) -> None:
        super().__init__()
        self.kernel, self.stride, self.bias = layer.kernel, layer.stride, layer.conv.bias
        self.matrix = nn.Parameter(layer.conv.weight.detach().transpose(1, 2).flatten(1).t().contiguous())
        self.layer_norm, self.activation = layer.layer_norm or nn.Identity(), layer.activation

    def forward(self, inputs: Tensor) -> Tensor:
        """(batch, in, frames) -> (batch, out, fewer frames)."""
        inputs = inputs.transpose(1, 2)
        starts = torch.arange((inputs.shape[1] - self.kernel) // self.stride + 1) * self.stride
        outputs = inputs.index_select(1, (starts[:, None] + torch.arange(self.kernel)).flatten())
        outputs = outputs.reshape(inputs.shape[0], -1, len(self.matrix)) @ self.matrix
        result: Tensor = self.activation(self.layer_norm(outputs if self.bias is None else outputs + self.bias))
        return result.transpose(1, 2)


class _PositionAsConv2d(nn.Module):
    """The positional convolution with its weight norm applied. ONNX Runtime has blocked kernels for 2-D only."""

    def __init__(self, original: PositionalConv) -> None:
        super().__init__()
        self.weight, self.bias = nn.Parameter(original.conv.weight.detach().unsqueeze(2).clone()), original.conv.bias
        self.kernel, self.groups = original.kernel, original.groups
        self.batch_norm, self.activation = original.batch_norm, original.activation

    def forward(self, hidden: Tensor, valid: Tensor | None = None) -> Tensor:
        """(batch, frames, hidden) -> the same shape."""
        channels = hidden.transpose(1, 2)
        if self.batch_norm is not None:
            channels = self.batch_norm(channels) * (1 if valid is None else valid[:, None])
        outputs = F.conv2d(channels.unsqueeze(2), self.weight, self.bias, 1, (0, self.kernel // 2), 1, self.groups)
        result: Tensor = self.activation(outputs[:, :, 0, : hidden.shape[1]].transpose(1, 2))
        return result


def output_names(model: SpeechModel) -> list[str]:
    if model.head is None:
        return ["last_hidden_state"]
    return ["logits", "embeddings"] if model.head.task == "ForXVector" else ["logits"]


def _pooled_outputs(head: Any, states: EncoderStates, frames: Tensor) -> tuple[Tensor, ...]:
    """The stock pooling heads, without their loops over the batch. `frames` is (batch, 1), each clip's length."""
    hidden = states.last
    if head.config.use_weighted_layer_sum:
        hidden = (torch.stack(states.hidden_states, -1) * head.layer_weights.softmax(0)).sum(-1)
    hidden = head.projector(hidden)
    for layer in getattr(head, "tdnn", ()):
        hidden, frames = layer(hidden), frames - (layer.kernel_size - 1)
    valid = (torch.arange(hidden.shape[1]) < frames).unsqueeze(-1).float()
    mean = (hidden * valid).sum(1) / valid.sum(1)
    if not hasattr(head, "tdnn"):
        return (head.classifier(mean),)
    variance = ((hidden - mean[:, None]).square() * valid).sum(1) / (valid.sum(1) - 1)
    embeddings = head.feature_extractor(torch.cat([mean, variance.sqrt()], -1))
    return head.classifier(embeddings), embeddings


class _Traceable(nn.Module):
    """The tensors that the graph returns, from (batch, samples) and an optional mask of that shape."""

    def __init__(self, model: SpeechModel) -> None:
        super().__init__()
        self.backbone, self.head = to_compact(model.encoder, copy=False), model.head
        layers: Any = getattr(self.backbone.feature_extractor, "conv_layers", [])
        for position in range(1, len(layers)):
            layers[position] = _ConvAsMatmul(layers[position])
        self.backbone.encoder.pos_conv_embed = _PositionAsConv2d(self.backbone.encoder.pos_conv_embed)
        self.eval()

    def forward(self, input_values: Tensor, attention_mask: Tensor | None = None) -> tuple[Tensor, ...]:
        states = self.backbone.encode(input_values, attention_mask)
        if self.head is None or self.head.is_framewise:
            return (states.last if self.head is None else self.head(states),)
        samples = (torch.ones_like(input_values).long() if attention_mask is None else attention_mask).sum(-1, True)
        frames = (samples - self.backbone.window).clamp(min=0) // self.backbone.hop + 1
        return _pooled_outputs(self.head.model, states, frames)


@contextmanager
def quiet_exporter() -> Iterator[None]:
    """The exporter and the quantiser warn about their own internals."""
    before = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(before)


def write_graph(model: SpeechModel, path: Path, masked: bool) -> None:
    module, audio = _Traceable(model), torch.zeros(2, 2 * SAMPLING_RATE)
    inputs = {"input_values": audio, **({"attention_mask": torch.ones_like(audio, dtype=torch.long)} if masked else {})}
    axes = {0: torch.export.Dim.DYNAMIC, 1: torch.export.Dim.DYNAMIC}
    with quiet_exporter(), torch.no_grad():
        program = torch.onnx.export(
            module,
            tuple(inputs.values()),
            input_names=list(inputs),
            output_names=output_names(model),
            dynamic_shapes=[axes] * len(inputs),
            opset_version=OPSET,
            verbose=False,
        )
    assert program is not None
    graph = program.model_proto
    for node in graph.graph.node:
        del node.metadata_props[:]  # stack traces, which hold local paths
    del graph.graph.value_info[:]
    for value in (*graph.graph.input, *graph.graph.output):
        shape = value.type.tensor_type.shape.dim
        for axis, name in zip(shape, ("batch", "samples" if value.name in inputs else "frames")):
            if not axis.HasField("dim_value"):
                axis.dim_param = name
    onnx.save(graph, path)


def make_mask_optional(path: Path) -> None:
    """Give `attention_mask` ONNX's optional type. Left out, it is all ones."""
    model = onnx.load(path)
    graph, filled = model.graph, "attention_mask_or_ones"
    mask = next(value for value in graph.input if value.name == "attention_mask")
    for node in graph.node:
        node.input[:] = [filled if name == mask.name else name for name in node.input]
    mask.type.CopyFrom(
        helper.make_optional_type_proto(helper.make_tensor_type_proto(TensorProto.INT64, ["batch", "samples"]))
    )

    def branch(*nodes: Any) -> Any:
        output = helper.make_tensor_value_info(nodes[-1].output[0], TensorProto.INT64, ["batch", "samples"])
        return helper.make_graph(nodes, nodes[-1].output[0], [], [output])

    one = helper.make_tensor("one", TensorProto.INT64, [1], [1])
    given = branch(helper.make_node("OptionalGetElement", [mask.name], ["given_mask"]))
    ones = branch(
        helper.make_node("Shape", ["input_values"], ["mask_shape"]),
        helper.make_node("ConstantOfShape", ["mask_shape"], ["mask_of_ones"], value=one),
    )
    graph.node.insert(0, helper.make_node("If", ["has_mask"], [filled], then_branch=given, else_branch=ones))
    graph.node.insert(0, helper.make_node("OptionalHasElement", [mask.name], ["has_mask"]))
    onnx.save(model, path)
