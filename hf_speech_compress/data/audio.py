"""A recording as 16 kHz float32: from start to end in blocks, or any stretch of it."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import av
import numpy as np
import soundfile

from ..errors import first_line
from . import decoding
from .decoding import SAMPLING_RATE, BadAudio, Encoded, Note
from .headers import streams_of, trusted_header
from .paths import locate

RATE_KEYS = ("sampling_rate", "sample_rate", "sr", "rate")
MAX_SECONDS = 100 * 3600
MAX_AMPLITUDE = 1e6
CANCELLED_BELOW = 0.1  # of the energy that a mix of unrelated channels would have
SEEK_FROM_SECONDS = 4  # nearer to the start, decoding is as quick


@dataclass
class Samples:
    """Audio in memory: (frames,) or (frames, channels), or (channels, frames) if that is the only sensible reading."""

    values: object
    rate: int = SAMPLING_RATE

    @cached_property
    def array(self) -> np.ndarray:
        """(frames, channels), in the type that it was given in."""
        values = np.asarray(_without_torch(self.values))
        if values.ndim not in (1, 2) or values.dtype.kind not in "fi" or self.rate <= 0:
            raise BadAudio("not an array of samples")
        values = values[:, None] if values.ndim == 1 else values
        return values.T if 0 < len(values) <= 8 < values.shape[1] else values

    @cached_property
    def full_scale(self) -> float:
        """Whole numbers in a wide type, as a Python list has them, are taken for the narrowest PCM that holds them."""
        values = self.array
        if values.dtype.kind == "f" or not values.size:
            return 1.0
        peak = max(int(values.max()), -1 - int(values.min()))
        bits = next((bits for bits in (16, 24, 32) if peak < 2 ** (bits - 1)), 64)
        return float(2 ** (min(bits, 8 * values.itemsize) - 1))

    def blocks(self, start: int) -> Iterator[np.ndarray]:
        """(samples, channels) at 16 kHz, from this whole second on."""
        seconds = range(start * self.rate, len(self.array), self.rate)
        blocks = ((self.array[first : first + self.rate] / self.full_scale).astype(np.float32) for first in seconds)
        return blocks if self.rate == SAMPLING_RATE else decoding.resample(map(self._frame, blocks))

    def _frame(self, block: np.ndarray) -> av.AudioFrame:
        frame = av.AudioFrame.from_ndarray(np.ascontiguousarray(block).reshape(1, -1), "flt", f"{block.shape[1]}c")
        frame.sample_rate = self.rate
        return frame


def _without_torch(values: Any) -> Any:
    """A tensor as NumPy can take it; anything else as it is."""
    if not hasattr(values, "detach"):
        return values
    return values.detach().cpu().float() if values.is_floating_point() else values.cpu()


Audio = Encoded | Samples


def as_audio(value: object, base: Path | None, rate: int | None = None) -> Audio:
    """A path, bytes, an open file, an array, (array, rate), or a dict of those as datasets has them.

    Args:
        base: The folder of a table whose cell this is, where a path may be spelled loosely. None takes it as it is.
    """
    if isinstance(value, Mapping):
        rate = next((value[key] for key in RATE_KEYS if value.get(key)), rate)
        value = next((value[key] for key in ("array", "raw", "bytes", "path") if value.get(key) is not None), None)
    if isinstance(value, str | os.PathLike):
        return os.path.expanduser(value) if base is None else locate(os.fspath(value), base)
    if isinstance(value, bytes | bytearray | memoryview):
        return bytes(value)
    if value is None:
        raise BadAudio("missing")
    if hasattr(value, "read"):
        if base is not None:  # a table's audio is read more than once
            raise BadAudio("an open file; give its bytes or its path")
        return value  # type: ignore[return-value]
    if isinstance(value, tuple) and len(value) == 2 and np.ndim(value[0]) and not np.ndim(value[1]):
        return Samples(value[0], int(value[1]))
    return Samples(value, int(rate or SAMPLING_RATE))


def blocks(audio: Audio, note: Note = lambda _: None, start: int = 0) -> Iterator[np.ndarray]:
    """Yield the recording as blocks (samples, channels) of at most a second.

    Args:
        note: Is told of damage, which costs only the damaged part.
        start: The whole second to begin at. Above 0, the audio's `Facts` must say that it is seekable.

    Raises:
        BadAudio: If none of it can be decoded.
    """
    with _naming_faults():
        if isinstance(audio, Samples):
            found = audio.blocks(start)
        else:
            found = (block for stream in streams_of(audio) for block in decoding.decode(stream, note, start))
        for block in found:
            if not (np.abs(block) < MAX_AMPLITUDE).all():
                raise BadAudio("non-finite samples")
            yield block


def mono(block: np.ndarray, channel: int | None = None) -> np.ndarray:
    """(samples, channels) -> (samples,): one channel, or their mix. If opposite phases would cancel, one is taken."""
    if channel is not None or block.shape[1] == 1:
        return block[:, min(channel or 0, block.shape[1] - 1)]
    mix: np.ndarray = block.mean(1)
    energies = np.square(block).sum(0)
    if np.square(mix).sum() < CANCELLED_BELOW * energies.sum() / len(energies) ** 2:
        return block[:, np.argmax(energies >= energies.max() / 2)]
    return mix


class Facts(NamedTuple):
    """A recording's length, its own rate and channels, and whether a stretch of it can be found by seeking."""

    seconds: float
    rate: int
    channels: int
    is_seekable: bool


def facts(audio: Audio) -> Facts:
    """Measure a recording, from its header or its packets where that will do. What can hold NaN is scanned for it."""
    with _naming_faults():
        if isinstance(audio, Samples):
            found = Facts(len(audio.array) / audio.rate, audio.rate, audio.array.shape[1], True)
            if not (np.abs(audio.array) < MAX_AMPLITUDE * audio.full_scale).all():
                raise BadAudio("non-finite samples")
        elif isinstance(audio, str) and not os.path.isfile(audio):
            raise BadAudio("missing")
        elif isinstance(audio, str) and (header := trusted_header(audio)):
            found = Facts(header.frames / header.rate, header.rate, header.channels, True)
        else:
            parts = list(map(_facts_of_stream, streams_of(audio)))
            is_seekable = len(parts) == 1 and parts[0].is_seekable
            found = parts[0]._replace(seconds=sum(part.seconds for part in parts), is_seekable=is_seekable)
    if found.seconds > MAX_SECONDS:
        raise BadAudio(f"longer than the limit of {MAX_SECONDS // 3600} hours")
    return found


def _facts_of_stream(stream: decoding.Stream) -> Facts:
    with decoding.opened(stream) as (container, track):
        timeline = decoding.Timeline(container)
        seconds = 0.0
        for packet in decoding.packets(container, track, lambda: None):
            if packet.duration:
                stamp = None if packet.pts is None else float(packet.pts * track.time_base)
                length = float(packet.duration * track.time_base)
                timeline.place(stamp, length)
                seconds = timeline.end if stamp is None else stamp + length - timeline.origin
        name = decoding.format_of(container)
        is_seekable = timeline.is_regular and name != "aac" and not stream.runs_on
        found = Facts(seconds, track.rate, track.channels, is_seekable)
        must_decode = not is_seekable or not seconds or track.codec_context.name.startswith("pcm_f")
    if not must_decode:
        return found
    samples = 0
    for block in decoding.decode(stream, lambda _: None):
        samples += len(block)
        if not (np.abs(block) < MAX_AMPLITUDE).all():
            raise BadAudio("non-finite samples")
    return found._replace(seconds=samples / SAMPLING_RATE)


def duration(audio: Audio) -> float:
    return facts(audio).seconds


def stretch(
    audio: Audio, start: int, length: int, is_seekable: bool, note: Note = lambda _: None
) -> Iterator[np.ndarray]:
    """Yield the blocks (samples, channels) of `length` samples from `start` on, both counted at 16 kHz."""
    # A second early, so that the decoder and the resampler have settled.
    second = start // SAMPLING_RATE - 1 if is_seekable and start >= SEEK_FROM_SECONDS * SAMPLING_RATE else 0
    position = second * SAMPLING_RATE
    for block in blocks(audio, note, second):
        if position + len(block) > start:
            yield block[max(start - position, 0) : start + length - position]
        position += len(block)
        if position >= start + length:
            return


def read(audio: Audio, start: int, length: int, channel: int | None = None, is_seekable: bool = False) -> np.ndarray:
    """(length,) samples from `start` on, as a pass from the beginning gives them."""
    wave = _read_directly(audio, start, length) if is_seekable else None
    if wave is None:
        wave = joined(mono(block, channel) for block in stretch(audio, start, length, is_seekable))
    if length - len(wave) > min(length // 2, SAMPLING_RATE // 4):  # lossy formats overstate their length a little
        raise BadAudio("truncated")
    return np.pad(wave, (0, length - len(wave)))


def joined(waves: Iterable[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.zeros(0, np.float32), *waves])


def _read_directly(audio: Audio, start: int, length: int) -> np.ndarray | None:
    """Seek in a WAV or FLAC that needs neither mixing nor resampling; None for any other audio, and after damage."""
    if isinstance(audio, str) and audio.lower().endswith((".wav", ".flac")):
        with (
            suppress(OSError, RuntimeError),
            open(audio, "rb") as raw,
            soundfile.SoundFile(raw.fileno(), closefd=False) as file,
        ):
            if (file.samplerate, file.channels) == (SAMPLING_RATE, 1) and file.subtype.startswith("PCM"):
                file.seek(start)
                wave: np.ndarray = file.read(length, dtype="float32")
                return wave if len(wave) == length else None
    return None


@contextmanager
def _naming_faults() -> Iterator[None]:
    try:
        yield
    except BadAudio:
        raise
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        raise BadAudio("missing") from None
    except Exception as error:  # decoders raise many types, and none of them may end a run
        raise BadAudio(f"broken ({first_line(error)})") from None
