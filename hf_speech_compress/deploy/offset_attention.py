"""WavLM's attention as a loop over blocks of queries, so that an export's memory is linear in the clip's length."""

from __future__ import annotations

import onnx
import onnx.inliner
import onnx.parser
import torch
from torch import Tensor

from ..modeling.compact_attention import WavLMAttention

DOMAIN = "hf_speech_compress"
# A traced graph cannot hold a loop, so it holds a call to this function, which is then inlined.
FUNCTION = """
<domain: "hf_speech_compress", opset_import: ["" : 20]>
OffsetAttention (query, keys, value, gate, table, mask) => (context) {
    zero = Constant <value_int = 0> ()
    one = Constant <value_int = 1> ()
    two = Constant <value_int = 2> ()
    most = Constant <value_int = 128> ()
    column = Constant <value_ints = [1]> ()
    shape = Shape (query)
    frames = Gather (shape, two)
    last = Sub (frames, one)
    whole_blocks = Div (last, most)
    blocks = Add (whole_blocks, one)
    short_size = Div (last, blocks)
    size = Add (short_size, one)
    positions = Range (zero, frames, one)
    offsets = Add (positions, last)
    first_rows = Range (zero, size, one)
    always = Constant <value = bool {1}> ()
    parts = Loop (blocks, always) <body = block (int64 number, bool going) => (bool goes, float[b, h, q, d] part) {
        goes = Identity (going)
        start = Mul (number, size)
        padded_rows = Add (first_rows, start)
        rows = Min (padded_rows, last)
        queries = Gather <axis = 2> (query, rows)
        gates = Gather <axis = 2> (gate, rows)
        row_column = Unsqueeze (rows, column)
        index = Sub (offsets, row_column)
        bias = Gather <axis = 1> (table, index)
        gated = Mul (gates, bias)
        products = MatMul (queries, keys)
        biased = Add (products, gated)
        scores = Add (biased, mask)
        weights = Softmax <axis = -1> (scores)
        part = MatMul (weights, value)
    }>
    ordered = Transpose <perm = [1, 2, 0, 3, 4]> (parts)
    joined_start = Constant <value_ints = [0, 0, -1]> ()
    head_size = Shape <start = 3> (query)
    joined_shape = Concat <axis = 0> (joined_start, head_size)
    joined = Reshape (ordered, joined_shape)
    context = Gather <axis = 2> (joined, positions)
}
"""


class LoopedWavLMAttention(WavLMAttention):
    def attend_by_offset(
        self, query: Tensor, key: Tensor, value: Tensor, gate: Tensor, table: Tensor, mask: Tensor | None
    ) -> Tensor:
        if not torch.onnx.is_in_onnx_export():
            return super().attend_by_offset(query, key, value, gate, table, mask)
        added = query.new_zeros(1) if mask is None else torch.where(mask, 0.0, -1e30)
        inputs = (query * self.scaling, key.transpose(2, 3), value, gate, table, added)
        return torch.onnx.ops.symbolic(
            f"{DOMAIN}::OffsetAttention", inputs, dtype=query.dtype, shape=query.shape, version=1
        )


def with_loops(model: onnx.ModelProto) -> onnx.ModelProto:
    if not any(node.domain == DOMAIN for node in model.graph.node):
        return model
    model.functions.append(onnx.parser.parse_function(FUNCTION))
    model = onnx.inliner.inline_local_functions(model)
    standard = [opset for opset in model.opset_import if opset.domain != DOMAIN]
    del model.opset_import[:]
    model.opset_import.extend(standard)
    return model
