"""Decode any stretch of a recording as 16 kHz mono float32."""

from __future__ import annotations

import math
import os
import stat
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
import soxr

from ..errors import first_line
from .containers import ContainerPart, container_format, mp3_part
from .parts import (
    SAMPLING_RATE,
    BadAudio,
    Part,
    SoundPart,
    Stored,
    flac_is_one_stream,
    joined_streams,
    joined_wavs,
    wav_parts,
)
from .paths import locate

MARGIN_SECONDS = 0.1  # read beyond a window, so that the resampler and MP3's bit reservoir have settled
MAX_SECONDS = 100 * 3600
MAX_AMPLITUDE = 1e6
CANCELLED_BELOW = 0.1  # of the energy that a mix of unrelated channels would have
STREAM_MARKS = {"OGG": (b"OggS\0\2",), "FLAC": (b"fLaC\0\0\0\x22", b"fLaC\x80\0\0\x22")}


@dataclass
class Samples:
    """Audio in memory: (frames,) or (frames, channels), or (channels, frames) if that is the only sensible reading."""

    values: object
    rate: int = SAMPLING_RATE

    @cached_property
    def array(self) -> np.ndarray:
        """(frames, channels), in the type that it was given in."""
        given = self.values.detach().cpu().float() if hasattr(self.values, "detach") else self.values
        values = np.asarray(given)
        if values.ndim not in (1, 2) or values.dtype.kind not in "fi" or self.rate <= 0:
            raise BadAudio("not an array of samples")
        values = values[:, None] if values.ndim == 1 else values
        return values.T if 0 < len(values) <= 8 < values.shape[1] else values

    @property
    def frames(self) -> int:
        return len(self.array)

    @property
    def channels(self) -> int:
        return int(self.array.shape[1])

    def read(self, first: int, last: int) -> np.ndarray:
        values = self.array[first:last]
        return values / 2 ** (8 * min(values.itemsize, 4) - 1) if values.dtype.kind == "i" else values


class InFile(NamedTuple):
    """Encoded audio inside another file, such as a tar."""

    path: str
    offset: int
    size: int


Audio = str | bytes | Samples | InFile


def as_audio(value: object, base: Path, rate: int | None = None) -> Audio:
    """A cell of an audio column: a path, bytes, an array, (array, rate), or a dict of those as datasets has them."""
    if isinstance(value, Mapping):
        if value.get("array") is not None:
            return Samples(value["array"], int(value.get("sampling_rate") or rate or SAMPLING_RATE))
        value = value.get("bytes") or value.get("path")
    if isinstance(value, (str, os.PathLike)):
        return locate(os.fspath(value), base)
    if isinstance(value, bytes):
        return value
    if value is None:
        raise BadAudio("missing")
    if isinstance(value, tuple) and len(value) == 2 and np.ndim(value[0]) and not np.ndim(value[1]):
        return Samples(value[0], int(value[1]))
    return Samples(value, int(rate or SAMPLING_RATE))


class Facts(NamedTuple):
    seconds: float
    rate: int
    channels: int


def facts(audio: Audio) -> Facts:
    """The length is that of a full decode. Formats that can hold NaN are scanned for it."""
    with _decoding():
        parts = _parts(audio)
        for part in parts:
            if isinstance(part, Samples) or getattr(part, "subtype", "") in ("FLOAT", "DOUBLE"):
                for first in range(0, part.frames, 1 << 20):
                    _require_finite(part.read(first, first + (1 << 20)))
        seconds = sum(part.frames / part.rate for part in parts)
    if seconds > MAX_SECONDS:
        raise BadAudio(f"longer than the limit of {MAX_SECONDS // 3600} hours")
    return Facts(seconds, parts[0].rate, parts[0].channels)


def duration(audio: Audio) -> float:
    return facts(audio).seconds


def read(audio: Audio, start: int, length: int, channel: int | None = None) -> np.ndarray:
    """(length,) samples from `start` on, both counted at 16 kHz. Files are read by seeking."""
    pieces, end = [np.zeros(0, np.float32)], start + length
    with _decoding():
        for part in _parts(audio):
            size = round(part.frames * SAMPLING_RATE / part.rate)
            if start < size and end > 0:
                pieces.append(_read_part(part, max(start, 0), min(end, size), channel))
            start, end = start - size, end - size
    wave = np.concatenate(pieces)
    if length - len(wave) > min(length // 2, SAMPLING_RATE // 4):  # lossy formats overstate their length a little
        raise BadAudio("truncated")
    return np.pad(wave, (0, length - len(wave)))


def _read_part(part: Part, start: int, end: int, channel: int | None) -> np.ndarray:
    first, last = start, end
    if part.rate != SAMPLING_RATE or getattr(part, "format", "") == "MP3":
        # The first frame falls on a 16 kHz sample, so a window equals that part of the whole file.
        step = part.rate // math.gcd(part.rate, SAMPLING_RATE)
        first = int(max(0.0, start / SAMPLING_RATE - MARGIN_SECONDS) * part.rate) // step * step
        last = int((end / SAMPLING_RATE + MARGIN_SECONDS) * part.rate)
    wave = _mono(part.read(first, last), channel).astype(np.float32)
    _require_finite(wave)
    if part.rate != SAMPLING_RATE and len(wave):
        wave = soxr.resample(wave, part.rate, SAMPLING_RATE)
    return wave[start - round(first * SAMPLING_RATE / part.rate) :][: end - start]


def _mono(frames: np.ndarray, channel: int | None) -> np.ndarray:
    """(frames, channels) -> (frames,). Channels in opposite phase would cancel, so then one is taken."""
    if channel is not None or frames.shape[1] == 1:
        return frames[:, min(channel or 0, frames.shape[1] - 1)]
    mix, energies = frames.mean(1), np.square(frames).sum(0)
    if np.square(mix).sum() < CANCELLED_BELOW * energies.sum() / len(energies) ** 2:
        return frames[:, np.argmax(energies >= energies.max() / 2)]
    return mix


def _require_finite(values: np.ndarray) -> None:
    if values.dtype.kind == "f" and not (np.abs(values) < MAX_AMPLITUDE).all():
        raise BadAudio("non-finite samples")


@contextmanager
def _decoding() -> Iterator[None]:
    try:
        yield
    except BadAudio:
        raise
    except (FileNotFoundError, NotADirectoryError):
        raise BadAudio("missing") from None
    except Exception as error:  # decoders raise many types, and none of them may end a run
        raise BadAudio(f"broken ({getattr(error, 'error_string', None) or first_line(error)})") from None


def _parts(audio: Audio) -> Sequence[Part]:
    if isinstance(audio, Samples):
        return [audio]
    if isinstance(audio, bytes):
        return _find_parts(Stored(audio, 0, len(audio)))
    path = audio if isinstance(audio, str) else audio.path
    if "\0" in path or not stat.S_ISREG((status := os.stat(path)).st_mode):
        raise BadAudio("missing")
    stored = Stored(path, 0, status.st_size, True) if isinstance(audio, str) else Stored(*audio)
    return _parts_of_file(stored, status.st_mtime_ns)


@lru_cache(maxsize=512)
def _parts_of_file(stored: Stored, modified: int) -> Sequence[Part]:
    return _find_parts(stored)


def _find_parts(stored: Stored) -> Sequence[Part]:
    try:
        part = _one_stream(stored)
    except soundfile.LibsndfileError:
        if len(files := joined_wavs(stored)) < 2:
            raise
        return [SoundPart.of(file) for file in files]
    if isinstance(part, SoundPart) and part.format in ("WAV", "WAVEX"):
        return wav_parts(part)
    if isinstance(part, SoundPart) and part.format == "MP3":
        return [mp3_part(part)]
    kind = part.format.upper()
    if kind not in STREAM_MARKS or (kind == "FLAC" and isinstance(part, SoundPart) and flac_is_one_stream(part)):
        return [part]
    streams = joined_streams(stored, STREAM_MARKS[kind])
    return [part] if len(streams) == 1 else [_one_stream(stream) for stream in streams]


def _one_stream(stored: Stored) -> SoundPart | ContainerPart:
    try:
        part = SoundPart.of(stored)
        if part.format not in STREAM_MARKS or 0 < part.frames < 1 << 60:
            return part
        return ContainerPart.of(stored, part.format.lower())  # written to a pipe, so it states no length
    except soundfile.LibsndfileError:
        head = stored.bytes_at(0, 1024)
        if head.startswith(b"NIST") and b"shorten" in head:
            raise BadAudio("shorten-compressed SPHERE; convert it with sph2pipe") from None
        if (name := container_format(stored)) is None:
            raise
        return ContainerPart.of(stored, name)
