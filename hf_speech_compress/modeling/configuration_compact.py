"""Configs that add per-layer widths, and a student's other shapes, to the stock configs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import transformers

SAMPLING_RATE = 16_000
FORMAT_VERSION = 5
FORMAT_1_FIELDS = {"front_end": "conv", "front_end_scale": False, "num_prediction_heads": 0}
FORMAT_2_FIELDS = {"mel_bins": 0, "stream_size": None, "half_rate_after": None, "final_norm": True}
FORMAT_2_FIELDS |= {"head_size": None, "reuse_maps": False}
FORMAT_3_FIELDS = {"attention_ranks": None, "ffn_ranks": None, "short_mel_bins": 0, "front_end_blocks": 0}
DEFAULT_FIELDS = {**FORMAT_1_FIELDS, **FORMAT_2_FIELDS, **FORMAT_3_FIELDS, "rank_shortcuts": False, "head_sizes": None}
COMPACT_FIELDS = ("kept_heads", "intermediate_sizes", "compact_format_version", *DEFAULT_FIELDS)
RANK_FIELDS = ("attention_ranks", "ffn_ranks")
# A family is one entry: the stock `model_type`, and the stem of the stock classes' names.
FAMILIES = {
    "hubert": "Hubert",
    "wavlm": "WavLM",
    "wav2vec2": "Wav2Vec2",
    "unispeech-sat": "UniSpeechSat",
    "data2vec-audio": "Data2VecAudio",
}
# What a family's stock classes take for granted, whatever their config says.
FIXED_FIELDS: dict[str, dict[str, object]] = {
    "Hubert": {"add_adapter": False},
    "UniSpeechSat": {"add_adapter": False},
    "Data2VecAudio": {"feat_extract_norm": "layer", "do_stable_layer_norm": False},
}
# Stock HuBERT has no frame or x-vector head. Ours are wav2vec 2.0's, which read these fields.
XVECTOR_FIELDS = ("tdnn_dim", "tdnn_kernel", "tdnn_dilation", "xvector_output_dim")
AUTO_CLASSES = {
    "Model": "AutoModel",
    "ForCTC": "AutoModelForCTC",
    "ForSequenceClassification": "AutoModelForAudioClassification",
    "ForAudioFrameClassification": "AutoModelForAudioFrameClassification",
    "ForXVector": "AutoModelForAudioXVector",
}


class CompactConfig:
    """Mixed in ahead of a stock config.

    Args:
        kept_heads: For each layer, the original indices of the heads it has. Default: all.
        intermediate_sizes: For each layer, its FFN width. Default: `intermediate_size`.
        attention_ranks, ffn_ranks: For each layer, the widths of two bottlenecks: the one that the sublayer reads the
            stream through, and the one that it writes through. 0 means none. Default: none anywhere.
        rank_shortcuts: The stream's first channels enter and leave each bottleneck without weights.
        front_end: "conv", "log_mel", "light" or "spectral". `conv_kernel`, `conv_stride` and `conv_dim` are
            `[window, stack]`, `[hop, stack]` and `[bins, bins * stack]` for "log_mel", and `[window]`, `[hop]` and
            `[channels]` for the last two.
        mel_bins: Of a light or spectral front end.
        short_mel_bins, front_end_blocks: A spectral front end's bins on short windows, and its residual blocks.
        front_end_scale: Multiply the last conv layer's channels by a stored vector, as DPHuBERT's files do.
        stream_size: The residual stream's width, if it is not `hidden_size`. Each hidden state then has a read-out.
        half_rate_after: The layers after this many run on pairs of frames.
        final_norm: False for a pre-norm model that ends inside its teacher, and so has no norm after its last layer.
        head_size: If it is not `hidden_size / num_attention_heads`.
        head_sizes: For each layer, the size of its heads, if some are narrower than that.
        reuse_maps: Every second layer has no queries or keys, and applies the attention maps of the one before it.
        num_prediction_heads: DistilHuBERT-style heads on the last hidden state.
    """

    family: str
    kept_heads: list[list[int]]
    intermediate_sizes: list[int]
    front_end: str
    attention_ranks: list[list[int]] | None
    ffn_ranks: list[list[int]] | None
    rank_shortcuts: bool
    mel_bins: int
    short_mel_bins: int
    front_end_blocks: int
    front_end_scale: bool
    stream_size: int | None
    half_rate_after: int | None
    final_norm: bool
    head_size: int | None
    head_sizes: list[int] | None
    reuse_maps: bool
    num_prediction_heads: int
    compact_format_version: int

    # The stock fields that this code reads.
    model_type: str
    add_adapter: bool
    output_hidden_size: int
    num_adapter_layers: int
    adapter_kernel_size: int
    adapter_stride: int
    conv_pos_kernel_size: int
    tdnn_kernel: Sequence[int]
    tdnn_dilation: Sequence[int]
    hidden_size: int
    num_hidden_layers: int
    num_attention_heads: int
    intermediate_size: int
    conv_dim: Sequence[int]
    conv_kernel: Sequence[int]
    conv_stride: Sequence[int]
    conv_bias: bool
    feat_extract_norm: str
    feat_extract_activation: str
    hidden_act: str
    do_stable_layer_norm: bool
    layer_norm_eps: float
    num_conv_pos_embeddings: int
    num_conv_pos_embedding_groups: int
    num_buckets: int
    max_bucket_distance: int
    hidden_dropout: float
    attention_dropout: float
    activation_dropout: float
    feat_proj_dropout: float
    layerdrop: float
    mask_time_prob: float
    mask_time_length: int
    mask_feature_prob: float
    output_attentions: bool
    output_hidden_states: bool
    return_dict: bool
    _attn_implementation: str | None

    def __init__(self, **kwargs: object) -> None:
        super().__init__(**kwargs)

    def _take_fields(self, kwargs: dict[str, Any]) -> dict[str, Any]:
        return {name: kwargs.pop(name, None) for name in COMPACT_FIELDS}

    def _set_fields(self, fields: dict[str, Any]) -> None:
        version = fields["compact_format_version"] or 1
        if version > FORMAT_VERSION:
            raise ValueError(
                f"This checkpoint has format {version}; this code reads formats up to {FORMAT_VERSION}. "
                "Upgrade hf-speech-compress, or load with trust_remote_code=True."
            )
        for name, default in DEFAULT_FIELDS.items():
            setattr(self, name, default if fields[name] is None else fields[name])
        self._fit_ranks()
        self.compact_format_version = self._lowest_format()
        layers = self.num_hidden_layers
        kept_heads = fields["kept_heads"]
        sizes = fields["intermediate_sizes"]
        if kept_heads is None:
            kept_heads = [range(self.num_attention_heads)] * layers
        self.kept_heads = [list(kept) for kept in kept_heads][:layers]
        self.intermediate_sizes = [self.intermediate_size] * layers if sizes is None else list(sizes)[:layers]
        self.auto_map = {
            "AutoConfig": f"configuration_compact.Compact{self.family}Config",
            **{auto: f"modeling_compact.Compact{self.family}{suffix}" for suffix, auto in AUTO_CLASSES.items()},
        }
        check_shape(self)

    def _lowest_format(self) -> int:
        """That can express it, so that an earlier release still opens what it can run."""
        if self.head_sizes:
            return 5
        if self.rank_shortcuts:
            return 4
        if self.add_adapter or any(getattr(self, name) != value for name, value in FORMAT_3_FIELDS.items()):
            return 3
        is_reshaped = any(getattr(self, name) != value for name, value in FORMAT_2_FIELDS.items())
        return 2 if is_reshaped or self.front_end == "light" else 1

    def _fit_ranks(self) -> None:
        """One pair of ranks and one head size a layer, or None where all layers are whole."""
        layers = self.num_hidden_layers
        sizes = [*(self.head_sizes or ()), *[self.head_width] * layers][:layers]
        self.head_sizes = sizes if any(size != self.head_width for size in sizes) else None
        for name in RANK_FIELDS:
            pairs = [list(pair) for pair in [*(getattr(self, name) or ()), *[(0, 0)] * layers][:layers]]
            setattr(self, name, pairs if any(map(any, pairs)) else None)
        self.rank_shortcuts = bool(self.rank_shortcuts and (self.attention_ranks or self.ffn_ranks))

    def fit_depth(self) -> None:
        """Follow a changed `num_hidden_layers`: drop the last layers, or add whole ones."""
        layers = self.num_hidden_layers
        whole = [list(range(self.num_attention_heads)) for _ in range(layers)]
        self.kept_heads = [*self.kept_heads, *whole][:layers]
        self.intermediate_sizes = [*self.intermediate_sizes, *[self.intermediate_size] * layers][:layers]
        self._fit_ranks()

    @property
    def head_width(self) -> int:
        return self.head_size or self.hidden_size // self.num_attention_heads

    @property
    def has_head_slices(self) -> bool:
        """Whether the stream divides into one slice for each original head, which WavLM's gates then read."""
        return self.stream_size is None and self.head_size is None

    @property
    def stream_width(self) -> int:
        return self.hidden_size if self.stream_size is None else self.stream_size

    @property
    def is_narrow(self) -> bool:
        return self.stream_size is not None

    @property
    def has_light_front_end(self) -> bool:
        return self.front_end in ("light", "spectral")

    @property
    def has_read_outs(self) -> bool:
        return self.is_narrow or self.half_rate_after is not None

    @property
    def has_projection_norm(self) -> bool:
        return bool(getattr(self, "feat_proj_layer_norm", True))

    @property
    def adapter_width(self) -> int:
        """Of MMS's language adapters, which only pre-norm HuBERT and wav2vec 2.0 layers have; else 0."""
        return (getattr(self, "adapter_attn_dim", None) or 0) if self.do_stable_layer_norm else 0

    @property
    def has_stacked_positions(self) -> bool:
        """As data2vec has: `num_conv_pos_embeddings` then counts convolutions, and not the taps of one."""
        return self.family == "Data2VecAudio"

    @property
    def positional_taps(self) -> int:
        return self.num_conv_pos_embeddings * (self.conv_pos_kernel_size if self.has_stacked_positions else 1)

    @property
    def has_mask_embedding(self) -> bool:
        return self.family == "UniSpeechSat" or self.mask_time_prob > 0.0 or self.mask_feature_prob > 0.0

    def is_pooled(self, state: int) -> bool:
        """Whether the stream runs at half the rate after this many layers."""
        return self.half_rate_after is not None and state > self.half_rate_after


def reuses_maps(config: CompactConfig, layer: int) -> bool:
    """Not a method, because torch 2.7 cannot compile a call to a config's method."""
    return config.reuse_maps and layer % 2 == 1


def head_size_of(config: CompactConfig, layer: int) -> int:
    return config.head_width if config.head_sizes is None else config.head_sizes[layer]


def ranks_of(pairs: list[list[int]] | None, layer: int) -> tuple[int, int]:
    """One sublayer's reading and writing rank, from `attention_ranks` or `ffn_ranks`."""
    return (0, 0) if pairs is None else (pairs[layer][0], pairs[layer][1])


def shortcut_width(rank: int) -> int:
    """The channels that pass a bottleneck's map by. With all of them, its weights would be huge, and cancel."""
    return rank * 15 // 16 // 8 * 8


def check_shape(config: CompactConfig) -> None:
    """Raise ValueError if the widths do not describe a model."""
    layers = config.num_hidden_layers
    heads = config.num_attention_heads
    for name in ("kept_heads", "intermediate_sizes"):
        if len(getattr(config, name)) != layers:
            raise ValueError(f"{name} needs one entry a layer: expected {layers}, found {len(getattr(config, name))}.")
    for layer, kept in enumerate(config.kept_heads):
        if len(set(kept)) != len(kept) or not all(isinstance(head, int) and 0 <= head < heads for head in kept):
            raise ValueError(f"kept_heads[{layer}]: expected distinct indices from 0 to {heads - 1}, found {kept}.")
    if not all(isinstance(size, int) and size >= 0 for size in config.intermediate_sizes):
        raise ValueError(f"intermediate_sizes: expected whole numbers from 0 up, found {config.intermediate_sizes}.")
    for name in RANK_FIELDS:
        for pair in getattr(config, name) or ():
            if len(pair) != 2 or not all(isinstance(rank, int) and rank >= 0 for rank in pair):
                raise ValueError(f"{name}: expected two whole numbers from 0 up for each layer, found {pair}.")
            if config.rank_shortcuts and max(pair) > config.stream_width:
                raise ValueError(f"{name}: expected at most the stream's width {config.stream_width}, found {pair}.")
    if not all(isinstance(size, int) and 0 < size <= config.head_width for size in config.head_sizes or ()):
        raise ValueError(
            f"head_sizes: expected whole numbers from 1 to {config.head_width}, found {config.head_sizes}."
        )
    if config.head_sizes and config.reuse_maps:
        raise ValueError("head_sizes cannot be combined with reuse_maps.")
    if min(config.conv_dim) < 1:
        raise ValueError(f"conv_dim: every layer needs at least one channel, found {list(config.conv_dim)}.")
    for layer in range(layers):
        if reuses_maps(config, layer):
            kept = config.kept_heads[layer]
            before = config.kept_heads[layer - 1]
            if not kept or kept != before or config.half_rate_after == layer:
                raise ValueError(f"reuse_maps: layer {layer} needs the heads and the frame rate of the one before it.")
    if config.hidden_size % heads and config.head_size is None:
        raise ValueError(f"hidden_size {config.hidden_size} is not a multiple of num_attention_heads {heads}.")
    if config.front_end not in ("conv", "log_mel", "light", "spectral"):
        raise ValueError(f"front_end: expected 'conv', 'log_mel', 'light' or 'spectral', found {config.front_end!r}.")
    if config.has_light_front_end and (len(config.conv_dim) != 1 or config.conv_stride[0] % 2 or config.mel_bins < 1):
        raise ValueError("A light front end needs mel_bins, and one conv_dim, conv_kernel and even conv_stride.")
    if config.front_end == "spectral" and (config.conv_stride[0] % 8 or config.short_mel_bins < 1):
        raise ValueError("A spectral front end needs short_mel_bins, and a conv_stride that is a multiple of 8.")
    if config.stream_width < 1 or config.stream_width % config.num_conv_pos_embedding_groups:
        raise ValueError(f"A stream of width {config.stream_width} does not divide into the positional groups.")
    if config.half_rate_after is not None and config.half_rate_after < 0:
        raise ValueError(f"half_rate_after: expected a number of layers, found {config.half_rate_after}.")


def _config_class(model_type: str, family: str) -> type[CompactConfig]:
    stock = getattr(transformers, f"{family}Config")

    def __init__(self: CompactConfig, **kwargs: object) -> None:
        fields = self._take_fields(kwargs)
        if family == "Hubert":
            borrowed = transformers.Wav2Vec2Config()
            kwargs = {**{name: getattr(borrowed, name) for name in XVECTOR_FIELDS}, **kwargs}
        stock.__init__(self, **{**kwargs, **FIXED_FIELDS.get(family, {})})
        self._set_fields(fields)

    members = {"model_type": f"compact_{model_type}", "family": family, "__init__": __init__, "__module__": __name__}
    members["__doc__"] = f"A `{family}Config` with the arguments of `CompactConfig`."
    return type(f"Compact{family}Config", (CompactConfig, stock), members)


CONFIG_CLASSES = {family: _config_class(model_type, family) for model_type, family in FAMILIES.items()}
globals().update({each.__name__: each for each in CONFIG_CLASSES.values()})  # `auto_map` finds them by name
