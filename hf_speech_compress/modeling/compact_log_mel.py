"""MelHuBERT's front end: Kaldi-style log-mel frames, computed inside the model from the waveform."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from .compact_front_end import FrontEnd

SAMPLING_RATE = 16_000
PREEMPHASIS = 0.97
LOWEST_HZ = 20.0


def mel_filters(bins: int, fft_size: int, device: torch.device) -> Tensor:
    """(fft_size // 2 + 1, bins) triangles, evenly spaced and linear on Kaldi's mel scale."""
    low, high = (1127.0 * math.log1p(hz / 700.0) for hz in (LOWEST_HZ, SAMPLING_RATE / 2))
    step = (high - low) / (bins + 1)
    hertz = torch.arange(fft_size // 2 + 1, device=device) * (SAMPLING_RATE / fft_size)
    centres = low + step * torch.arange(1, bins + 1, device=device)
    return (1 - (1127.0 * torch.log1p(hertz / 700.0)[:, None] - centres).abs() / step).clamp(min=0)


class LogMelFrontEnd(FrontEnd):
    mean: Tensor
    std: Tensor

    def __init__(self, config: Any) -> None:
        super().__init__()
        self.window, self.stack = config.conv_kernel
        self.hop, self.bins = config.conv_stride[0], config.conv_dim[0]
        self.fft_size = 1 << (self.window - 1).bit_length()
        self.register_buffer("mean", torch.zeros(self.bins))
        self.register_buffer("std", torch.ones(self.bins))

    def log_mel(self, audio: Tensor) -> Tensor:
        """(batch, samples) -> (batch, 10 ms frames, bins) in fp32, before normalisation."""
        with torch.autocast(audio.device.type, enabled=False):
            frames = (audio.float() * 2**15).unfold(1, self.window, self.hop)
            frames = frames - frames.mean(-1, keepdim=True)
            frames = frames - PREEMPHASIS * torch.cat([frames[..., :1], frames[..., :-1]], -1)
            phase = torch.arange(self.window, device=audio.device) * (2 * math.pi / (self.window - 1))
            frames = torch.nn.functional.pad(frames * (0.54 - 0.46 * phase.cos()), (0, self.fft_size - self.window))
            power = torch.view_as_real(torch.fft.rfft(frames)).square().sum(-1)
            energies = power @ mel_filters(self.bins, self.fft_size, audio.device)
            return energies.clamp(min=torch.finfo(torch.float32).eps).log()

    def forward(self, audio: Tensor, lengths: Tensor | None = None, plan: Any = None) -> Tensor:
        """(batch, samples) -> (batch, frames, bins * stack)."""
        mel = ((self.log_mel(audio) - self.mean) / self.std).to(self.mean.dtype)
        # A gather, because a view's layout would depend on whether the length is even, which export cannot express.
        firsts = torch.arange(mel.shape[1] // self.stack, device=mel.device) * self.stack
        return torch.cat([mel.index_select(1, firsts + offset) for offset in range(self.stack)], -1)
