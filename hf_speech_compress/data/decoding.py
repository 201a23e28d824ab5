"""Decode a recording in one pass through FFmpeg, to 16 kHz float32, at the times that a player shows."""

from __future__ import annotations

import io
import math
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO, NamedTuple

import av
import numpy as np
from av.stream import Disposition

from ..errors import first_line

SAMPLING_RATE = 16_000  # as in `modeling`, which would import torch
AUDIO_SUFFIXES = (
    *(".wav", ".wave", ".flac", ".mp3", ".ogg", ".oga", ".opus", ".sph", ".nist", ".aif", ".aiff", ".au", ".caf"),
    *(".m4a", ".m4b", ".aac", ".mka", ".wma", ".amr", ".ac3", ".mp2", ".spx", ".w64", ".wv", ".ape", ".gsm"),
    *(".mp4", ".m4v", ".mov", ".3gp", ".3g2", ".webm", ".mkv", ".ts", ".mts", ".m2ts", ".avi", ".flv", ".wmv"),
    *(".mpg", ".mpeg", ".ogv"),
)
# Playlists and the like name other files and hosts, which a recording must never make us open.
REFERRING_FORMATS = {"concat", "hls", "dash", "imf", "sdp", "rtp", "rtsp", "sap", "lavfi", "image2", "vobsub", "mlv"}
FORMATS = ",".join(sorted(name for name in av.formats_available if not REFERRING_FORMATS & {*name.split(",")}))
UNTIMED_FORMATS = ("aac", "mp3", "wav")  # their time stamps are only counted up, and go wrong where the rate changes
BROADCAST_FORMATS = ("mpegts", "mpeg", "ogg")  # a long jump in their time stamps is a new stream, and no gap
SIZED_FORMATS = ("mov", "flac")  # they state their length exactly
# In seconds.
LEAST_GAP = 0.04
LONGEST_GAP = 3600.0
LONGEST_BROADCAST_GAP = 10.0
MAX_FAILED_READS = 100
Note = Callable[[str], None]


class BadAudio(Exception):
    """This recording cannot be used. The message is the reason."""


class InFile(NamedTuple):
    """Encoded audio inside another file, such as a tar."""

    path: str
    offset: int
    size: int


Encoded = str | bytes | InFile | IO[bytes]


class Stream(NamedTuple):
    """Encoded audio that FFmpeg opens as one. With `runs_on`, a WAV's samples go on past the size in its header."""

    source: Encoded
    runs_on: bool = False


@contextmanager
def opened(stream: Stream) -> Iterator[tuple[av.container.InputContainer, av.AudioStream]]:
    """The container, and the audio track that a player would choose."""
    source = stream.source
    target: str | IO[bytes]
    if isinstance(source, str):
        target = f"file:{os.path.abspath(source)}"
    elif isinstance(source, InFile):
        target = f"subfile,,start,{source.offset},end,{source.offset + source.size},,:file:{source.path}"
    else:
        target = io.BytesIO(source) if isinstance(source, bytes) else source
    options = {
        "format_whitelist": FORMATS,
        "protocol_whitelist": "file,subfile",
        "ignore_length": f"{stream.runs_on:d}",
    }
    try:
        with av.open(target, "r", container_options=options, metadata_errors="ignore") as container:
            tracks = container.streams.audio
            if not tracks:
                raise BadAudio("has no audio track")
            yield container, max(tracks, key=lambda track: Disposition.default in track.disposition)
    except av.FFmpegError as error:
        raise BadAudio(f"broken ({error.strerror or first_line(error)})") from None


class Timeline:
    """Places each packet or frame of a track: right after the last, or later where its time stamp leaves a gap.

    Attributes:
        end: Where the last one ended, in seconds.
        is_regular: So far, time stamps were the times themselves, so that seeking by them is safe.
    """

    def __init__(self, container: av.container.InputContainer, start: float = 0.0) -> None:
        name = format_of(container)
        self.end = start
        self.is_regular = True
        self.origin = (container.start_time or 0) / av.time_base
        self._is_timed = name not in UNTIMED_FORMATS
        self._longest_gap = LONGEST_BROADCAST_GAP if name in BROADCAST_FORMATS else LONGEST_GAP

    def place(self, stamp: float | None, seconds: float) -> float:
        """Add so many seconds with this time stamp. Returns the gap before them."""
        gap = stamp - self.origin - self.end if stamp is not None and self._is_timed else 0.0
        if gap < -LEAST_GAP or gap > self._longest_gap:  # joined files begin their stamps anew
            self.origin += gap
            self.is_regular = False
            gap = 0.0
        elif gap > LEAST_GAP:
            self.is_regular = False
        else:
            gap = 0.0
        self.end += gap + seconds
        return gap


def format_of(container: av.container.InputContainer) -> str:
    return container.format.name.split(",")[0]


def packets(
    container: av.container.InputContainer, track: av.AudioStream, on_damage: Callable[[], None]
) -> Iterator[av.Packet]:
    """The track's packets. After damage, the demuxer goes on from wherever it finds its feet."""
    for _ in range(MAX_FAILED_READS):
        try:
            yield from container.demux(track)
            return
        except av.FFmpegError:
            on_damage()


def decode(stream: Stream, note: Note, start: int = 0) -> Iterator[np.ndarray]:
    """Yield blocks (samples, channels) of at most a second.

    Args:
        note: Is told of damage, gaps and a missing end.
        start: The whole second to begin at, by seeking. The track must be regular.
    """
    with opened(stream) as (container, track):
        timeline = Timeline(container, start)
        damaged: list[float] = []
        read_on = partial(_frames, container, track, lambda: damaged.append(timeline.end))
        frames = _from(start, container, track, read_on) if start else read_on()
        yield from resample(_in_time(frames, timeline, note))
        has_rate = bool(track.rate)
        stated = float((track.duration or 0) * track.time_base) if format_of(container) in SIZED_FORMATS else 0.0
    if timeline.end == start and (damaged or not has_rate):
        raise BadAudio("broken (none of it can be decoded)")
    if stated - timeline.end > 0.25:
        note(f"it is cut off after {timeline.end:.1f} of its {stated:.1f} s")
    elif damaged:
        note(f"it is damaged or cut off at {damaged[0]:.1f} s, and what could not be decoded is left out")


def _frames(
    container: av.container.InputContainer, track: av.AudioStream, on_damage: Callable[[], None]
) -> Iterator[av.AudioFrame]:
    for packet in packets(container, track, on_damage):
        try:
            frames = track.decode(packet)
        except av.FFmpegError:
            on_damage()
        else:
            yield from frames


def _from(
    second: int,
    container: av.container.InputContainer,
    track: av.AudioStream,
    read_on: Callable[[], Iterator[av.AudioFrame]],
) -> Iterator[av.AudioFrame]:
    """Seek, and yield the frames from this second on, to the sample, so that they resample as in a whole pass."""
    first = next(read_on())
    container.seek(int((first.time + second - 1) / track.time_base), stream=track)
    frames = read_on()
    for frame in (frame for frame in frames if frame.pts is not None):
        position = round((frame.time - first.time) * frame.sample_rate)
        rounding = math.remainder(position - first.samples, frame.samples)
        if abs(rounding) <= track.time_base * frame.sample_rate:  # Matroska's time stamps are whole milliseconds
            position -= round(rounding)
        skipped = second * frame.sample_rate - position
        if skipped < -LEAST_GAP * frame.sample_rate:
            raise BadAudio("broken (it cannot be read from the middle)")
        if skipped < frame.samples:
            rest = av.AudioFifo()
            frame.pts = None
            rest.write(frame)
            if skipped > 0:
                rest.read(skipped)
            if trimmed := rest.read():
                trimmed.pts = None  # the queue counts from zero
                yield trimmed
            break
    yield from frames


def _in_time(frames: Iterable[av.AudioFrame], timeline: Timeline, note: Note) -> Iterator[av.AudioFrame | float]:
    """The frames, and between them the seconds of each gap."""
    gaps = []
    for frame in frames:
        before = timeline.end
        if gap := timeline.place(frame.time if frame.pts is not None else None, frame.samples / frame.sample_rate):
            gaps += [before] * (before > 0)  # a track may begin later than its video
            yield gap
        yield frame
    if gaps:
        note(f"its audio has {'a gap' if len(gaps) == 1 else f'{len(gaps)} gaps, the first'} at {gaps[0]:.1f} s")


def resample(parts: Iterable[av.AudioFrame | float]) -> Iterator[np.ndarray]:
    """Frames of any format and rate, and seconds of silence -> blocks (samples, channels) at 16 kHz."""
    resampler = None
    kind = None
    for part in parts:
        new_kind = (part.format.name, part.layout.name, part.sample_rate) if isinstance(part, av.AudioFrame) else None
        if resampler is not None and new_kind != kind:
            yield from map(_as_array, resampler.resample(None))
            resampler = None
        kind = new_kind
        if isinstance(part, av.AudioFrame):
            resampler = resampler or av.AudioResampler("flt", rate=SAMPLING_RATE, frame_size=SAMPLING_RATE)
            part.pts = None
            yield from map(_as_array, resampler.resample(part))
        else:
            samples = round(part * SAMPLING_RATE)
            for done in range(0, samples, SAMPLING_RATE):
                yield np.zeros((min(SAMPLING_RATE, samples - done), 1), np.float32)
    if resampler is not None:
        yield from map(_as_array, resampler.resample(None))


def _as_array(frame: av.AudioFrame) -> np.ndarray:
    return frame.to_ndarray().reshape(frame.samples, -1)
