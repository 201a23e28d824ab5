"""A student's shape, beyond its numbers of channels, heads and FFN units."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass

from ...checkpoints.families import compact_config
from ...modeling.compact_front_end import frame_geometry
from ...modeling.compact_spectral import count_inputs
from ...modeling.configuration_compact import CompactConfig
from ...options import resolve
from ...report.schema import Choice

WIDTH_SHARES = (3 / 4, 5 / 8, 1 / 2, 3 / 8, 1 / 4)
DEPTH_SHARES = ("3/4", "1/2", "1/3", "1/6")
LIGHT_CHANNELS = (512, 384, 256, 192, 128, 96, 64, 48, 32, 24, 16)  # few, so that similar budgets share one fit
MIN_LIGHT_WINDOW = 200


@dataclass(frozen=True)
class Shape:
    """A student's architecture, axis by axis. None keeps an axis as it is in the teacher.

    Attributes:
        front_end: The channels of a light front end.
        frame_rate: The layers after this many run at half the rate.
        width: Of the residual stream.
        rank: Sublayers may have bottlenecks.
        depth: The number of layers.
        stock: The width is the model's own, with no read-outs, and the heads fill it.
    """

    front_end: int | None = None
    frame_rate: int | None = None
    width: int | None = None
    rank: bool | None = None
    depth: int | None = None
    stock: bool = False

    def with_choice(self, axis: str, choice: Choice) -> Shape:
        return Shape(**{**asdict(self), axis: choice})

    def teacher_layers(self, config: CompactConfig) -> list[int]:
        """The teacher's layer that each of the student's starts from. They are evenly spaced."""
        whole = config.num_hidden_layers
        depth = self.depth or whole
        return [resolve(f"{layer}/{depth}", whole) - 1 for layer in range(1, depth + 1)]

    def applied_to(self, config: CompactConfig) -> CompactConfig:
        layers = self.teacher_layers(config)
        changes: dict[str, object] = {
            "num_hidden_layers": len(layers),
            "kept_heads": [config.kept_heads[layer] for layer in layers],
            "intermediate_sizes": [config.intermediate_sizes[layer] for layer in layers],
            "head_sizes": config.head_sizes and [config.head_sizes[layer] for layer in layers],
            "attention_ranks": None,
            "ffn_ranks": None,
        }
        if self.front_end is not None:
            window, hop = frame_geometry(config)
            changes.update(light_fields(self.front_end), front_end="spectral", front_end_scale=False)
            changes.update(conv_dim=[self.front_end], conv_kernel=[window], conv_stride=[hop])
            changes.update(feat_proj_layer_norm=False)
        if self.frame_rate is not None:
            changes["half_rate_after"] = self.frame_rate
        if self.width is not None and self.stock:
            changes.update(hidden_size=self.width, num_attention_heads=self.width // config.head_width, kept_heads=None)
            if hasattr(config, "output_hidden_size"):
                changes["output_hidden_size"] = self.width
        elif self.width is not None:
            changes["stream_size"] = self.width
        return compact_config(config, **changes, num_conv_pos_embedding_groups=self._positional_groups(config))

    def _positional_groups(self, config: CompactConfig) -> int:
        """The teacher's number, or the next that divides the width.

        It divides `hidden_size` too, because a stock task head first builds a stock encoder of that width.
        """
        if self.width is None:
            return config.num_conv_pos_embedding_groups
        most = self.width if self.stock else math.gcd(self.width, config.hidden_size)
        least = config.num_conv_pos_embedding_groups
        return next(groups for groups in range(min(least, most), most + 1) if most % groups == 0)


@dataclass(frozen=True)
class SearchSpace:
    """The axes and the kinds of unit that a budget may change.

    Attributes:
        axes: Names of `Shape`'s fields.
        units: The kinds of unit that may be pruned.
        stock: The stock class must be able to express the result.
    """

    axes: tuple[str, ...]
    units: tuple[str, ...]
    stock: bool = False


def light_fields(channels: int) -> dict[str, int]:
    """The config fields of a light front end this wide."""
    bins, short_bins, blocks = (32, 4, 1) if channels < 64 else (64, 8, 1) if channels < 256 else (80, 24, 3)
    return {"mel_bins": bins, "short_mel_bins": short_bins, "front_end_blocks": blocks}


def light_channels(config: CompactConfig, weights: float) -> int:
    """The widest light front end, up to the teacher's width, that has about this many weights."""
    for channels in LIGHT_CHANNELS:
        bins, short_bins, blocks = light_fields(channels).values()
        count = channels * (count_inputs(bins, short_bins) + 2 * blocks * channels + config.stream_width)
        if channels <= config.stream_width and count <= weights:
            return channels
    return LIGHT_CHANNELS[-1]


def choices(config: CompactConfig, space: SearchSpace, light: int) -> dict[str, list[Choice]]:
    """List the choices, from the mildest to the boldest, of each axis that this model can change."""
    depth = config.num_hidden_layers
    window, hop = frame_geometry(config)
    stock = space.stock
    found: dict[str, list[Choice]] = {axis: [] for axis in ("front_end", "rank", "frame_rate", "width", "depth")}
    if config.front_end == "conv" and hop % 8 == 0 and window >= MIN_LIGHT_WINDOW and not stock:
        found["front_end"] = [light]
    if not config.has_read_outs and not stock:
        found["frame_rate"] = [after for after in (math.ceil(depth / 3), math.ceil(depth / 12)) if after < depth]
    may_narrow = config.has_head_slices and not config.has_read_outs and not config.num_prediction_heads
    if may_narrow and not config.has_stacked_positions:  # a stack of convolutions has no closed-form refit
        step = math.lcm(config.num_conv_pos_embedding_groups, config.head_width if stock else 8)
        sizes = [round(share * config.hidden_size / step) * step for share in WIDTH_SHARES]
        found["width"] = [size for size in sizes if 0 < size < config.hidden_size]
    if not stock:
        found["rank"] = [True]
    found["depth"] = [layers for share in DEPTH_SHARES if 0 < (layers := resolve(share, depth)) < depth]
    return {axis: list(dict.fromkeys(values)) for axis, values in found.items() if values and axis in space.axes}
