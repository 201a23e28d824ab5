"""What only FFmpeg's decoders read, through PyAV: m4a, webm, and streams that do not state their length."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from .parts import BadAudio, Stored

if TYPE_CHECKING:
    import av

# By the first bytes. FFmpeg is never left to guess, since some of its formats name other files and hosts.
FORMATS = {b"\x1aE\xdf\xa3": "matroska", b"0&\xb2u": "asf", b"#!AMR": "amr", b"fLaC": "flac", b"OggS": "ogg"}
FORMATS |= {b"\xff\xf1": "aac", b"\xff\xf9": "aac"}


def container_format(head: bytes) -> str | None:
    return (
        "mp4" if head[4:8] == b"ftyp" else next((name for mark, name in FORMATS.items() if head.startswith(mark)), None)
    )


@contextmanager
def _opened(stored: Stored, name: str) -> Iterator[av.container.InputContainer]:
    try:
        import av
    except ImportError:
        raise BadAudio("this file needs PyAV, the av extra: pip install av") from None
    with stored.open() as file, av.open(file, "r", format=name) as container:
        yield container


def as_array(frames: Iterable[av.AudioFrame]) -> np.ndarray:
    """(samples, channels) in float32."""
    import av

    to_float = av.AudioResampler(format="fltp")
    blocks = [converted.to_ndarray().T for frame in frames for converted in to_float.resample(frame)]
    if not blocks:
        raise BadAudio("truncated")
    return np.concatenate(blocks)


@dataclass(frozen=True)
class ContainerPart:
    stored: Stored
    format: str
    rate: int
    frames: int
    channels: int

    @classmethod
    def of(cls, stored: Stored, name: str) -> ContainerPart:
        with _opened(stored, name) as container:
            stream = container.streams.audio[0]
            if name == "mp4" and stream.duration and stream.frames:
                seconds = stream.duration * stream.time_base
            else:  # the others state no length, or guess one from the bit rate
                seconds = sum(frame.samples / frame.sample_rate for frame in container.decode(stream))
            return cls(stored, name, stream.rate, round(seconds * stream.rate), stream.channels)

    def read(self, first: int, last: int) -> np.ndarray:
        with _opened(self.stored, self.format) as container:
            stream = container.streams.audio[0]
            origin = float((stream.start_time or 0) * stream.time_base)
            if first > self.rate:
                container.seek(int((origin + first / self.rate - 0.5) / stream.time_base), stream=stream)
            frames = []
            for frame in container.decode(stream):
                frames.append(frame)
                if ((frame.time or 0.0) - origin) * self.rate > last:
                    break
            values = as_array(frames)
            skip = first - round(((frames[0].time or 0.0) - origin) * self.rate)
        return np.pad(values, ((max(-skip, 0), 0), (0, 0)))[max(skip, 0) :][: last - first]
