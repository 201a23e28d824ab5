"""Compact HuBERT, WavLM and wav2vec 2.0, and the stock task heads on top of them."""

from __future__ import annotations

import os
import shutil
from pathlib import Path
from typing import Any

import transformers

# Some Transformers releases copy only what this file imports directly, so it names every sibling.
from .compact_attention import WavLMAttention
from .compact_backbone import CompactBackbone
from .compact_encoder import Encoder  # noqa: F401
from .compact_front_end import ConvFrontEnd  # noqa: F401
from .compact_log_mel import LogMelFrontEnd  # noqa: F401
from .compact_matmul import matmul  # noqa: F401
from .compact_plan import PruningPlan  # noqa: F401
from .compact_position import PositionalConv  # noqa: F401
from .configuration_compact import CompactHubertConfig, CompactWav2Vec2Config, CompactWavLMConfig


class ShipsItsCode:
    """Saves the modelling code beside the weights, so the checkpoint loads without this package."""

    def save_pretrained(self, save_directory: str | os.PathLike[str], *args: Any, **kwargs: Any) -> None:
        if kwargs.get("is_main_process", True):
            target = Path(save_directory)
            target.mkdir(parents=True, exist_ok=True)
            here = Path(__file__).parent
            for source in [*here.glob("compact_*.py"), *here.glob("*_compact.py")]:
                if source.resolve() != (target / source.name).resolve():
                    shutil.copyfile(source, target / source.name)
        super().save_pretrained(save_directory, *args, **kwargs)  # type: ignore[misc]


class CompactTask(ShipsItsCode):
    """Mixed in ahead of a stock task model, whose hard-coded backbone it swaps for a compact one."""

    backbone_class: Any

    def __init__(self, config: Any, *args: Any, **kwargs: Any) -> None:
        model: Any = self
        super().__init__(config, *args, **kwargs)  # type: ignore[call-arg]
        setattr(self, model.base_model_prefix, self.backbone_class(config))


class CompactHubertModel(ShipsItsCode, CompactBackbone, transformers.HubertModel):
    """`HubertModel` with the per-layer widths of a `CompactHubertConfig`."""

    config_class = CompactHubertConfig
    returns_extract_features = False


class CompactWavLMModel(ShipsItsCode, CompactBackbone, transformers.WavLMModel):
    """`WavLMModel` with the per-layer widths of a `CompactWavLMConfig`."""

    config_class = CompactWavLMConfig
    attention_class = WavLMAttention


class CompactWav2Vec2Model(ShipsItsCode, CompactBackbone, transformers.Wav2Vec2Model):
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
