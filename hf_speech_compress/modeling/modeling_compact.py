"""Compact HuBERT, WavLM and wav2vec 2.0, and the stock task heads on top of them."""

from __future__ import annotations

import transformers
from torch import nn

# Some Transformers releases copy only what this file imports directly, so it names every sibling.
from .compact_attention import Attention  # noqa: F401
from .compact_backbone import CompactBackbone
from .compact_calls import Part  # noqa: F401
from .compact_encoder import Encoder  # noqa: F401
from .compact_front_end import ConvFrontEnd  # noqa: F401
from .compact_layer import FeedForward  # noqa: F401
from .compact_log_mel import LogMelFrontEnd  # noqa: F401
from .compact_low_rank import Bottlenecked  # noqa: F401
from .compact_matmul import matmul  # noqa: F401
from .compact_position import PositionalConv  # noqa: F401
from .compact_pretrained import CompactPreTrained
from .compact_read_out import ReadOut  # noqa: F401
from .compact_spectral import SpectralFrontEnd  # noqa: F401
from .compact_stock import CONVENTIONS  # noqa: F401
from .configuration_compact import CompactConfig, CompactHubertConfig, CompactWav2Vec2Config, CompactWavLMConfig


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


class CompactHubertModel(CompactBackbone, transformers.HubertModel):
    """`HubertModel` with the per-layer widths of a `CompactHubertConfig`."""

    config_class = CompactHubertConfig
    returns_extract_features = False


class CompactWavLMModel(CompactBackbone, transformers.WavLMModel):
    """`WavLMModel` with the per-layer widths of a `CompactWavLMConfig`."""

    config_class = CompactWavLMConfig


class CompactWav2Vec2Model(CompactBackbone, transformers.Wav2Vec2Model):
    """`Wav2Vec2Model` with the per-layer widths of a `CompactWav2Vec2Config`."""

    config_class = CompactWav2Vec2Config


class HubertUnderWav2Vec2Head(CompactHubertModel):
    """Stock HuBERT has no frame or x-vector head. wav2vec 2.0's heads index its outputs in this layout."""

    returns_extract_features = True


class CompactHubertForCTC(CompactTask, transformers.HubertForCTC):
    config_class, backbone_class = CompactHubertConfig, CompactHubertModel


class CompactHubertForSequenceClassification(CompactTask, transformers.HubertForSequenceClassification):
    config_class, backbone_class = CompactHubertConfig, CompactHubertModel


class CompactHubertForAudioFrameClassification(CompactTask, transformers.Wav2Vec2ForAudioFrameClassification):
    config_class, backbone_class = CompactHubertConfig, HubertUnderWav2Vec2Head


class CompactHubertForXVector(CompactTask, transformers.Wav2Vec2ForXVector):
    config_class, backbone_class = CompactHubertConfig, HubertUnderWav2Vec2Head


class CompactWavLMForCTC(CompactTask, transformers.WavLMForCTC):
    config_class, backbone_class = CompactWavLMConfig, CompactWavLMModel


class CompactWavLMForSequenceClassification(CompactTask, transformers.WavLMForSequenceClassification):
    config_class, backbone_class = CompactWavLMConfig, CompactWavLMModel


class CompactWavLMForAudioFrameClassification(CompactTask, transformers.WavLMForAudioFrameClassification):
    config_class, backbone_class = CompactWavLMConfig, CompactWavLMModel


class CompactWavLMForXVector(CompactTask, transformers.WavLMForXVector):
    config_class, backbone_class = CompactWavLMConfig, CompactWavLMModel


class CompactWav2Vec2ForCTC(CompactTask, transformers.Wav2Vec2ForCTC):
    config_class, backbone_class = CompactWav2Vec2Config, CompactWav2Vec2Model


class CompactWav2Vec2ForSequenceClassification(CompactTask, transformers.Wav2Vec2ForSequenceClassification):
    config_class, backbone_class = CompactWav2Vec2Config, CompactWav2Vec2Model


class CompactWav2Vec2ForAudioFrameClassification(CompactTask, transformers.Wav2Vec2ForAudioFrameClassification):
    config_class, backbone_class = CompactWav2Vec2Config, CompactWav2Vec2Model


class CompactWav2Vec2ForXVector(CompactTask, transformers.Wav2Vec2ForXVector):
    config_class, backbone_class = CompactWav2Vec2Config, CompactWav2Vec2Model
