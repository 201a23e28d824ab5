"""The forward pass that the compact families share."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.utils.checkpoint import checkpoint
from transformers import PreTrainedModel
from transformers.modeling_outputs import BaseModelOutput, Wav2Vec2BaseModelOutput
from transformers.utils import ModelOutput

from .compact_adapter import Adapter
from .compact_attention import Attention, WavLMAttention
from .compact_calls import Caller, call_directly
from .compact_encoder import Encoder
from .compact_front_end import ConvFrontEnd, FeatureProjection, FrontEnd, frame_geometry
from .compact_layer import FeedForward
from .compact_log_mel import LightFrontEnd, LogMelFrontEnd, MelFrontEnd
from .compact_pretrained import CompactPreTrained
from .compact_read_out import SMOOTH_SLOPE, ReadOut
from .compact_spectral import SpectralFrontEnd
from .configuration_compact import CompactConfig, check_shape

FRONT_ENDS = {"conv": ConvFrontEnd, "log_mel": LogMelFrontEnd, "light": LightFrontEnd, "spectral": SpectralFrontEnd}


@dataclass
class CompactModelOutput(ModelOutput):
    """The stock model's output, plus `predictions`: (batch, frames, hidden) for each prediction head."""

    last_hidden_state: Tensor | None = None
    extract_features: Tensor | None = None
    hidden_states: tuple[Tensor, ...] | None = None
    attentions: tuple[Tensor | None, ...] | None = None
    predictions: tuple[Tensor, ...] | None = None


class EncoderStates(NamedTuple):
    """Everything one pass computes. All are (batch, frames, hidden) unless noted.

    Attributes:
        extract_features: (batch, frames, channels), the front end's normalised output.
        features: The feature projection's output, before masking and the positional convolution. A narrow stream's
            would be of no use outside, so there it is hidden state 0.
        hidden_states: The input of layer 0, then each layer's output.
        last: The last hidden state, after the final norm of pre-norm models.
        attentions: (batch, kept heads, frames, frames) a layer, on request.
        frames: (batch,) how many frames of each clip are no padding; None without a mask.
    """

    extract_features: Tensor
    features: Tensor
    hidden_states: tuple[Tensor, ...]
    last: Tensor
    attentions: tuple[Tensor | None, ...]
    frames: Tensor | None = None


def prediction_head(width: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(width, width), nn.GELU(), nn.Linear(width, outputs))


class CompactBackbone(CompactPreTrained):
    """Mixed in ahead of a stock model class, whose modules and forward pass it replaces."""

    returns_extract_features = True

    if TYPE_CHECKING:

        def _mask_hidden_states(self, hidden_states: Tensor, attention_mask: Tensor | None) -> Tensor: ...

    def __init__(self, config: CompactConfig) -> None:
        PreTrainedModel.__init__(self, config)  # the stock __init__ would build the full-size modules
        config.fit_depth()
        check_shape(config)
        self.window, self.hop = frame_geometry(config)
        self.feature_extractor: FrontEnd = FRONT_ENDS[config.front_end](config)
        self.feature_projection = FeatureProjection(config)
        if config.has_mask_embedding:
            self.masked_spec_embed = nn.Parameter(torch.empty(config.stream_width).uniform_())
        self.encoder = Encoder(config)
        self.prediction_heads = nn.ModuleList(
            prediction_head(config.hidden_size, config.hidden_size) for _ in range(config.num_prediction_heads)
        )
        self.adapter = Adapter(config) if config.add_adapter else None
        self.post_init()

    @torch.no_grad()
    def _init_weights(self, module: nn.Module) -> None:
        super()._init_weights(module)
        parameters = dict(module.named_parameters(recurse=False))
        if isinstance(module, (Attention, FeedForward)) and "bias" in parameters:
            nn.init.zeros_(parameters["bias"])
        if isinstance(module, WavLMAttention) and module.heads:
            nn.init.ones_(module.gru_rel_pos_const)
        if isinstance(module, ConvFrontEnd) and module.scale is not None:
            nn.init.ones_(module.scale)
        if isinstance(module, MelFrontEnd):
            nn.init.zeros_(module.mean)
            nn.init.ones_(module.std)
        if isinstance(module, ReadOut) and module.is_pooled:
            nn.init.constant_(module.trend_gain, SMOOTH_SLOPE)
            nn.init.zeros_(module.step_gain)

    def count_frames(self, samples: int) -> int:
        return (max(samples, self.window) - self.window) // self.hop + 1

    def encode(
        self,
        input_values: Tensor,
        attention_mask: Tensor | None = None,
        mask_time_indices: Tensor | None = None,
        *,
        depth: int | None = None,
        extracted: Tensor | None = None,
        augment: bool = False,
        output_hidden_states: bool = True,
        output_attentions: bool = False,
        output_extract_features: bool = True,
        call: Caller = call_directly,
    ) -> EncoderStates:
        """Encode (batch, samples) of audio.

        Args:
            attention_mask: (batch, samples), 1 on audio and 0 on the padding to its right.
            mask_time_indices: (batch, frames), True where the mask embedding replaces a frame.
            depth: Stop after this many layers.
            extracted: (batch, channels, frames), the output of `feature_extractor`, if it is already known.
            augment: In train mode, apply the config's SpecAugment and layerdrop.
            output_extract_features: If False, HuBERT's `extract_features` are not normalised.
            call: Calls the front end, the feature projection and each layer.
        """
        audio, lengths = self._whole_frames(input_values, attention_mask)
        if extracted is None:
            extracted = self._extract(audio, lengths, call)
        extracted = extracted.transpose(1, 2)
        valid = None
        if lengths is not None:
            ends = torch.arange(extracted.shape[1], device=audio.device) * self.hop + self.window
            valid = ends <= lengths[:, None]
        options = {"with_input": True} if output_extract_features and self.config.family == "Hubert" else {}
        features = call(self.feature_projection, extracted, **options)
        if isinstance(features, tuple):
            features, extracted = features
        outputs = self.encoder(
            self._mask_frames(features, mask_time_indices, valid, augment),
            attention_mask=valid,
            output_attentions=output_attentions,
            output_hidden_states=output_hidden_states,
            depth=depth,
            drop_layers=augment,
            call=call,
        )
        states = outputs.hidden_states or ()
        if self.config.is_narrow and states:
            features = states[0]
        frames = None if valid is None else valid.sum(1)
        return EncoderStates(extracted, features, states, outputs.last_hidden_state, outputs.attentions or (), frames)

    def _whole_frames(self, audio: Tensor, attention_mask: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """The audio with silent padding, and each clip's length. A clip shorter than a frame counts as one frame."""
        if audio.dim() != 2:
            raise ValueError(f"input_values: expected (batch, samples), found {tuple(audio.shape)}.")
        lengths = None
        if attention_mask is not None:
            audio = audio.masked_fill(attention_mask == 0, 0.0)
            lengths = attention_mask.long().sum(-1).clamp(min=self.window)
        if audio.shape[1] < self.window:
            audio = F.pad(audio, (0, self.window - audio.shape[1]))
        return audio, lengths

    def _extract(self, audio: Tensor, lengths: Tensor | None, call: Caller) -> Tensor:
        options = {} if lengths is None else {"lengths": lengths}
        if self.training and getattr(self.feature_extractor, "gradient_checkpointing", False):
            return checkpoint(partial(call, self.feature_extractor, **options), audio, use_reentrant=False)
        return call(self.feature_extractor, audio, **options)

    def _mask_frames(self, features: Tensor, chosen: Tensor | None, valid: Tensor | None, augment: bool) -> Tensor:
        if chosen is not None:
            embedding = getattr(self, "masked_spec_embed", features.new_zeros(()))
            return torch.where(chosen.bool().unsqueeze(-1), embedding.to(features.dtype), features)
        if augment and self.training and features.shape[1] >= self.config.mask_time_length:
            return self._mask_hidden_states(features.clone(), attention_mask=valid)
        return features

    def forward(
        self,
        input_values: Tensor,
        attention_mask: Tensor | None = None,
        mask_time_indices: Tensor | None = None,
        output_attentions: bool | None = None,
        output_hidden_states: bool | None = None,
        return_dict: bool | None = None,
        **kwargs: object,
    ) -> ModelOutput:
        """As the stock model: (batch, samples) -> `last_hidden_state` (batch, frames, hidden)."""
        config = self.config
        want_maps = config.output_attentions if output_attentions is None else output_attentions
        want_states = config.output_hidden_states if output_hidden_states is None else output_hidden_states
        states = self.encode(
            input_values,
            attention_mask,
            mask_time_indices,
            augment=True,
            output_hidden_states=bool(want_states),
            output_attentions=bool(want_maps),
            output_extract_features=self.returns_extract_features,
        )
        fields: dict[str, object] = {
            "last_hidden_state": states.last if self.adapter is None else self.adapter(states.last, states.frames),
            "hidden_states": states.hidden_states if want_states else None,
            "attentions": states.attentions if want_maps else None,
        }
        # The stock classes wherever they do, since an exported program names its output's class.
        output_class = BaseModelOutput
        if self.returns_extract_features:
            output_class = Wav2Vec2BaseModelOutput
            fields["extract_features"] = states.extract_features
        if len(self.prediction_heads):
            output_class = CompactModelOutput
            fields["predictions"] = tuple(head(states.last) for head in self.prediction_heads)
        output = output_class(**fields)
        return output if (config.return_dict if return_dict is None else return_dict) else output.to_tuple()
