"""The `{"cfg": ..., "model": ...}` files of WavLM's own release."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from ..options import require
from .families import assemble, compact_class
from .repository import MAX_LAYERS
from .speech_model import SpeechModel

CONV_LAYERS = "[(512,10,5)] + [(512,3,2)] * 4 + [(512,2,2)] * 2"
RENAMES = {
    r"^mask_emb$": "masked_spec_embed",
    r"(conv_layers\.\d+)\.0\.": r"\1.conv.",
    r"(conv_layers\.\d+)\.2\.(1\.)?": r"\1.layer_norm.",
    r"^layer_norm\.": "feature_projection.layer_norm.",
    r"^post_extract_proj\.": "feature_projection.projection.",
    r"pos_conv\.0\.weight_g": "pos_conv_embed.conv.parametrizations.weight.original0",
    r"pos_conv\.0\.weight_v": "pos_conv_embed.conv.parametrizations.weight.original1",
    r"pos_conv\.0\.": "pos_conv_embed.conv.",
    r"self_attn_layer_norm": "layer_norm",
    r"self_attn\.": "attention.",
    r"grep_linear": "gru_rel_pos_linear",
    r"grep_a$": "gru_rel_pos_const",
    r"relative_attention_bias": "rel_attn_embed",
    r"\.fc1\.": ".feed_forward.intermediate_dense.",
    r"\.fc2\.": ".feed_forward.output_dense.",
}


def _conv_layers(text: str) -> list[tuple[int, ...]]:
    """(channels, kernel, stride) for each layer. The file holds Python source, which is read and not run."""
    layers: list[tuple[int, ...]] = []
    for term in re.sub(r"\s", "", text).split("+"):
        listed, _, repeats = term.partition("*")
        triples = [tuple(map(int, triple)) for triple in re.findall(r"\((\d+),(\d+),(\d+)\)", listed)]
        layers += triples * min(int(repeats or 1), MAX_LAYERS)
    return layers


def convert_wavlm(settings: Mapping[str, Any], stored: Mapping[str, Tensor]) -> SpeechModel:
    depth = settings["encoder_layers"]
    require(1 <= depth <= MAX_LAYERS, f"encoder_layers: expected 1 to {MAX_LAYERS}, found {depth}.")
    channels, kernels, strides = map(list, zip(*_conv_layers(settings.get("conv_feature_layers", CONV_LAYERS))))
    config = compact_class("WavLM").config_class(
        hidden_size=settings["encoder_embed_dim"],
        num_hidden_layers=depth,
        num_attention_heads=settings["encoder_attention_heads"],
        intermediate_size=settings["encoder_ffn_embed_dim"],
        hidden_act=settings.get("activation_fn", "gelu"),
        conv_dim=channels,
        conv_kernel=kernels,
        conv_stride=strides,
        conv_bias=settings.get("conv_bias", False),
        feat_extract_norm="layer" if settings.get("extractor_mode") == "layer_norm" else "group",
        do_stable_layer_norm=settings.get("layer_norm_first", False),
        num_conv_pos_embeddings=settings.get("conv_pos", 128),
        num_conv_pos_embedding_groups=settings.get("conv_pos_groups", 16),
        num_buckets=settings.get("num_buckets", 320),
        max_bucket_distance=settings.get("max_distance", 1280),
    )
    weights = {}
    notes = []
    for name, value in stored.items():
        for pattern, replacement in RENAMES.items():
            name = re.sub(pattern, replacement, name)
        if name.startswith(("feature_", "encoder.", "masked_spec_embed")):
            weights[name] = value.float()
        else:
            notes.append(f"Not kept: {name}.")
    encoder = assemble(compact_class("WavLM"), config, weights)
    return SpeechModel(encoder, normalize=bool(settings.get("normalize")), notes=notes)
