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
from ..budget.ranks import MIN_HEAD_SIZE

WIDTH_SHARES = (3 / 4, 5 / 8, 1 / 2, 3 / 8, 1 / 4)
DEPTH_SHARES = ("3/4", "1/2", "1/3", "1/6")
CHEAPER_POSITIONS = ((32, 64), (32, 16), (16, 4))  # the longest kernel, and the widest group
MIN_LIGHT_CHANNELS, MAX_LIGHT_CHANNELS, MIN_LIGHT_WINDOW = 16, 512, 200


@dataclass(frozen=True)
class Shape:
    """None keeps an axis as it is in the teacher.

    Attributes:
        front_end: The channels of a light front end.
        frame_rate: The layers after this many run at half the rate.
        width: Of the residual stream.
        positions: The positional convolution's kernel, and the most channels in one of its groups.
        rank: Sublayers may have bottlenecks.
        head_size: Layers may have narrower heads.
        depth: The number of layers.
        stock: The width is the model's own, with no read-outs, and the heads fill it.
        conservative: It is chosen with the distrust of predicted errors that deep, sparse models call for.
    """

    front_end: int | None = None
    frame_rate: int | None = None
    width: int | None = None
    positions: tuple[int, int] | None = None
    rank: bool | None = None
    head_size: bool | None = None
    depth: int | None = None
    stock: bool = False
    conservative: bool = False

    def with_choice(self, axis: str, choice: Choice) -> Shape:
        """A choice that comes from JSON has a list for its pair."""
        return Shape(**{**asdict(self), axis: tuple(choice) if isinstance(choice, list) else choice})

    def teacher_layers(self, config: CompactConfig) -> list[int]:
        """For each of the student's layers, the teacher's that it starts from. They are evenly spaced."""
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
        if self.positions is not None:
            changes["num_conv_pos_embeddings"] = self.positions[0]
        return compact_config(config, **changes, num_conv_pos_embedding_groups=self._positional_groups(config))

    def _positional_groups(self, config: CompactConfig) -> int:
        """The teacher's number, or the next that divides the width into groups that are narrow enough.

        It divides `hidden_size` too, because a stock task head first builds a stock encoder of that width.
        """
        if self.width is None and self.positions is None:
            return config.num_conv_pos_embedding_groups
        width = self.width or config.stream_width
        most = width if self.stock else math.gcd(width, config.hidden_size)
        least = config.num_conv_pos_embedding_groups
        if self.positions is not None:
            least = max(least, math.ceil(width / self.positions[1]))
        return next(groups for groups in range(min(least, most), most + 1) if most % groups == 0)


@dataclass(frozen=True)
class SearchSpace:
    """What a budget may change.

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
    for channels in range(min(config.stream_width, MAX_LIGHT_CHANNELS) // 8 * 8, MIN_LIGHT_CHANNELS, -8):
        bins, short_bins, blocks = light_fields(channels).values()
        if channels * (count_inputs(bins, short_bins) + 2 * blocks * channels + config.stream_width) <= weights:
            return channels
    return MIN_LIGHT_CHANNELS


def choices(config: CompactConfig, space: SearchSpace, light: int) -> dict[str, list[Choice]]:
    """For each axis that this model can change, its choices from the mildest to the boldest."""
    depth, (window, hop) = config.num_hidden_layers, frame_geometry(config)
    stock = space.stock
    found: dict[str, list[Choice]] = {
        axis: [] for axis in ("front_end", "rank", "head_size", "frame_rate", "positions", "width", "depth")
    }
    if config.front_end == "conv" and hop % 8 == 0 and window >= MIN_LIGHT_WINDOW and not stock:
        found["front_end"] = [light]
    if not config.has_read_outs and not stock:
        found["frame_rate"] = [after for after in (math.ceil(depth / 3), math.ceil(depth / 12)) if after < depth]
    may_narrow = config.has_head_slices and not config.has_read_outs and not config.num_prediction_heads
    if may_narrow and not config.has_stacked_positions:  # a stack of convolutions has no closed-form refit
        step = math.lcm(config.num_conv_pos_embedding_groups, config.head_width if stock else 8)
        sizes = [round(share * config.hidden_size / step) * step for share in WIDTH_SHARES]
        found["width"] = [size for size in sizes if 0 < size < config.hidden_size]
    # CTranslate2 takes the usual kernel and groups for granted.
    if config.num_conv_pos_embeddings >= 8 and not stock and not config.has_stacked_positions:
        half = config.num_conv_pos_embeddings // 2
        found["positions"] = [(min(half, kernel), group) for kernel, group in CHEAPER_POSITIONS]
    if not stock:
        found["rank"] = [True]
    if not stock and not config.reuse_maps and config.head_width > MIN_HEAD_SIZE:
        found["head_size"] = [True]
    found["depth"] = [layers for share in DEPTH_SHARES if 0 < (layers := resolve(share, depth)) < depth]
    return {axis: list(dict.fromkeys(values)) for axis, values in found.items() if values and axis in space.axes}
