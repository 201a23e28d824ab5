"""Each family's compact encoder, and the stock task heads on top of them."""

from __future__ import annotations

from functools import partial

import transformers
from torch import Tensor, nn

# Some Transformers releases copy only what this file imports directly, so it names every sibling.
from .compact_adapter import Adapter  # noqa: F401
from .compact_attention import Attention  # noqa: F401
from .compact_backbone import CompactBackbone
from .compact_calls import Part  # noqa: F401
from .compact_encoder import Encoder  # noqa: F401
from .compact_front_end import frame_geometry
from .compact_layer import FeedForward  # noqa: F401
from .compact_log_mel import LogMelFrontEnd  # noqa: F401
from .compact_low_rank import Bottlenecked  # noqa: F401
from .compact_matmul import matmul  # noqa: F401
from .compact_position import PositionalConv  # noqa: F401
from .compact_pretrained import CompactPreTrained
from .compact_read_out import ReadOut  # noqa: F401
from .compact_spectral import SpectralFrontEnd  # noqa: F401
from .compact_stock import CONVENTIONS  # noqa: F401
from .configuration_compact import AUTO_CLASSES, CONFIG_CLASSES, CompactConfig


class CompactTask(CompactPreTrained):
    """Mixed in ahead of a stock task model, whose hard-coded backbone it swaps for a compact one."""

    backbone_class: type[CompactBackbone]

    def __init__(self, config: CompactConfig, *args: object, **kwargs: object) -> None:
        super().__init__(config, *args, **kwargs)
        setattr(self, self.base_model_prefix, self.backbone_class(config))

    def _init_weights(self, module: nn.Module) -> None:
        super()._init_weights(module)
        if module is self and isinstance(weights := getattr(self, "layer_weights", None), nn.Parameter):
            nn.init.constant_(weights, 1.0 / len(weights))


def tdnn_context(config: CompactConfig) -> int:
    """How many frames fewer an x-vector head's TDNN gives than it gets."""
    return sum((kernel - 1) * dilation for kernel, dilation in zip(config.tdnn_kernel, config.tdnn_dilation))


def least_xvector_samples(config: CompactConfig) -> int:
    """The pooled deviation needs two frames."""
    window, hop = frame_geometry(config)
    return window + hop * (tdnn_context(config) + 1)


def _require_frames(config: CompactConfig, frames: int) -> None:
    if frames < tdnn_context(config) + 2:
        raise ValueError(f"A clip is too short: this x-vector head needs {least_xvector_samples(config)} samples.")


def _check_tdnn_input(config: CompactConfig, layer: nn.Module, inputs: tuple[Tensor, ...]) -> None:
    _require_frames(config, inputs[0].shape[1])


class CompactXVector(CompactTask):
    tdnn: nn.ModuleList

    def __init__(self, config: CompactConfig, *args: object, **kwargs: object) -> None:
        super().__init__(config, *args, **kwargs)
        self.tdnn[0].register_forward_pre_hook(partial(_check_tdnn_input, config))

    def _get_tdnn_output_lengths(self, input_lengths: Tensor) -> Tensor:
        """The stock count leaves the dilations out, so its pooling reaches into the padding."""
        _require_frames(self.config, int(input_lengths.min()))
        return input_lengths - tdnn_context(self.config)


def _define(name: str, bases: tuple[type, ...], **members: object) -> type:
    """Under its name in this module, where `auto_map` and pickle look for it."""
    description = f"`{bases[-1].__name__}` with the shape that a compact config gives."
    globals()[name] = defined = type(name, bases, {"__module__": __name__, "__doc__": description, **members})
    return defined


def _define_family(family: str, config_class: type[CompactConfig]) -> None:
    stock = getattr(transformers, f"{family}Model")
    members = {"config_class": config_class, "returns_extract_features": family != "Hubert"}
    encoder = _define(f"Compact{family}Model", (CompactBackbone, stock), **members)
    for task in (suffix for suffix in AUTO_CLASSES if suffix != "Model"):
        head = getattr(transformers, family + task, None)
        backbone = encoder
        if head is None:  # wav2vec 2.0's head stands in, and indexes the encoder's outputs in its own layout
            head = getattr(transformers, f"Wav2Vec2{task}")
            name = f"{family}UnderWav2Vec2Head"
            backbone = globals().get(name) or _define(name, (encoder,), returns_extract_features=True)
        mixin = CompactXVector if task == "ForXVector" else CompactTask
        _define(f"Compact{family}{task}", (mixin, head), config_class=config_class, backbone_class=backbone)


for _family, _config_class in CONFIG_CLASSES.items():
    _define_family(_family, _config_class)
