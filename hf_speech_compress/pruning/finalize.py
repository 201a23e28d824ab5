"""Apply a plan: the one place where weights are sliced."""

from __future__ import annotations

import torch
from torch import Tensor
from transformers import PreTrainedModel

from ..checkpoints.families import assemble, compact_class, compact_config, family_of, is_compact, to_compact
from ..checkpoints.task_head import with_head_of
from ..modeling.configuration_compact import CompactConfig, head_size_of
from .groups import kinds, widths
from .plan import PruningPlan, Units, scale_bias, take_columns, take_rows

Weights = dict[str, Tensor]


@torch.no_grad()
def finalize(model: PreTrainedModel, plan: PruningPlan | None = None) -> PreTrainedModel:
    """A new, physically smaller compact model that computes what `model` computes under `plan`.

    Without a plan, a gated model's own eval-mode gates are used. A task head stays.
    """
    if model.base_model is not model:
        return with_head_of(model, finalize(model.base_model, plan))
    model = model if is_compact(model.config) else to_compact(model, copy=False)
    if plan is None:
        if not hasattr(model, "gates"):
            raise ValueError("finalize needs a plan, or a gated model.")
        plan = model.gates.settled_plan()
    config = model.config
    _check(config, plan)
    weights = {name: value for name, value in model.state_dict().items() if not name.startswith("gates.")}
    slice_weights(weights, config, plan)
    conv_dim = list(config.conv_dim)
    kept_heads = list(config.kept_heads)
    sizes = list(config.intermediate_sizes)
    for position, units in enumerate(plan.conv):
        if units is not None:
            conv_dim[position] = len(units.index)
    for layer, (heads, ffn) in enumerate(zip(plan.heads, plan.ffn)):
        if heads is not None and kept_heads[layer]:
            kept_heads[layer] = [kept_heads[layer][position] for position in heads.index.tolist()]
            if not kept_heads[layer]:
                _keep_only_bias(weights, f"encoder.layers.{layer}.attention.", "out_proj", config.stream_width)
        if ffn is not None and sizes[layer]:
            sizes[layer] = len(ffn.index)
            if not sizes[layer]:
                _keep_only_bias(weights, f"encoder.layers.{layer}.feed_forward.", "output_dense", config.stream_width)
    sliced = compact_config(config, conv_dim=conv_dim, kept_heads=kept_heads, intermediate_sizes=sizes)
    vars(sliced).pop("gated_units", None)
    return assemble(compact_class(family_of(config)), sliced, weights)


def slice_weights(weights: Weights, config: CompactConfig, plan: PruningPlan) -> None:
    """Put in `weights`, in place of each tensor that the plan touches, its kept part. Gradients flow through."""
    for position, units in enumerate(plan.conv):
        if units is not None:
            _slice_conv(weights, position, position == len(plan.conv) - 1, units)
    for layer, (heads, ffn) in enumerate(zip(plan.heads, plan.ffn)):
        if heads is not None and config.kept_heads[layer]:
            _slice_attention(weights, f"encoder.layers.{layer}.attention.", heads, head_size_of(config, layer))
        if ffn is not None and config.intermediate_sizes[layer]:
            prefix = f"encoder.layers.{layer}.feed_forward."
            _slice_sublayer(weights, prefix, ["intermediate_dense"], "output_dense", ffn)


def _check(config: CompactConfig, plan: PruningPlan) -> None:
    expected = (len(config.conv_dim), config.num_hidden_layers, config.num_hidden_layers)
    if tuple(map(len, plan)) != expected:
        raise ValueError(f"The plan's conv, heads and ffn lists: expected {expected}, found {tuple(map(len, plan))}.")
    for units, width, kind in zip([*plan.conv, *plan.heads, *plan.ffn], widths(config), kinds(config)):
        if units is None:
            continue
        index = units.index.tolist()
        if index != sorted(set(index)) or any(not 0 <= i < width for i in index) or len(units.scale) != len(index):
            raise ValueError(f"A {kind} entry of the plan: expected ascending indices below {width}, a scale each.")
        if kind == "conv" and (not index or config.front_end != "conv"):
            raise ValueError("A conv layer must keep at least one channel, and log-mel bins cannot be pruned.")


def _slice_rows(weights: Weights, module: str, units: Units) -> None:
    for name in (f"{module}.weight", f"{module}.bias"):
        if name in weights:
            weights[name] = take_rows(weights[name], units)


def _slice_conv(weights: Weights, position: int, is_last: bool, units: Units) -> None:
    prefix = "feature_extractor.conv_layers"
    _slice_rows(weights, f"{prefix}.{position}.conv", units)
    _slice_rows(weights, f"{prefix}.{position}.layer_norm", units)
    if is_last and "feature_extractor.scale" in weights:
        weights["feature_extractor.scale"] = take_rows(weights["feature_extractor.scale"], units)
    if is_last:
        _slice_rows(weights, "feature_projection.layer_norm", units)
    reader = "feature_projection.projection.weight" if is_last else f"{prefix}.{position + 1}.conv.weight"
    weights[reader] = take_columns(weights[reader], units)


def _slice_attention(weights: Weights, prefix: str, heads: Units, head_dim: int) -> None:
    constant = f"{prefix}gru_rel_pos_const"
    if constant in weights:
        weights[constant] = weights[constant].index_select(1, heads.index)
    _slice_rows(weights, f"{prefix}gate_proj", heads.widen(2))
    _slice_sublayer(weights, prefix, ["q_proj", "k_proj", "v_proj"], "out_proj", heads.widen(head_dim))


def _slice_sublayer(weights: Weights, prefix: str, inputs: list[str], output: str, units: Units) -> None:
    for module in inputs:
        _slice_rows(weights, prefix + module, units)
    weights[f"{prefix}{output}.weight"] = take_columns(weights[f"{prefix}{output}.weight"], units)
    for name in (f"{prefix}{output}.bias", f"{prefix}write_proj.bias"):
        if name in weights:
            weights[name] = scale_bias(weights[name], units)


def _keep_only_bias(weights: Weights, prefix: str, output: str, width: int) -> None:
    bias = weights[f"{prefix}{output}.bias"]
    if f"{prefix}write_proj.weight" in weights:
        written = weights[f"{prefix}write_proj.weight"] @ bias + weights[f"{prefix}write_proj.bias"]
        bias = torch.cat([bias[: width - len(written)], written])  # the shortcut's channels come first
    for name in list(weights):
        if name.startswith(prefix) and "rel_attn_embed" not in name:
            del weights[name]
    weights[f"{prefix}bias"] = bias
