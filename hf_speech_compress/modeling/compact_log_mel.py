"""Front ends on log-mel frames, which are computed inside the model from the waveform."""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from .compact_calls import Part
from .compact_front_end import FrontEnd, valid_mean
from .compact_matmul import call_linear
from .configuration_compact import SAMPLING_RATE, CompactConfig

PREEMPHASIS = 0.97
LOWEST_HZ = 20.0
LEVEL = 1 / 8  # at which speech has energies within the range of fp16, to which exports get converted
LEAST_POWER = 1e-10
LIGHT_STACK = 4  # spectra that one frame of the light front end reads; two lie between two frames
LIGHT_FLOOR = 1e-2  # added to the energies of audio of unit variance


def mel_filters(bins: int, fft_size: int, device: torch.device) -> Tensor:
    """(fft_size // 2 + 1, bins) triangles, evenly spaced and linear on Kaldi's mel scale."""
    low, high = (1127.0 * math.log1p(hz / 700.0) for hz in (LOWEST_HZ, SAMPLING_RATE / 2))
    step = (high - low) / (bins + 1)
    hertz = torch.arange(fft_size // 2 + 1, device=device) * (SAMPLING_RATE / fft_size)
    centres = low + step * torch.arange(1, bins + 1, device=device)
    return (1 - (1127.0 * torch.log1p(hertz / 700.0)[:, None] - centres).abs() / step).clamp(min=0)


def raised_cosine(size: int, base: float, device: torch.device) -> Tensor:
    """(size,): Hann's window for a base of 0.5, and Hamming's for 0.54."""
    return base - (1 - base) * (torch.arange(size, device=device) * (2 * math.pi / (size - 1))).cos()


def stack_spectra(mel: Tensor, stack: int, stride: int, frames: int) -> Tensor:
    """(batch, spectra, bins) -> (batch, frames, stack * bins), a frame starting at every `stride`-th spectrum."""
    # A gather, because a view's layout would depend on whether the length is even, which export cannot express.
    firsts = torch.arange(frames, device=mel.device) * stride
    index = (firsts[:, None] + torch.arange(stack, device=mel.device)).flatten()
    return mel.index_select(1, index).reshape(mel.shape[0], -1, stack * mel.shape[2])


def at_fixed_level(audio: Tensor, lengths: Tensor | None) -> Tensor:
    """(batch, samples) with a mean of zero and a deviation of `LEVEL`, its padding still silent."""
    samples = audio.unsqueeze(-1)
    valid = None
    if lengths is not None:
        valid = (torch.arange(audio.shape[1], device=audio.device) < lengths[:, None]).unsqueeze(-1).float()
    centred = samples - valid_mean(samples, valid)
    centred = centred if valid is None else centred * valid
    power = valid_mean(centred * centred, valid)
    power = (power + LEAST_POWER).clamp(min=LEAST_POWER)  # an exporter may take so small a term for zero, and drop it
    return (centred * (LEVEL * torch.rsqrt(power)))[..., 0]


def floored_log(energies: Tensor, floor: float) -> Tensor:
    """From the energies of audio at `LEVEL`: the log of `floor` plus those of audio of unit variance."""
    return (energies + floor * LEVEL**2).log() - 2 * math.log(LEVEL)


class MelEnergies(Part):
    """Has no weights. An export puts a matmul in its place."""

    def __init__(self, window: int, hop: int, fft_size: int, bins: int, kaldi: bool) -> None:
        super().__init__()
        self.window = window
        self.hop = hop
        self.fft_size = fft_size
        self.bins = bins
        self.kaldi = kaldi

    def shape_frames(self, frames: Tensor) -> Tensor:
        """(..., window) -> (..., fft size): all that is linear and comes before the FFT."""
        if self.kaldi:
            frames = frames - frames.mean(-1, keepdim=True)
            frames = frames - PREEMPHASIS * torch.cat([frames[..., :1], frames[..., :-1]], -1)
        frames = frames * raised_cosine(self.window, 0.54 if self.kaldi else 0.5, frames.device)
        return frames if self.fft_size == self.window else F.pad(frames, (0, self.fft_size - self.window))

    def forward(self, audio: Tensor) -> Tensor:
        """(batch, samples) in fp32 -> (batch, spectra, bins)."""
        spectrum = torch.fft.rfft(self.shape_frames(audio.unfold(1, self.window, self.hop)))
        real, imaginary = torch.view_as_real(spectrum).unbind(-1)
        return torch.addcmul(real * real, imaginary, imaginary) @ mel_filters(self.bins, self.fft_size, audio.device)


class MelFrontEnd(FrontEnd):
    """The base of the front ends that read normalised log-mel spectra.

    Attributes:
        mean, std: (bins,) of the log energies, over the audio that the model was made with.
    """

    mean: Tensor
    std: Tensor

    def __init__(self, energies: MelEnergies, stack: int, stride: int) -> None:
        super().__init__()
        self.energies = energies
        self.stack = stack
        self.stride = stride
        self.register_buffer("mean", torch.zeros(energies.bins))
        self.register_buffer("std", torch.ones(energies.bins))

    def log_mel(self, audio: Tensor, lengths: Tensor | None = None) -> Tensor:
        """(batch, samples) -> (batch, spectra, bins) in fp32, before normalisation."""
        raise NotImplementedError

    def stacked(self, audio: Tensor, lengths: Tensor | None = None) -> Tensor:
        """(batch, samples) -> (batch, frames, bins * stack)."""
        with torch.autocast(audio.device.type, enabled=False):
            mel = ((self.log_mel(audio.float(), lengths) - self.mean) / self.std).to(self.mean.dtype)
        return stack_spectra(mel, self.stack, self.stride, (mel.shape[1] - self.stack) // self.stride + 1)


class LogMelFrontEnd(MelFrontEnd):
    """MelHuBERT's: Kaldi's log-mel frames, stacked."""

    def __init__(self, config: CompactConfig) -> None:
        window, stack = config.conv_kernel
        fft_size = 1 << (window - 1).bit_length()
        super().__init__(MelEnergies(window, config.conv_stride[0], fft_size, config.conv_dim[0], True), stack, stack)

    def log_mel(self, audio: Tensor, lengths: Tensor | None = None) -> Tensor:
        gain = (2**15 / LEVEL) ** 2  # Kaldi's samples are 16-bit integers
        return self.energies(audio * LEVEL).clamp(min=torch.finfo(torch.float32).eps / gain).log() + math.log(gain)

    def forward(self, input_values: Tensor, lengths: Tensor | None = None) -> Tensor:
        """(batch, samples) -> (batch, bins * stack, frames)."""
        return self.stacked(input_values).transpose(1, 2)


class LightFrontEnd(MelFrontEnd):
    """Stands in for a conv front end, on its frames: a small network reads four spectra about each frame's centre.

    Like that front end, it does not hear a clip's level.
    """

    def __init__(self, config: CompactConfig) -> None:
        (window,) = config.conv_kernel
        (hop,) = config.conv_stride
        (channels,) = config.conv_dim
        super().__init__(MelEnergies(window, hop // 2, window, config.mel_bins, False), LIGHT_STACK, 2)
        self.input_dense = nn.Linear(LIGHT_STACK * config.mel_bins, channels)
        self.intermediate_dense = nn.Linear(channels, channels)
        self.output_dense = nn.Linear(channels, channels)

    def log_mel(self, audio: Tensor, lengths: Tensor | None = None) -> Tensor:
        margin = (LIGHT_STACK - 1) * self.energies.hop
        padded = F.pad(at_fixed_level(audio, lengths), (margin // 2, margin - margin // 2))
        return floored_log(self.energies(padded), LIGHT_FLOOR)

    def refine(self, stacked: Tensor) -> Tensor:
        """(batch, frames, bins * stack) -> (batch, frames, channels)."""
        hidden = call_linear(self.input_dense, stacked)
        return hidden + call_linear(self.output_dense, F.gelu(call_linear(self.intermediate_dense, hidden)))

    def forward(self, input_values: Tensor, lengths: Tensor | None = None) -> Tensor:
        """(batch, samples) -> (batch, channels, frames). `lengths` (batch,) counts the real samples."""
        return self.refine(self.stacked(input_values, lengths)).transpose(1, 2)
