"""MP3s by their frames: the true length whatever the header says, and crops that cost the same anywhere."""

from __future__ import annotations

import hashlib
import mmap
import struct
from array import array
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from ..files import atomic, cache_root
from .containers import as_array
from .parts import TRAILER_BYTES, BadAudio, SoundPart, Stored
from .paths import file_stamp

KILOBITS = (
    (0, 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160),
    (0, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320),  # MPEG 1
)
RATES = {3: (44_100, 48_000, 32_000), 2: (22_050, 24_000, 16_000), 0: (11_025, 12_000, 8000)}  # by MPEG version
LONG_SECONDS = 600  # libsndfile seeks by reading from the start
DECODER_DELAY, SETTLING_FRAMES = 529, 12  # a frame may borrow bits from those before it


class Frame(NamedTuple):
    size: int
    rate: int
    samples: int


@cache
def _frame(header: bytes) -> Frame | None:
    """From the first three bytes of a Layer III frame."""
    if len(header) < 3 or header[0] != 0xFF or header[1] & 0xE6 != 0xE2:
        return None
    version, bits, rate = header[1] >> 3 & 3, header[2] >> 4, header[2] >> 2 & 3
    if version == 1 or bits in (0, 15) or rate == 3:
        return None
    samples, hertz = 1152 if version == 3 else 576, RATES[version][rate]
    return Frame(samples * 125 * KILOBITS[version == 3][bits] // hertz + (header[2] >> 1 & 1), hertz, samples)


def _tag_size(head: bytes) -> int:
    """Of an ID3v2 tag that begins here; else 0."""
    if len(head) < 10 or not head.startswith(b"ID3"):
        return 0
    return 10 + sum((byte & 0x7F) << 7 * (3 - place) for place, byte in enumerate(head[6:10]))


def _summary(frame: bytes) -> tuple[int, int, int] | None:
    """From an encoder's first frame: the stream's bytes, and the samples to drop at its start and its end."""
    at = max(frame.find(b"Xing", 4, 44), frame.find(b"Info", 4, 44))
    if at < 0 or len(frame) < at + 144:
        return None
    gaps = int.from_bytes(frame[at + 141 : at + 144], "big")
    return struct.unpack_from(">I", frame, at + 12)[0], gaps >> 12, gaps & 0xFFF


def _offsets(content: bytes | mmap.mmap, rate: int) -> np.ndarray:
    """(frames,) where each begins. Tags and junk between them are passed over."""
    found, position, is_in_step = array("q"), 0, False
    while 0 <= position < len(content) - 4:
        frame = _frame(content[position : position + 3]) if content[position] == 0xFF else None
        # Out of step, three bytes may look like a header by chance, so the next frame must follow.
        if frame and (
            is_in_step
            or (content[position + frame.size : position + frame.size + 2] == content[position : position + 2])
        ):
            if frame.rate != rate:
                raise BadAudio("joined from MP3s of different rates; convert it")
            found.append(position)
            position, is_in_step = position + frame.size, True
        else:
            tag, is_in_step = _tag_size(content[position : position + 10]), False
            position = position + tag if tag else content.find(b"\xff", position + 1)
    return np.array(found)


def _cached_offsets(part: SoundPart) -> np.ndarray:
    stored, file = part.stored, None
    if isinstance(stored.source, str) and stored.size > 1 << 22:
        key = hashlib.sha256(ascii((stored, file_stamp(stored.source))).encode()).hexdigest()[:32]
        file = cache_root() / "index" / f"mp3-{key}.npy"
        with suppress(OSError, ValueError, EOFError):
            return np.load(file, mmap_mode="r")
    with stored.content() as content:
        offsets = _offsets(content, part.rate)
    if file is not None:
        with suppress(OSError), atomic(file, shared=True) as scratch, scratch.open("wb") as handle:
            np.save(handle, offsets)
    return offsets


@dataclass(frozen=True)
class Mp3Part:
    """Attributes:
    offsets: (MP3 frames,) in bytes.
    delay: Decoded samples that come before the audio.
    """

    stored: Stored
    rate: int
    frames: int
    channels: int
    offsets: np.ndarray
    delay: int

    def read(self, first: int, last: int) -> np.ndarray:
        import av

        size = 1152 if self.rate >= 32_000 else 576
        begin, end = max(0, (first + self.delay) // size - SETTLING_FRAMES), (last + self.delay) // size + 1
        starts = self.offsets[begin:end].tolist()
        if not starts:
            return np.zeros((0, self.channels), np.float32)
        content, codec = (
            self.stored.bytes_at(starts[0], starts[-1] - starts[0] + 2000),
            av.CodecContext.create("mp3", "r"),
        )
        values = np.zeros((len(starts), size, self.channels), np.float32)
        for row, start in zip(values, starts):
            at = start - starts[0]
            frame = _frame(content[at : at + 3])
            with suppress(av.InvalidDataError, BadAudio):  # a frame whose borrowed bits are missing stays silent
                decoded = as_array(codec.decode(av.Packet(content[at : at + (frame.size if frame else 0)])))
                row[: len(decoded)] = decoded[:size, : self.channels]
        skip = first + self.delay - begin * size
        return values.reshape(-1, self.channels)[skip : skip + max(0, min(last, self.frames) - first)]


def mp3_part(part: SoundPart) -> SoundPart | Mp3Part:
    """`part` itself, if it is short and its header accounts for the whole file."""
    start = _tag_size(part.stored.bytes_at(0, 10))
    summary = _summary(part.stored.bytes_at(start, 200))
    is_honest = summary is not None and abs(part.stored.size - start - summary[0]) <= TRAILER_BYTES // 8
    if part.subtype != "MPEG_LAYER_III" or (is_honest and part.frames <= LONG_SECONDS * part.rate):
        return part
    offsets, size = _cached_offsets(part), 1152 if part.rate >= 32_000 else 576
    if len(offsets) < 2:
        return part
    if summary is None:
        return Mp3Part(part.stored, part.rate, len(offsets) * size, part.channels, offsets, 0)
    frames = (len(offsets) - 1) * size - summary[1] - max(summary[2], DECODER_DELAY)
    return Mp3Part(part.stored, part.rate, frames, part.channels, offsets[1:], summary[1] + DECODER_DELAY)
