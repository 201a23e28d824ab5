"""The forward pass that the three compact families share."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.utils.checkpoint import checkpoint
from transformers import PreTrainedModel
from transformers.utils import ModelOutput

from .compact_attention import Attention, WavLMAttention
from .compact_encoder import Encoder, FeedForward
from .compact_front_end import ConvFrontEnd, FeatureProjection, frame_geometry
from .compact_log_mel import LogMelFrontEnd
from .compact_plan import PruningPlan
from .configuration_compact import check_shape


@dataclass
class CompactModelOutput(ModelOutput):
    """The stock model's output, plus `predictions`: (batch, frames, hidden) for each kept prediction head."""

    last_hidden_state: Tensor | None = None
    extract_features: Tensor | None = None
    hidden_states: tuple[Tensor, ...] | None = None
    attentions: tuple[Tensor | None, ...] | None = None
    predictions: tuple[Tensor, ...] | None = None


class EncoderStates(NamedTuple):
    """Everything one pass computes. All are (batch, frames, hidden) unless noted.

    Attributes:
        extract_features: (batch, frames, channels), the front end's normalised output.
        features: The feature projection's output, before masking and the positional convolution.
        hidden_states: The input of layer 0, then each layer's output.
        last: The last hidden state, after the final norm of pre-norm models.
        attentions: (batch, kept heads, frames, frames) a layer, on request.
    """

    extract_features: Tensor
    features: Tensor
    hidden_states: tuple[Tensor, ...]
    last: Tensor
    attentions: tuple[Tensor | None, ...]


def prediction_head(width: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(width, width), nn.GELU(), nn.Linear(width, outputs))


class CompactBackbone:
    """Mixed in ahead of a stock model class, whose modules and forward pass it replaces."""

    attention_class: type[Attention] = Attention
    returns_extract_features = True
    config: Any
    training: bool

    def __init__(self, config: Any) -> None:
        model: Any = self
        PreTrainedModel.__init__(model, config)  # the stock __init__ would build the full-size modules
        check_shape(config)
        self.window, self.hop = frame_geometry(config)
        self.feature_extractor: Any = (LogMelFrontEnd if config.front_end == "log_mel" else ConvFrontEnd)(config)
        self.feature_projection = FeatureProjection(config)
        if config.mask_time_prob > 0.0 or config.mask_feature_prob > 0.0:
            self.masked_spec_embed = nn.Parameter(torch.empty(config.hidden_size).uniform_())
        self.encoder = Encoder(config, self.attention_class)
        self.prediction_heads = nn.ModuleList(
            prediction_head(config.hidden_size, config.hidden_size) for _ in range(config.num_prediction_heads)
        )
        self.adapter = None
        model.post_init()

    @torch.no_grad()
    def _init_weights(self, module: nn.Module) -> None:
        super()._init_weights(module)  # type: ignore[misc]
        own = dict(module.named_parameters(recurse=False))
        if isinstance(module, (Attention, FeedForward)) and "bias" in own:
            nn.init.zeros_(own["bias"])
        if isinstance(module, WavLMAttention) and module.heads:
            nn.init.ones_(module.gru_rel_pos_const)
        if isinstance(module, ConvFrontEnd) and module.scale is not None:
            nn.init.ones_(module.scale)
        if isinstance(module, LogMelFrontEnd):
            nn.init.zeros_(module.mean)
            nn.init.ones_(module.std)

    def current_plan(self) -> PruningPlan | None:
        """The units to compute in this pass. None means all of them; gated models choose."""
        return None

    def count_frames(self, samples: int) -> int:
        return (max(samples, self.window) - self.window) // self.hop + 1

    def encode(
        self,
        input_values: Tensor,
        attention_mask: Tensor | None = None,
        mask_time_indices: Tensor | None = None,
        *,
        plan: PruningPlan | None = None,
        depth: int | None = None,
        extracted: Tensor | None = None,
        augment: bool = False,
        output_hidden_states: bool = True,
        output_attentions: bool = False,
    ) -> EncoderStates:
        """Encode (batch, samples) of audio.

        Args:
            attention_mask: (batch, samples), 1 on audio and 0 on the padding to its right.
            mask_time_indices: (batch, frames), True where the mask embedding replaces a frame.
            plan: Compute these units only. Default: `current_plan()`.
            depth: Stop after this many layers.
            extracted: (batch, frames, channels), the output of `feature_extractor`, if it is already known.
            augment: Apply the config's SpecAugment and layerdrop.
        """
        if input_values.dim() != 2:
            raise ValueError(f"input_values: expected (batch, samples), found {tuple(input_values.shape)}.")
        plan = self.current_plan() if plan is None else plan
        audio, lengths, valid = input_values, None, None
        if self.config.front_end == "conv":
            audio = audio.to(self.encoder.layer_norm.weight.dtype)
        if attention_mask is not None:
            audio = audio.masked_fill(attention_mask == 0, 0.0)
            lengths = attention_mask.long().sum(-1).clamp(min=self.window)
        if audio.shape[1] < self.window:  # a clip shorter than one frame counts as one frame, alone or in a batch
            audio = F.pad(audio, (0, self.window - audio.shape[1]))

        conv_plan = None if plan is None else plan.conv
        if extracted is None and self.feature_extractor.gradient_checkpointing and self.training:
            extracted = checkpoint(self.feature_extractor, audio, lengths, conv_plan, use_reentrant=False)
        elif extracted is None:
            extracted = self.feature_extractor(audio, lengths, conv_plan)
        if lengths is not None:
            ends = torch.arange(extracted.shape[1], device=audio.device) * self.hop + self.window
            valid = ends <= lengths[:, None]
        features, extracted = self.feature_projection(extracted, conv_plan[-1] if conv_plan else None)

        masked = self._mask_frames(features, mask_time_indices, valid, augment)
        layerdrop = self.config.layerdrop if augment else 0.0
        last, states, maps = self.encoder(
            masked, valid, plan, depth, layerdrop, output_hidden_states, output_attentions
        )
        return EncoderStates(extracted, features, states, last, maps)

    def _mask_frames(self, features: Tensor, chosen: Tensor | None, valid: Tensor | None, augment: bool) -> Tensor:
        if chosen is not None:
            embedding = getattr(self, "masked_spec_embed", features.new_zeros(()))
            return torch.where(chosen.bool().unsqueeze(-1), embedding.to(features.dtype), features)
        if augment and features.shape[1] >= self.config.mask_time_length:
            stock: Any = self
            return stock._mask_hidden_states(features.clone(), attention_mask=valid)
        return features

    def forward(
        self,
        input_values: Tensor,
        attention_mask: Tensor | None = None,
        mask_time_indices: Tensor | None = None,
        output_attentions: bool | None = None,
        output_hidden_states: bool | None = None,
        return_dict: bool | None = None,
        **kwargs: Any,
    ) -> CompactModelOutput | tuple[Any, ...]:
        """As the stock model: (batch, samples) -> `last_hidden_state` (batch, frames, hidden)."""
        config = self.config
        want_maps = config.output_attentions if output_attentions is None else output_attentions
        want_states = config.output_hidden_states if output_hidden_states is None else output_hidden_states
        states = self.encode(
            input_values,
            attention_mask,
            mask_time_indices,
            augment=self.training,
            output_hidden_states=bool(want_states),
            output_attentions=bool(want_maps),
        )
        output = CompactModelOutput(
            last_hidden_state=states.last,
            extract_features=states.extract_features if self.returns_extract_features else None,
            hidden_states=states.hidden_states if want_states else None,
            attentions=states.attentions if want_maps else None,
            predictions=tuple(head(states.last) for head in self.prediction_heads) or None,
        )
        return output if (config.return_dict if return_dict is None else return_dict) else output.to_tuple()
