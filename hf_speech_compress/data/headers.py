"""What the headers of WAV and FLAC files say, and whether it can be believed."""

from __future__ import annotations

import io
import os
import stat
import struct
from typing import IO, NamedTuple

import soundfile

from .decoding import Encoded, InFile, Stream

EXACT_SUBTYPES = ("PCM_16", "PCM_24", "PCM_32", "PCM_U8", "PCM_S8", "ULAW", "ALAW")  # whole samples, and never NaN
TRAILER_BYTES = 4096  # of tags after the last FLAC frame


class Header(NamedTuple):
    frames: int
    rate: int
    channels: int


def streams_of(source: Encoded) -> list[Stream]:
    """The source as FFmpeg should open it.

    A recorder that was cut off leaves too small a size in a WAV's header, and `cat` leaves a second file behind it.
    FFmpeg would stop early at both.
    """
    if isinstance(source, str) and not stat.S_ISREG(os.stat(source).st_mode):  # a pipe can be read only once
        return [Stream(source)]
    if not isinstance(source, str | bytes):
        return [Stream(source)]
    streams: list[Stream] = []
    with open(source, "rb") if isinstance(source, str) else io.BytesIO(source) as file:
        size = file.seek(0, os.SEEK_END)
        start = 0
        while start < size or not streams:
            end, runs_on = _end_of_wav(file, start, size)
            if (start, end) == (0, size):
                return [Stream(source, runs_on)]
            part = InFile(os.path.abspath(source), start, end - start) if isinstance(source, str) else source[start:end]
            streams.append(Stream(part, runs_on))
            start = end
    return streams


def _end_of_wav(file: IO[bytes], start: int, size: int) -> tuple[int, bool]:
    """Where the WAV at `start` ends, and whether its samples run on past their stated size."""
    file.seek(start)
    if file.read(4) != b"RIFF":
        return size, False
    position = start + 12
    has_samples = False
    while file.seek(position) + 8 <= size:
        name, length = struct.unpack("<4sI", file.read(8))
        if name == b"RIFF":
            return position, False
        is_chunk = name.replace(b" ", b"").replace(b"_", b"").isalnum() and position + 8 + length <= size + 1
        if has_samples and not is_chunk:
            return size, not name.startswith((b"ID3", b"TAG"))
        has_samples |= name == b"data"
        position += 8 + length + length % 2
    return size, False


def trusted_header(path: str) -> Header | None:
    """The header of a plain WAV or FLAC file that accounts for all of it; else None."""
    if not path.lower().endswith((".wav", ".flac")) or streams_of(path) != [Stream(path)]:
        return None
    try:
        with open(path, "rb", buffering=0) as raw, soundfile.SoundFile(raw.fileno(), closefd=False) as file:
            header = Header(file.frames, file.samplerate, file.channels)
            if file.subtype not in EXACT_SUBTYPES or not 0 < file.frames < 1 << 60:
                return None
            if file.format != "FLAC":
                return header
            # In joined FLACs, a seek fails, or lands in the wrong part of the file.
            size = os.fstat(raw.fileno()).st_size
            file.seek(file.frames // 4)
            early = raw.tell()
            file.seek(file.frames - 1)
            return header if raw.tell() >= size - TRAILER_BYTES and early < size // 2 else None
    except RuntimeError:
        return None
