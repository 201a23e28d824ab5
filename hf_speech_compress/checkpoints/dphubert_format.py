"""Read the `{"config": ..., "state_dict": ...}` files of DPHuBERT, DPWavLM and DiariZen's pruned WavLM."""

from __future__ import annotations

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..errors import UserError
from ..options import require
from .families import assemble, compact_class
from .repository import MAX_LAYERS, read_tensors
from .speech_model import SpeechModel
from .wavlm_format import convert_wavlm

RENAMES = {
    "encoder.feature_projection.": "feature_projection.",
    "encoder.transformer.": "encoder.",
    "conv.weight_g": "conv.parametrizations.weight.original0",
    "conv.weight_v": "conv.parametrizations.weight.original1",
    "feature_extractor.dummy_weight": "feature_extractor.scale",
}
DROPOUTS = {
    "feat_proj_dropout": "encoder_projection_dropout",
    "attention_dropout": "encoder_attention_dropout",
    "activation_dropout": "encoder_ff_interm_dropout",
    "hidden_dropout": "encoder_dropout",
    "layerdrop": "encoder_layer_drop",
}


def _unpack(path: Path, content: object) -> tuple[Mapping[str, Any], dict[str, Tensor]]:
    if not isinstance(content, Mapping) or not all(
        isinstance(content.get(key), Mapping) for key in ("config", "state_dict")
    ):
        raise UserError(
            f"{path} is in no known format: it needs DPHuBERT's entries `config` and `state_dict`, "
            "or WavLM's `cfg` and `model`."
        )
    require(
        not any("hard_concrete" in str(name) for name in content["state_dict"]),
        f"{path} still has its gates. Prune it with the code that trained it, and import the result.",
    )
    return content["config"], dict(content["state_dict"])


def _config(theirs: Mapping[str, Any], scaled: bool) -> Any:
    width = theirs["encoder_embed_dim"]
    layers = theirs["encoder_num_layers"]
    require(1 <= layers <= MAX_LAYERS, f"encoder_num_layers: expected 1 to {MAX_LAYERS}, found {layers}.")
    wavlm = "encoder_remaining_heads" in theirs
    extra = {}
    if wavlm:
        heads = theirs["encoder_total_num_heads"][0]
        kept = theirs["encoder_remaining_heads"]
        extra = {"num_buckets": theirs["encoder_num_buckets"], "max_bucket_distance": theirs["encoder_max_distance"]}
    else:
        heads = width // theirs["encoder_head_dim"]
        kept = [range(min(count, heads + 1)) for count in theirs["encoder_num_heads"]]
    channels, kernels, strides = zip(*theirs["extractor_conv_layer_config"])
    sizes = [
        int(size) * bool(used)
        for size, used in zip(theirs["encoder_ff_interm_features"], theirs["encoder_use_feed_forward"])
    ]
    return compact_class("WavLM" if wavlm else "Hubert").config_class(
        hidden_size=width,
        num_hidden_layers=layers,
        num_attention_heads=heads,
        intermediate_size=max([4 * width, *sizes]),
        intermediate_sizes=sizes,
        kept_heads=[
            list(map(int, heads)) if used else [] for heads, used in zip(kept, theirs["encoder_use_attention"])
        ],
        conv_dim=list(channels),
        conv_kernel=list(kernels),
        conv_stride=list(strides),
        conv_bias=theirs["extractor_conv_bias"],
        feat_extract_norm={"group_norm": "group", "layer_norm": "layer"}[theirs["extractor_mode"]],
        do_stable_layer_norm=theirs["encoder_layer_norm_first"],
        num_conv_pos_embeddings=theirs["encoder_pos_conv_kernel"],
        num_conv_pos_embedding_groups=theirs["encoder_pos_conv_groups"],
        front_end_scale=scaled,
        **{ours: float(theirs[name]) for ours, name in DROPOUTS.items() if name in theirs},
        **extra,
    )


def _convert(theirs: Mapping[str, Any], stored: dict[str, Tensor]) -> SpeechModel:
    pattern = "|".join(map(re.escape, RENAMES))
    weights = {re.sub(pattern, lambda found: RENAMES[found[0]], name): value.float() for name, value in stored.items()}
    notes = [f"Not kept: {name}." for name in weights if name.startswith("aux.")]
    weights = {name: value for name, value in weights.items() if not name.startswith("aux.")}
    # The scale acts after the last activation and before a LayerNorm, so no weight can absorb it.
    if (weights.get("feature_extractor.scale", torch.ones(())) == 1).all():
        weights.pop("feature_extractor.scale", None)
    config = _config(theirs, "feature_extractor.scale" in weights)
    weights["masked_spec_embed"] = torch.zeros(config.hidden_size)
    for layer, (heads, size) in enumerate(zip(config.kept_heads, config.intermediate_sizes)):
        prefix = f"encoder.layers.{layer}."
        for sublayer in ["attention"] * (not heads) + ["feed_forward"] * (not size):
            # There, a removed sublayer adds nothing.
            weights[f"{prefix}{sublayer}.bias"] = torch.zeros(config.hidden_size)
        if (constant := f"{prefix}attention.gru_rel_pos_const") in weights:
            weights[constant] = weights[constant][:, heads]
    wavlm = "encoder_remaining_heads" in theirs
    if wavlm and not config.kept_heads[0]:  # there, the position bias of all layers goes with the first attention
        weights["encoder.layers.0.attention.rel_attn_embed.weight"] = torch.zeros(
            config.num_buckets, config.num_attention_heads
        )
    encoder = assemble(compact_class("WavLM" if wavlm else "Hubert"), config, weights)
    return SpeechModel(encoder, normalize=bool(theirs.get("normalize_waveform")), notes=notes)


def read_checkpoint(path: Path) -> SpeechModel:
    content = read_tensors(path)
    try:
        if isinstance(content, Mapping) and isinstance(content.get("cfg"), Mapping) and "model" in content:
            return convert_wavlm(content["cfg"], content["model"])
        model = _convert(*_unpack(path, content))
    except UserError:
        raise
    except KeyError as error:
        raise UserError(f"{path} is in no known format: its config lacks {error}.") from None
    except (RuntimeError, ValueError, TypeError, AttributeError, IndexError, ZeroDivisionError) as error:
        raise UserError(
            f"{path}: its weights and its config do not fit: {' '.join(str(error).split())[:300]}"
        ) from None
    return model
