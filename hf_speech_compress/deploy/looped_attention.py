"""Attention as a loop over blocks of queries, so that an export's memory is linear in the clip's length."""

from __future__ import annotations

import onnx
import onnx.inliner
import onnx.parser
import torch
from torch import Tensor

from ..modeling.compact_attention import Attention, WavLMAttention
from .rewriting import nodes_of

DOMAIN = "hf_speech_compress"
RUNTIME_DOMAIN = "com.microsoft"
# Attention maps up to this size are computed in one go. The fused kernel works in blocks, but not in all builds.
WHOLE_MAPS = 1 << 23
FUSED_MAPS = 1 << 26
BLOCK_VALUES = 1 << 21
MIN_BLOCK = 32
MAX_BLOCK = 128

# A traced graph cannot hold a loop, so it holds calls to the functions below, which are inlined when it is saved.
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
    """ONNX text of a loop over blocks of queries. The text `scores` turns `products` into `scores`, for `rows`."""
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
_HEADER = f'<domain: "{DOMAIN}", opset_import: ["" : 20, "{RUNTIME_DOMAIN}" : 1]>'
_OFFSET_ATTENTION = f"""{_HEADER} OffsetAttention (query, keys, value, gate, table, mask) => (context) {{
    {_SIZES}
    {_loop(_BIASED_SCORES, "context")}
}}"""
_BY_HEAD = """
    split = Constant <value_ints: ints = @split> ()
    scaled = Mul (all_queries, scale)
    split_queries = Reshape (scaled, split)
    split_keys = Reshape (all_keys, split)
    split_values = Reshape (all_values, split)
    query = Transpose <perm = [0, 2, 1, 3]> (split_queries)
    keys = Transpose <perm = [0, 2, 3, 1]> (split_keys)
    value = Transpose <perm = [0, 2, 1, 3]> (split_values)
"""
_MERGED = """
    by_frame = Transpose <perm = [0, 2, 1, 3]> (by_head)
    merged_shape = Shape (all_queries)
    merged = Reshape (by_frame, merged_shape)
"""
_IN_ONE_GO = f"""
    {_BY_HEAD}
    products = MatMul (query, keys)
    weights = Softmax <axis = -1> (products)
    by_head = MatMul (weights, value)
    {_MERGED}
"""
_FUSED = f"merged = {RUNTIME_DOMAIN}.MultiHeadAttention <num_heads: int = @heads> (all_queries, all_keys, all_values)"


def _masked_attention(quick: str, most_values: int) -> str:
    """ONNX text of attention on (batch, frames, heads * size).

    The text `quick` serves a batch without padding whose attention maps hold up to `most_values`.
    """
    return f"""{_HEADER} MaskedAttention <heads, split> (all_queries, all_keys, all_values, scale, mask) => (context) {{
        count = Constant <value_int: int = @heads> ()
        rows_shape = Shape <end = 2> (all_queries)
        length = Shape <start = 1, end = 2> (all_queries)
        maps_shape = Concat <axis = 0> (rows_shape, length)
        values_a_head = ReduceProd <keepdims = 0> (maps_shape)
        values = Mul (values_a_head, count)
        limit = Constant <value_int = {most_values}> ()
        is_small = Less (values, limit)
        lowest = ReduceMin <keepdims = 0> (mask)
        unmasked = Constant <value = float {{0.0}}> ()
        is_whole = Equal (lowest, unmasked)
        is_quick = And (is_small, is_whole)
        context = If (is_quick) <then_branch = whole () => (float[?, ?, ?] merged) {{
            {quick}
        }}, else_branch = looped () => (float[?, ?, ?] merged) {{
            {_BY_HEAD}
            {_SIZES}
            {_loop("scores = Add (products, mask)", "by_head")}
            {_MERGED}
        }}>
    }}"""


def _call(function: str, *inputs: Tensor, mask: Tensor | None, **attributes: int | list[int]) -> Tensor:
    query = inputs[0]
    added = torch.tensor([0.0]) if mask is None else torch.where(mask, 0.0, -1e30)
    return torch.onnx.ops.symbolic(
        f"{DOMAIN}::{function}", (*inputs, added), dict(attributes), dtype=query.dtype, shape=query.shape, version=1
    )


class LoopedAttention(Attention):
    def _attend(
        self, query: Tensor, key: Tensor, value: Tensor, mask: Tensor | None, explicit: bool
    ) -> tuple[Tensor, Tensor | None]:
        if explicit or not torch.onnx.is_in_onnx_export():
            return super()._attend(query, key, value, mask, explicit)
        shape = self.num_heads, self.head_dim
        merged = (each.transpose(1, 2).flatten(2) for each in (query, key, value))
        scale = query.new_full((1,), self.scaling)  # as a tensor, which the fp16 converter follows
        context = _call("MaskedAttention", *merged, scale, mask=mask, heads=shape[0], split=[0, 0, *shape])
        return context.unflatten(-1, shape).transpose(1, 2), None


class LoopedWavLMAttention(WavLMAttention):
    def attend_by_offset(
        self, query: Tensor, key: Tensor, value: Tensor, gate: Tensor, table: Tensor, mask: Tensor | None
    ) -> Tensor:
        if not torch.onnx.is_in_onnx_export():
            return super().attend_by_offset(query, key, value, gate, table, mask)
        return _call("OffsetAttention", query * self.scaling, key.transpose(2, 3), value, gate, table, mask=mask)


def with_attention_loops(traced: onnx.ModelProto, fused: bool = False) -> onnx.ModelProto:
    """The calls are inlined. With `fused` it takes ONNX Runtime's own kernel, which other runtimes may lack."""
    if not any(node.domain == DOMAIN for node in traced.graph.node):
        return traced
    masked = _masked_attention(_FUSED, FUSED_MAPS) if fused else _masked_attention(_IN_ONE_GO, WHOLE_MAPS)
    traced.functions.extend(map(onnx.parser.parse_function, (_OFFSET_ATTENTION, masked)))
    model = onnx.inliner.inline_local_functions(traced)
    del traced.functions[:], model.functions[:]
    used = {node.domain for node in nodes_of(model.graph)}
    opsets = {**{each.domain: each.version for each in model.opset_import}, RUNTIME_DOMAIN: 1}
    del model.opset_import[:]
    model.opset_import.extend(onnx.helper.make_opsetid(name, opsets[name]) for name in sorted(used))
    return model
