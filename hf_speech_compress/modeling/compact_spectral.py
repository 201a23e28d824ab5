"""The light front end that stands in for a conv front end: spectra at two resolutions, and a residual network."""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from .compact_calls import Part
from .compact_front_end import FrontEnd, valid_mean
from .compact_log_mel import MelEnergies, at_fixed_level, floored_log, stack_spectra
from .compact_matmul import call_linear
from .configuration_compact import CompactConfig

FLOOR = 1e-4  # added to the energies of audio of unit variance
SPREAD = 4.0  # of the log energies, roughly
# spectra that one frame reads
LONG_STACK = 4
SHORT_STACK = 10
# spectra between two frames
LONG_STRIDE = 2
SHORT_STRIDE = 8


def short_window(hop: int) -> int:
    """6 ms at the usual frame rate: short enough to show single pitch pulses, which the convolutions see too."""
    return hop * 3 // 10


def count_inputs(mel_bins: int, short_mel_bins: int) -> int:
    return LONG_STACK * mel_bins + (SHORT_STACK + 1) * short_mel_bins


class ResidualBlock(Part):
    def __init__(self, channels: int) -> None:
        super().__init__()
        self.first = nn.Linear(channels, channels)
        self.second = nn.Linear(channels, channels)

    def forward(self, hidden: Tensor) -> Tensor:
        return hidden + call_linear(self.second, F.gelu(call_linear(self.first, hidden)))


class SpectralFrontEnd(FrontEnd):
    """Works on the conv front end's frames, and like it does not hear a clip's level.

    A group norm makes the convolutions' output depend on the whole clip, so each frame also reads the clip's mean
    spectrum.
    """

    def __init__(self, config: CompactConfig) -> None:
        super().__init__()
        (self.window,) = config.conv_kernel
        (self.hop,) = config.conv_stride
        (channels,) = config.conv_dim
        short = short_window(self.hop)
        self.long_energies = MelEnergies(self.window, self.hop // LONG_STRIDE, self.window, config.mel_bins, False)
        self.short_energies = MelEnergies(short, self.hop // SHORT_STRIDE, short, config.short_mel_bins, False)
        self.hears_clip = config.feat_extract_norm == "group"
        self.input_dense = nn.Linear(count_inputs(config.mel_bins, config.short_mel_bins), channels)
        self.blocks = nn.Sequential(*(ResidualBlock(channels) for _ in range(config.front_end_blocks)))

    def _about_frames(self, energies: MelEnergies, stack: int, stride: int, audio: Tensor) -> Tensor:
        """(batch, samples) -> (batch, frames, stack * bins), centred on each frame."""
        margin = max(0, energies.window + (stack - 1) * energies.hop - self.window)
        frames = (audio.shape[1] - self.window) // self.hop + 1
        return stack_spectra(energies(F.pad(audio, (margin // 2, margin - margin // 2))), stack, stride, frames)

    def inputs(self, audio: Tensor, lengths: Tensor | None = None) -> Tensor:
        """(batch, samples) -> (batch, frames, inputs) in fp32."""
        with torch.autocast(audio.device.type, enabled=False):
            unit = at_fixed_level(audio.float(), lengths)
            long = self._about_frames(self.long_energies, LONG_STACK, LONG_STRIDE, unit)
            short = self._about_frames(self.short_energies, SHORT_STACK, SHORT_STRIDE, unit)
            level = short.unflatten(-1, (SHORT_STACK, -1)).mean(2)
            if self.hears_clip:
                ends = torch.arange(short.shape[1], device=audio.device) * self.hop + self.window
                valid = None if lengths is None else (ends <= lengths[:, None]).unsqueeze(-1).float()
                level = valid_mean(level, valid).expand_as(level)
            return floored_log(torch.cat([long, short, level], -1), FLOOR) / SPREAD

    def refine(self, inputs: Tensor) -> Tensor:
        """(..., inputs) -> (..., channels)."""
        return self.blocks(call_linear(self.input_dense, inputs))

    def forward(self, input_values: Tensor, lengths: Tensor | None = None) -> Tensor:
        """(batch, samples) -> (batch, channels, frames). `lengths` (batch,) counts the real samples."""
        dtype = next((p.dtype for p in self.parameters() if p.is_floating_point()), torch.float32)
        return self.refine(self.inputs(input_values, lengths).to(dtype)).transpose(1, 2)
