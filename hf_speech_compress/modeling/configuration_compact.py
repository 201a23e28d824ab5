"""Configs that add per-layer widths to the stock HuBERT, WavLM and wav2vec 2.0 configs."""

from __future__ import annotations

from typing import Any

from transformers import HubertConfig, Wav2Vec2Config, WavLMConfig

FORMAT_VERSION = 1
COMPACT_FIELDS = (
    "kept_heads",
    "intermediate_sizes",
    "front_end",
    "front_end_scale",
    "num_prediction_heads",
    "compact_format_version",
)
AUTO_CLASSES = {
    "Model": "AutoModel",
    "ForCTC": "AutoModelForCTC",
    "ForSequenceClassification": "AutoModelForAudioClassification",
    "ForAudioFrameClassification": "AutoModelForAudioFrameClassification",
    "ForXVector": "AutoModelForAudioXVector",
}


def _take_compact_fields(kwargs: dict[str, Any]) -> dict[str, Any]:
    return {name: kwargs.pop(name, None) for name in COMPACT_FIELDS}


def _set_compact_fields(config: Any, family: str, fields: dict[str, Any]) -> None:
    version = fields["compact_format_version"] or FORMAT_VERSION
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This checkpoint has format {version}; this code reads formats up to {FORMAT_VERSION}. "
            "Upgrade hf-speech-compress, or load with trust_remote_code=True."
        )
    layers, heads = config.num_hidden_layers, config.num_attention_heads
    kept_heads, sizes = fields["kept_heads"], fields["intermediate_sizes"]
    config.kept_heads = [list(kept) for kept in ([range(heads)] * layers if kept_heads is None else kept_heads)]
    config.intermediate_sizes = [config.intermediate_size] * layers if sizes is None else list(sizes)
    config.front_end = fields["front_end"] or "conv"
    config.front_end_scale = bool(fields["front_end_scale"])
    config.num_prediction_heads = fields["num_prediction_heads"] or 0
    config.compact_format_version = version
    config.auto_map = {
        "AutoConfig": f"configuration_compact.Compact{family}Config",
        **{auto: f"modeling_compact.Compact{family}{suffix}" for suffix, auto in AUTO_CLASSES.items()},
    }
    check_shape(config)


def check_shape(config: Any) -> None:
    """Raise ValueError if the widths do not describe a model."""
    layers, heads = config.num_hidden_layers, config.num_attention_heads
    for name in ("kept_heads", "intermediate_sizes"):
        if len(getattr(config, name)) != layers:
            raise ValueError(f"{name} needs one entry a layer: expected {layers}, found {len(getattr(config, name))}.")
    for layer, kept in enumerate(config.kept_heads):
        if len(set(kept)) != len(kept) or not all(isinstance(head, int) and 0 <= head < heads for head in kept):
            raise ValueError(f"kept_heads[{layer}]: expected distinct indices from 0 to {heads - 1}, found {kept}.")
    if not all(isinstance(size, int) and size >= 0 for size in config.intermediate_sizes):
        raise ValueError(f"intermediate_sizes: expected whole numbers from 0 up, found {config.intermediate_sizes}.")
    if min(config.conv_dim) < 1:
        raise ValueError(f"conv_dim: every layer needs at least one channel, found {list(config.conv_dim)}.")
    if config.hidden_size % heads:
        raise ValueError(f"hidden_size {config.hidden_size} is not a multiple of num_attention_heads {heads}.")
    if config.front_end not in ("conv", "log_mel"):
        raise ValueError(f"front_end: expected 'conv' or 'log_mel', found {config.front_end!r}.")
    if getattr(config, "add_adapter", False):
        raise ValueError("add_adapter=True (the down-sampling adapter of speech encoder-decoders) is not supported.")


class CompactHubertConfig(HubertConfig):
    """A `HubertConfig` with per-layer widths.

    Args:
        kept_heads: For each layer, the original indices of the heads it has. Default: all.
        intermediate_sizes: For each layer, its FFN width. Default: `intermediate_size`.
        front_end: "conv", or "log_mel". For log-mel, `conv_kernel`, `conv_stride` and `conv_dim` are
            `[window, stack]`, `[hop, stack]` and `[bins, bins * stack]`.
        front_end_scale: Multiply the last conv layer's channels by a stored vector, as DPHuBERT's files do.
        num_prediction_heads: DistilHuBERT-style heads on the last hidden state.
    """

    model_type = "compact_hubert"

    def __init__(self, **kwargs: Any) -> None:
        fields = _take_compact_fields(kwargs)
        # Stock HuBERT has no frame or x-vector head. Ours are wav2vec 2.0's, which read these fields.
        borrowed = Wav2Vec2Config()
        for name in ("tdnn_dim", "tdnn_kernel", "tdnn_dilation", "xvector_output_dim"):
            kwargs.setdefault(name, getattr(borrowed, name))
        kwargs.setdefault("add_adapter", False)
        super().__init__(**kwargs)
        _set_compact_fields(self, "Hubert", fields)


class CompactWavLMConfig(WavLMConfig):
    """A `WavLMConfig` with the extra arguments of `CompactHubertConfig`."""

    model_type = "compact_wavlm"

    def __init__(self, **kwargs: Any) -> None:
        fields = _take_compact_fields(kwargs)
        super().__init__(**kwargs)
        _set_compact_fields(self, "WavLM", fields)


class CompactWav2Vec2Config(Wav2Vec2Config):
    """A `Wav2Vec2Config` with the extra arguments of `CompactHubertConfig`."""

    model_type = "compact_wav2vec2"

    def __init__(self, **kwargs: Any) -> None:
        fields = _take_compact_fields(kwargs)
        super().__init__(**kwargs)
        _set_compact_fields(self, "Wav2Vec2", fields)
