"""Decode any stretch of a recording as 16 kHz mono float32."""

from __future__ import annotations

import io
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
import soxr

from ..checkpoints.speech_model import SAMPLING_RATE
from ..errors import first_line

CONTAINER_SUFFIXES = (".m4a", ".mp4", ".aac", ".webm", ".mka", ".wma", ".amr")
AUDIO_SUFFIXES = (
    *(".wav", ".wave", ".flac", ".mp3", ".ogg", ".oga", ".opus", ".sph", ".nist", ".aif", ".aiff", ".au", ".caf"),
    *CONTAINER_SUFFIXES,
)
MARGIN_SECONDS = 0.1  # read beyond a window, so that the resampler and MP3's bit reservoir have settled
MAX_SECONDS = 100 * 3600
MAX_AMPLITUDE = 1e6


class BadAudio(Exception):
    """This recording cannot be used. The message is the reason."""


@dataclass
class Samples:
    """Audio in memory: (frames,) or (frames, channels), or (channels, frames) if that is the only sensible reading."""

    values: Any
    rate: int = SAMPLING_RATE

    def frames(self) -> np.ndarray:
        values = np.asarray(self.values.detach().cpu().float() if hasattr(self.values, "cpu") else self.values)
        if values.ndim not in (1, 2) or values.dtype.kind not in "fi" or self.rate <= 0:
            raise BadAudio("not an array of samples")
        values = values[:, None] if values.ndim == 1 else values
        return values.T if 0 < len(values) <= 8 < values.shape[1] else values


Audio = str | bytes | Samples


def duration(audio: Audio) -> float:
    """Seconds of audio, from the header where there is one. Formats that can hold NaN are scanned for it."""
    if isinstance(audio, Samples):
        _require_finite(audio.frames())
        return len(audio.frames()) / audio.rate
    with _decoding():
        file = _open(audio)
        if file is None:
            seconds = _container_duration(audio)
        else:
            with file:
                if file.subtype in ("FLOAT", "DOUBLE"):
                    for block in file.blocks(1 << 20, dtype="float32"):
                        _require_finite(block)
                seconds = file.frames / file.samplerate
    if seconds > MAX_SECONDS:
        raise BadAudio("the header gives no usable length")
    return float(seconds)


def read(audio: Audio, start: int, length: int) -> np.ndarray:
    """(length,) samples from `start` on, both counted at 16 kHz. Files are read by seeking."""
    begin, end = start / SAMPLING_RATE, (start + length) / SAMPLING_RATE
    with _decoding():
        if isinstance(audio, Samples):
            rate = audio.rate
            first, last = _span(begin, end, rate, rate != SAMPLING_RATE)
            frames = audio.frames()[first:last]
            frames = frames / 2 ** (8 * min(frames.itemsize, 4) - 1) if frames.dtype.kind == "i" else frames
        elif (file := _open(audio)) is None:
            frames, rate, first = _read_container(audio, begin, end)
        else:
            with file:
                rate = file.samplerate
                first, last = _span(begin, end, rate, rate != SAMPLING_RATE or file.format == "MP3")
                file.seek(min(first, file.frames))
                frames = file.read(last - first, dtype="float32", always_2d=True)
    wave = (frames[:, 0] if frames.shape[1] == 1 else frames.mean(1)).astype(np.float32)
    _require_finite(wave)
    if rate != SAMPLING_RATE and len(wave):
        wave = soxr.resample(wave, rate, SAMPLING_RATE)
    skip = start - round(first * SAMPLING_RATE / rate)
    wave = np.pad(wave, (max(-skip, 0), 0))[max(skip, 0) :][:length]
    if length - len(wave) > min(length // 2, SAMPLING_RATE // 4):  # lossy formats overstate their length a little
        raise BadAudio("truncated")
    return np.pad(wave, (0, length - len(wave)))


def _span(begin: float, end: float, rate: int, margin: bool) -> tuple[int, int]:
    """Frames to read. The first falls on a 16 kHz sample, so a window equals that part of the whole file."""
    if not margin:
        return round(begin * rate), round(end * rate)
    step = rate // math.gcd(rate, SAMPLING_RATE)
    return int(max(0.0, begin - MARGIN_SECONDS) * rate) // step * step, int((end + MARGIN_SECONDS) * rate)


def _require_finite(values: np.ndarray) -> None:
    if values.dtype.kind == "f" and not (np.abs(values) < MAX_AMPLITUDE).all():
        raise BadAudio("non-finite samples")


@contextmanager
def _decoding() -> Iterator[None]:
    try:
        yield
    except BadAudio:
        raise
    except FileNotFoundError:
        raise BadAudio("missing") from None
    except Exception as error:  # decoders raise many types, and none of them may end a run
        raise BadAudio(f"broken ({getattr(error, 'error_string', None) or first_line(error)})") from None


def _open(audio: str | bytes) -> soundfile.SoundFile | None:
    """None for a container that libsndfile cannot read and PyAV may."""
    if isinstance(audio, str) and not os.path.isfile(audio):
        raise BadAudio("missing")
    try:
        return soundfile.SoundFile(io.BytesIO(audio) if isinstance(audio, bytes) else audio)
    except soundfile.LibsndfileError:
        with io.BytesIO(audio) if isinstance(audio, bytes) else Path(audio).open("rb") as file:
            head = file.read(1024)
        if head.startswith(b"NIST") and b"shorten" in head:
            raise BadAudio("shorten-compressed SPHERE; convert it with sph2pipe") from None
        if head[4:8] == b"ftyp" or head.startswith((b"\x1aE\xdf\xa3", b"0&\xb2u", b"#!AMR", b"\xff\xf1", b"\xff\xf9")):
            return None
        raise


def _open_container(audio: str | bytes) -> Any:
    try:
        import av
    except ImportError:
        raise BadAudio("m4a and webm need the av extra: pip install 'hf-speech-compress[av]'") from None
    return av.open(io.BytesIO(audio) if isinstance(audio, bytes) else os.path.abspath(audio))


def _container_duration(audio: str | bytes) -> float:
    with _open_container(audio) as container:
        stream = container.streams.audio[0]
        if stream.duration:
            return float(stream.duration * stream.time_base)
        if container.duration:
            return float(container.duration / 1e6)
        return float(sum(frame.samples / frame.sample_rate for frame in container.decode(stream)))  # browser recordings


def _read_container(audio: str | bytes, begin: float, end: float) -> tuple[np.ndarray, int, int]:
    """Frames (frames, channels) that cover the stretch, their rate, and the position of the first."""
    with _open_container(audio) as container:
        import av

        stream = container.streams.audio[0]
        origin = float((stream.start_time or 0) * stream.time_base)
        if begin > 1:
            container.seek(int((origin + begin - 0.5) / stream.time_base), stream=stream)
        to_float, blocks, first = av.AudioResampler(format="fltp"), [], None
        for frame in container.decode(stream):
            rate = frame.sample_rate
            first = round(((frame.time or 0.0) - origin) * rate) if first is None else first
            blocks += [converted.to_ndarray().T for converted in to_float.resample(frame)]
            if (frame.time or 0.0) - origin > end + MARGIN_SECONDS:
                break
    if first is None:
        raise BadAudio("truncated")
    return np.concatenate(blocks), rate, first
