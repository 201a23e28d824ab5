"""What only FFmpeg's decoders read, through PyAV: m4a, webm, long MP3s, and streams that do not state their length."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from .parts import BadAudio, SoundPart, Stored

if TYPE_CHECKING:
    import av

# By the first bytes. FFmpeg is never left to guess, since some of its formats name other files and hosts.
FORMATS = {b"\x1aE\xdf\xa3": "matroska", b"0&\xb2u": "asf", b"#!AMR": "amr", b"fLaC": "flac", b"OggS": "ogg"}
FORMATS |= {b"\xff\xf1": "aac", b"\xff\xf9": "aac"}
LONG_MP3_SECONDS = 600  # libsndfile seeks by decoding from the start


def container_format(stored: Stored) -> str | None:
    head = stored.bytes_at(0, 10)
    if head.startswith(b"ID3") and len(head) == 10:  # its size has seven bits to a byte
        head = stored.bytes_at(10 + sum(byte << 7 * place for place, byte in enumerate(head[:5:-1])), 10)
    if head[4:8] == b"ftyp":
        return "mp4"
    return next((name for mark, name in FORMATS.items() if head.startswith(mark)), None)


@contextmanager
def _opened(stored: Stored, name: str) -> Iterator[av.container.InputContainer]:
    import av

    with stored.open() as file, av.open(file, "r", format=name, metadata_errors="ignore") as container:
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
        import av

        with _opened(self.stored, self.format) as container:
            stream = container.streams.audio[0]
            origin = float((stream.start_time or 0) * stream.time_base)
            if first > self.rate:
                container.seek(int((origin + first / self.rate - 0.5) / stream.time_base), stream=stream)
            frames = []
            for packet in container.demux(stream):
                with suppress(av.InvalidDataError):  # a tag between two joined MP3s, or a frame that borrows bits
                    frames += packet.decode()
                if frames and ((frames[-1].time or 0.0) - origin) * self.rate > last:
                    break
            values = as_array(frames)
            skip = first - round(((frames[0].time or 0.0) - origin) * self.rate)
        return np.pad(values, ((max(-skip, 0), 0), (0, 0)))[max(skip, 0) :][: last - first]


def mp3_part(part: SoundPart) -> SoundPart | ContainerPart:
    """`part` itself, if it is short and its header accounts for all its frames."""
    with _opened(part.stored, "mp3") as container:
        stream = container.streams.audio[0]
        ticks = sum(packet.duration or 0 for packet in container.demux(stream)) - (stream.start_time or 0)
        frames = round(ticks * stream.time_base * part.rate)
    is_honest = 0 <= frames - part.frames < part.rate // 5  # an encoder pads the last frames
    if is_honest and part.frames <= LONG_MP3_SECONDS * part.rate:
        return part
    return ContainerPart(part.stored, "mp3", part.rate, part.frames if is_honest else frames, part.channels)
