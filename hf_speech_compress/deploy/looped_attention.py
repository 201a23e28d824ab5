"""Attention as a loop over blocks of queries, so that an export's memory is linear in the clip's length."""

from __future__ import annotations

import onnx
import onnx.inliner
import onnx.parser
import torch
from torch import Tensor

from ..modeling.compact_attention import Attention, WavLMAttention

DOMAIN = "hf_speech_compress"
WHOLE_MAPS = 1 << 23  # values: maps up to this size are computed in one go
BLOCK_VALUES, MIN_BLOCK, MAX_BLOCK = 1 << 21, 32, 128

# A traced graph cannot hold a loop, so it holds calls to the functions below, which are then inlined.
# Their axes have no names: layers differ in heads, and a runtime takes equal names for equal sizes.
_SIZES = """
    zero = Constant <value_int = 0> ()
    one = Constant <value_int = 1> ()
    two = Constant <value_int = 2> ()
    shape = Shape (query)
    frames = Gather (shape, two)
    leading = Shape <end = 3> (query)
    values_a_row = ReduceProd <keepdims = 0> (leading)
"""


def _loop(scores: str, result: str) -> str:
    """`scores` computes `scores` from `products`, for the queries at `rows`."""
    return f"""
    room = Constant <value_int = {BLOCK_VALUES}> ()
    least = Constant <value_int = {MIN_BLOCK}> ()
    largest = Constant <value_int = {MAX_BLOCK}> ()
    fitting = Div (room, values_a_row)
    enough = Max (fitting, least)
    most = Min (enough, largest)
    last = Sub (frames, one)
    whole_blocks = Div (last, most)
    blocks = Add (whole_blocks, one)
    short_size = Div (last, blocks)
    size = Add (short_size, one)
    positions = Range (zero, frames, one)
    first_rows = Range (zero, size, one)
    always = Constant <value = bool {{1}}> ()
    parts = Loop (blocks, always) <body = block (int64 number, bool going) => (bool goes, float[?, ?, ?, ?] part) {{
        goes = Identity (going)
        start = Mul (number, size)
        padded_rows = Add (first_rows, start)
        rows = Min (padded_rows, last)
        queries = Gather <axis = 2> (query, rows)
        products = MatMul (queries, keys)
        {scores}
        weights = Softmax <axis = -1> (scores)
        part = MatMul (weights, value)
    }}>
    ordered = Transpose <perm = [1, 2, 0, 3, 4]> (parts)
    joined_start = Constant <value_ints = [0, 0, -1]> ()
    head_size = Shape <start = 3> (query)
    joined_shape = Concat <axis = 0> (joined_start, head_size)
    joined = Reshape (ordered, joined_shape)
    {result} = Gather <axis = 2> (joined, positions)
    """


_BIASED_SCORES = """
    column = Constant <value_ints = [1]> ()
    offsets = Add (positions, last)
    gates = Gather <axis = 2> (gate, rows)
    row_column = Unsqueeze (rows, column)
    index = Sub (offsets, row_column)
    bias = Gather <axis = 1> (table, index)
    gated = Mul (gates, bias)
    biased = Add (products, gated)
    scores = Add (biased, mask)
"""
_HEADER = f'<domain: "{DOMAIN}", opset_import: ["" : 20]>'
_FUNCTIONS = (
    f"""{_HEADER} OffsetAttention (query, keys, value, gate, table, mask) => (context) {{
        {_SIZES}
        {_loop(_BIASED_SCORES, "context")}
    }}""",
    f"""{_HEADER} MaskedAttention (query, keys, value, mask) => (context) {{
        {_SIZES}
        values = Mul (values_a_row, frames)
        limit = Constant <value_int = {WHOLE_MAPS}> ()
        is_small = Less (values, limit)
        context = If (is_small) <then_branch = whole () => (float[?, ?, ?, ?] in_one_go) {{
            all_products = MatMul (query, keys)
            all_scores = Add (all_products, mask)
            all_weights = Softmax <axis = -1> (all_scores)
            in_one_go = MatMul (all_weights, value)
        }}, else_branch = looped () => (float[?, ?, ?, ?] in_blocks) {{
            {_loop("scores = Add (products, mask)", "in_blocks")}
        }}>
    }}""",
)


def _call(function: str, query: Tensor, key: Tensor, *others: Tensor, mask: Tensor | None) -> Tensor:
    added = query.new_zeros(1) if mask is None else torch.where(mask, 0.0, -1e30)
    inputs = (query * query.shape[-1] ** -0.5, key.transpose(2, 3), *others, added)
    return torch.onnx.ops.symbolic(f"{DOMAIN}::{function}", inputs, dtype=query.dtype, shape=query.shape, version=1)


class LoopedAttention(Attention):
    def _attend(
        self, query: Tensor, key: Tensor, value: Tensor, mask: Tensor | None, explicit: bool
    ) -> tuple[Tensor, Tensor | None]:
        if explicit or not torch.onnx.is_in_onnx_export():
            return super()._attend(query, key, value, mask, explicit)
        return _call("MaskedAttention", query, key, value, mask=mask), None


class LoopedWavLMAttention(WavLMAttention):
    def attend_by_offset(
        self, query: Tensor, key: Tensor, value: Tensor, gate: Tensor, table: Tensor, mask: Tensor | None
    ) -> Tensor:
        if not torch.onnx.is_in_onnx_export():
            return super().attend_by_offset(query, key, value, gate, table, mask)
        return _call("OffsetAttention", query, key, value, gate, table, mask=mask)


def with_attention_loops(model: onnx.ModelProto) -> onnx.ModelProto:
    if any(node.domain == DOMAIN for node in model.graph.node):
        model.functions.extend(map(onnx.parser.parse_function, _FUNCTIONS))
        model = onnx.inliner.inline_local_functions(model)
    standard = [opset for opset in model.opset_import if opset.domain != DOMAIN]
    del model.opset_import[:]
    model.opset_import.extend(standard)
    return model
