"""Encoded audio for tests, made with PyAV."""

import io
from fractions import Fraction

import av
import numpy as np


class Pipe(io.RawIOBase):
    """Written once, and read once, without seeking."""

    def __init__(self, content=b""):
        self.content = content

    def writable(self):
        return True

    readable = writable

    def write(self, data):
        self.content += bytes(data)
        return len(data)

    def readinto(self, buffer):
        taken, self.content = self.content[: len(buffer)], self.content[len(buffer) :]
        buffer[: len(taken)] = taken
        return len(taken)


def frame_of(wave, start=0):
    """Of (samples,) or (samples, 2) at 16 kHz."""
    layout = "mono" if wave.ndim == 1 else "stereo"
    frame = av.AudioFrame.from_ndarray(np.ascontiguousarray(wave, "f4").reshape(1, -1), "flt", layout)
    frame.sample_rate, frame.pts, frame.time_base = 16_000, start, Fraction(1, 16_000)
    return frame


def encoded(wave, kind, codec, rate=16_000, piped=False, gap=None, muxing=None, **options):
    """With a `gap` (at, seconds), the later packets' time stamps are moved by so much."""
    target = Pipe() if piped else io.BytesIO()
    with av.open(target, "w", format=kind, options=muxing or {}) as container:
        frame = frame_of(wave)
        stream = container.add_stream(codec, rate, layout=frame.layout.name, options=options)
        for packet in [*stream.encode(frame), *stream.encode(None)]:
            if gap and packet.pts * packet.time_base >= gap[0]:
                packet.pts = packet.dts = packet.pts + round(gap[1] / packet.time_base)
            container.mux(packet)
    return target.content if piped else target.getvalue()
