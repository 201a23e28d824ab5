"""The conv front end as a loop over short pieces of audio.

A piece's activations stay in the CPU's cache, memory does not grow with the clip, and int8 scales follow its loudness.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import onnx
import torch
from onnx import TensorProto, helper
from torch import Tensor, nn
from torch.nn import functional as F

from ..modeling.compact_front_end import ConvFrontEnd, ConvLayer, valid_mean
from .looped_attention import DOMAIN
from .operators import Conv, Matmul, frames_of, windows_of

PIECE_FRAMES = 25  # half a second


class FirstConv(nn.Module):
    """The first conv layer as a matmul. A group norm is folded into it, as in the model, but in fp32.

    The windows first go to a cosine basis. A high-pass filter's variance is then a sum of small terms, and no longer
    a small difference of large ones.
    """

    basis: Tensor
    filters: Tensor

    def __init__(self, layer: ConvLayer) -> None:
        super().__init__()
        self.layer = layer
        taps = torch.arange(layer.kernel, dtype=torch.float64)
        basis = F.normalize(torch.cos(math.pi / layer.kernel * (taps[:, None] + 0.5) * taps), dim=0)
        self.register_buffer("basis", basis.float())
        self.register_buffer("filters", (basis.t() @ layer.conv.weight.detach()[:, 0].t().double()).float())

    def folded(self, audio: Tensor, lengths: Tensor | None) -> Tensor | None:
        """(batch, samples) -> (batch, kernel + 1, channels), whose last row is the bias. None without a group norm."""
        layer = self.layer
        norm = self.layer.layer_norm
        if norm is None or not layer.norms_clips:
            return None
        windows = frames_of(audio, layer.kernel, layer.stride) @ self.basis
        valid = layer.valid_frames(lengths, windows.shape[1], torch.float32)
        mean = valid_mean(windows, valid)
        centred = windows - mean if valid is None else (windows - mean) * valid * valid.mean(1, keepdim=True).rsqrt()
        covariance = centred.transpose(1, 2) @ centred / windows.shape[1]
        variance = (covariance @ self.filters * self.filters).sum(1, keepdim=True).clamp(min=0)
        weight = self.filters * (norm.weight * torch.rsqrt(variance + norm.eps))
        return torch.cat([weight, norm.bias - mean @ weight], 1)

    def forward(self, audio: Tensor, folded: Tensor | None) -> Tensor:
        """(batch, samples) -> (batch, frames, channels), before the activation."""
        layer = self.layer
        windows = frames_of(audio, self.layer.kernel, self.layer.stride)
        if folded is not None:
            return F.pad(windows @ self.basis, (0, 1), value=1.0) @ folded
        sums = F.linear(windows, layer.conv.weight[:, 0], layer.conv.bias)
        return sums if layer.layer_norm is None else layer.layer_norm(sums)


class LoopedConvFrontEnd(nn.Module):
    """A conv front end that an export runs on half a second of audio at a time.

    Args:
        native_convs: Conv nodes. Otherwise each layer is a gather and a MatMul, which ONNX Runtime runs faster.
    """

    def __init__(self, original: ConvFrontEnd, native_convs: bool) -> None:
        super().__init__()
        first, *self.upper = original.conv_layers
        self.first = FirstConv(first)
        self.activation = first.activation
        self.scale = original.scale
        self.window = original.window
        self.hop = original.hop
        self.channels = original.conv_layers[-1].out_conv_dim
        self.native_convs = native_convs and first.norms_clips  # a layer norm between them needs channels last
        self.norms = nn.ModuleList(layer.layer_norm or nn.Identity() for layer in self.upper)
        self.convs = nn.ModuleList(
            Conv(layer.conv)
            if self.native_convs
            else Matmul(layer.conv.weight.transpose(1, 2).flatten(1).t(), layer.conv.bias)
            for layer in self.upper
        )

    def _piece(self, audio: Tensor, folded: Tensor | None) -> Tensor:
        """(batch, a piece's samples) -> (batch, its frames, channels)."""
        hidden = self.activation(self.first(audio, folded))
        if self.native_convs:
            hidden = hidden.transpose(1, 2).unsqueeze(2)
        for layer, conv, norm in zip(self.upper, self.convs, self.norms):
            inputs = hidden if self.native_convs else windows_of(hidden, layer.kernel, layer.stride)
            hidden = self.activation(norm(conv(inputs)))
        return hidden.squeeze(2).transpose(1, 2) if self.native_convs else hidden

    def forward(self, audio: Tensor, lengths: Tensor | None = None) -> Tensor:
        """(batch, samples) -> (batch, channels, frames)."""
        folded = self.first.folded(audio, lengths)
        step = PIECE_FRAMES * self.hop
        pieces = frames_of(F.pad(audio, (0, step - self.hop)), step - self.hop + self.window, step)
        if torch.onnx.is_in_onnx_export():
            hidden = _in_loop(lambda piece: self._piece(piece, folded), pieces).transpose(0, 1)
        else:
            piece_weights = None if folded is None else folded.repeat_interleave(pieces.shape[1], 0)
            hidden = self._piece(pieces.flatten(0, 1), piece_weights)
        frames = torch.arange((audio.shape[1] - self.window) // self.hop + 1)
        hidden = hidden.reshape(audio.shape[0], -1, self.channels).index_select(1, frames).transpose(1, 2)
        return hidden if self.scale is None else hidden * self.scale[:, None]


def _in_loop(body: Callable[[Tensor], Tensor], pieces: Tensor) -> Tensor:
    """(batch, pieces, n) -> (pieces, batch, ...). `body` is traced once, between two marks."""
    batch, count, samples = pieces.shape
    piece = torch.onnx.ops.symbolic(
        f"{DOMAIN}::LoopStart", [pieces], dtype=pieces.dtype, shape=(batch, samples), version=1
    )
    result = body(piece)
    shape = (count, *result.shape)
    return torch.onnx.ops.symbolic(f"{DOMAIN}::LoopEnd", [result], dtype=pieces.dtype, shape=shape, version=1)


def close_front_end_loop(graph: onnx.GraphProto) -> None:
    """Move the nodes between the two marks into a Loop."""
    start = next((node for node in graph.node if node.op_type == "LoopStart"), None)
    if start is None:
        return
    inside = set(start.output)
    outside = list[onnx.NodeProto]()
    body = [
        helper.make_node("Identity", ["pieces.going"], ["pieces.goes"]),
        helper.make_node("Gather", [start.input[0], "pieces.number"], start.output, axis=1),
    ]
    for node in graph.node:
        if node.op_type == "LoopEnd":
            outside += _loop_nodes(body, start.input[0], node.input[0], node.output[0])
        elif inside.intersection(node.input):
            body.append(node)
            inside.update(node.output)
        elif node.op_type != "LoopStart":
            outside.append(node)
    del graph.node[:]
    graph.node.extend(outside)


def _loop_nodes(body: list[onnx.NodeProto], pieces: str, result: str, target: str) -> list[onnx.NodeProto]:
    value = helper.make_tensor_value_info
    inputs = [value("pieces.number", TensorProto.INT64, []), value("pieces.going", TensorProto.BOOL, [])]
    outputs = [value("pieces.goes", TensorProto.BOOL, []), value(result, TensorProto.FLOAT, [None] * 3)]
    always = helper.make_tensor("always", TensorProto.BOOL, [], [True])
    return [
        helper.make_node("Constant", [], ["pieces.axis"], value_int=1),
        helper.make_node("Constant", [], ["pieces.always"], value=always),
        helper.make_node("Shape", [pieces], ["pieces.shape"]),
        helper.make_node("Gather", ["pieces.shape", "pieces.axis"], ["pieces.count"]),
        helper.make_node(
            "Loop", ["pieces.count", "pieces.always"], [target], body=helper.make_graph(body, "piece", inputs, outputs)
        ),
    ]
