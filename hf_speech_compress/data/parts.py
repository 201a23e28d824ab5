"""A recording as the stretches that can each be decoded from any point. A joined file has several."""

from __future__ import annotations

import io
import mmap
import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import soundfile

SAMPLING_RATE = 16_000  # as in `modeling`, which would import torch
CONTAINER_SUFFIXES = (".m4a", ".mp4", ".aac", ".webm", ".mka", ".wma", ".amr")
AUDIO_SUFFIXES = (
    *(".wav", ".wave", ".flac", ".mp3", ".ogg", ".oga", ".opus", ".sph", ".nist", ".aif", ".aiff", ".au", ".caf"),
    *CONTAINER_SUFFIXES,
)
SAMPLE_BYTES = {"PCM_U8": 1, "ULAW": 1, "ALAW": 1, "PCM_16": 2, "PCM_24": 3, "PCM_32": 4, "FLOAT": 4, "DOUBLE": 8}
TRAILER_BYTES = 4096  # of tags, that need no closer look


class BadAudio(Exception):
    """This recording cannot be used. The message is the reason."""


class Part(Protocol):
    @property
    def rate(self) -> int: ...
    @property
    def frames(self) -> int: ...
    @property
    def channels(self) -> int: ...

    def read(self, first: int, last: int) -> np.ndarray:
        """(frames, channels) in float32; fewer at the end."""


class _Window(io.RawIOBase):
    """Some bytes of a file, as a file."""

    def __init__(self, path: str, start: int, size: int) -> None:
        self._file, self._start, self._size, self._position = open(path, "rb"), start, size, 0  # noqa: SIM115

    def tell(self) -> int:
        return self._position

    def readable(self) -> bool:
        return True

    seekable = readable

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = max(0, offset + (0, self._position, self._size)[whence])
        return self._position

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        self._file.seek(self._start + self._position)
        count = self._file.readinto(memoryview(buffer)[: max(0, self._size - self._position)])
        self._position += count
        return count

    def close(self) -> None:
        self._file.close()
        super().close()


@dataclass(frozen=True)
class Stored:
    """Encoded audio: `size` bytes from `start` of a file or of a byte string. `is_whole` if that is all of it."""

    source: str | bytes
    start: int
    size: int
    is_whole: bool = False

    def within(self, start: int, end: int) -> Stored:
        return Stored(self.source, self.start + start, end - start)

    def open(self) -> io.BytesIO | _Window:
        if isinstance(self.source, bytes):
            return io.BytesIO(self.source[self.start : self.start + self.size])
        return _Window(self.source, self.start, self.size)

    def bytes_at(self, start: int, size: int) -> bytes:
        with self.open() as file:
            file.seek(start)
            return file.read(size) or b""

    @contextmanager
    def content(self) -> Iterator[bytes | mmap.mmap]:
        """All of it, without reading a large file into memory."""
        if isinstance(self.source, str) and self.is_whole:
            with open(self.source, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as mapped:
                yield mapped
        else:
            yield self.bytes_at(0, self.size)

    @contextmanager
    def sound_file(self, **raw: object) -> Iterator[soundfile.SoundFile]:
        if isinstance(self.source, str) and self.is_whole:
            with soundfile.SoundFile(os.fsencode(self.source) if os.name != "nt" else self.source) as file:
                yield file
        else:
            with self.open() as stream, soundfile.SoundFile(stream, **raw) as file:
                yield file


@dataclass(frozen=True)
class SoundPart:
    """What libsndfile reads. With `is_raw`, `stored` holds bare little-endian samples."""

    stored: Stored
    rate: int
    frames: int
    channels: int
    format: str
    subtype: str
    is_raw: bool = False

    @classmethod
    def of(cls, stored: Stored) -> SoundPart:
        with stored.sound_file() as file:
            return cls(stored, file.samplerate, file.frames, file.channels, file.format, file.subtype)

    def read(self, first: int, last: int) -> np.ndarray:
        raw = {"samplerate": self.rate, "channels": self.channels, "subtype": self.subtype, "format": "RAW"}
        with self.stored.sound_file(**({**raw, "endian": "LITTLE"} if self.is_raw else {})) as file:
            first = min(first, self.frames)
            if file.seekable():
                file.seek(first)
            else:  # GSM and other telephone codecs
                for done in range(0, first, 1 << 20):
                    file.read(min(1 << 20, first - done), dtype="int16")
            return file.read(min(last, self.frames) - first, dtype="float32", always_2d=True)


def wav_parts(part: SoundPart) -> list[SoundPart]:
    """A recorder that was cut off leaves too small a size in the header, and `cat` leaves a second file behind it."""
    stored, frame_bytes = part.stored, SAMPLE_BYTES.get(part.subtype, 0) * part.channels
    if not frame_bytes or stored.size - part.frames * frame_bytes <= TRAILER_BYTES or stored.bytes_at(0, 4) != b"RIFF":
        return [part]
    position, samples_start = 12, None
    while len(header := stored.bytes_at(position, 8)) == 8:
        name, size = struct.unpack("<4sI", header)
        if name == b"RIFF":
            return [SoundPart.of(each) for each in joined_wavs(stored)]
        is_chunk = name.replace(b" ", b"").replace(b"_", b"").isalnum() and position + 8 + size <= stored.size + 1
        if samples_start is not None and not is_chunk and not name.startswith((b"ID3", b"TAG")):
            samples = stored.within(samples_start, stored.size)
            return [replace(part, stored=samples, frames=samples.size // frame_bytes, is_raw=True)]
        if name == b"data":
            samples_start = position + 8
        position += 8 + size + size % 2
    return [part]


def joined_wavs(stored: Stored) -> list[Stored]:
    """The files that `cat` put one behind the other. Each states its own size."""
    found, position = [], 0
    while (header := stored.bytes_at(position, 8)).startswith(b"RIFF") and len(header) == 8:
        end = min(stored.size, position + 8 + struct.unpack("<I", header[4:])[0])
        found.append(stored.within(position, end))
        position = end
    return found


def joined_streams(stored: Stored, marks: tuple[bytes, ...]) -> list[Stored]:
    """The file, cut wherever a stream begins with one of these marks."""
    starts = {0}
    with stored.content() as content:
        for mark in marks:
            position = content.find(mark, 0)
            while position >= 0:
                starts.add(position)
                position = content.find(mark, position + 1)
    # Ogg lists the streams that play together at the start, one short page each; FLAC may follow a tag.
    ordered = sorted(starts)
    cuts = [start for before, start in zip([-1000, *ordered], ordered) if start - before > 200]
    if len(cuts) > 1 and stored.bytes_at(0, 3) == b"ID3":
        del cuts[1]
    return [stored] if len(cuts) == 1 else [stored.within(a, b) for a, b in zip(cuts, [*cuts[1:], stored.size])]


def flac_is_one_stream(part: SoundPart) -> bool:
    """A seek to the last sample of a joined file fails, or ends far from the file's end. It costs less than a scan."""
    try:
        with part.stored.open() as stream, soundfile.SoundFile(stream) as file:
            file.seek(part.frames // 4)
            early = stream.tell()
            file.seek(part.frames - 1)
            return stream.tell() >= part.stored.size - TRAILER_BYTES and early < part.stored.size // 2
    except RuntimeError:
        return False
