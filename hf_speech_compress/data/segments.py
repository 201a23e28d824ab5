"""Which columns give a segment's start, end, length and channel, and what their values mean."""

from __future__ import annotations

import datetime
import math
import re
import unicodedata
from collections.abc import Callable, Mapping
from typing import NamedTuple

ROLE_WORDS = {
    "start": "start|begin|beginning|beg|onset|tmin|xmin|t0|from",
    "end": "end|ending|stop|finish|until|tmax|xmax|t1|to",
    "length": "duration|dur|length|len",
    "offset": "offset",
    "channel": "channel|chan|ch",
}
UNIT_WORDS = {
    "ms": "milliseconds?|millis|millisecs?|msecs?|ms",
    "us": "microseconds?|usecs?|us",
    "min": "minutes?|mins?",
    "samples": "samples?|smp",
    "s": "seconds?|secs?|s",
}
FILLERS = "timestamp|timecode|time|ts|tc|t|segment|seg|audio|clip|utterance|utt|speech"
FILLERS += "|in|at|position|pos|offset|index|idx|id|number|no"
NOTATION = re.compile(r"\W+(hh:)?(mm:)?ss[.:](ms(ec)?|m+|s+)\W*$", re.IGNORECASE)  # as in ELAN's "Begin Time - ss.msec"
LOOK_ALIKES = {"start", "begin", "onset", "end", "stop", "offset", "channel", "segment", "timestamp", "timestamps"}
HARMLESS = {"id", "name", "date", "path", "file", "filepath", "filename"}  # beside a look-alike, such as segment_id
WHOLE_NAMES = {
    "frameoffset": ("start", "samples"),
    "numframes": ("length", "samples"),
    "nframes": ("length", "samples"),
}
WHOLE_NAMES |= {"numsamples": ("length", "samples"), "nsamples": ("length", "samples")}
SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "min": 60.0, "m": 60.0, "h": 3600.0}
RATES = (1000, 8000, 11_025, 16_000, 22_050, 24_000, 32_000, 44_100, 48_000, 88_200, 96_000)
CHANNEL_NAMES = {"a": 0, "b": 1, "l": 0, "r": 1, "left": 0, "right": 1}
_UNITS = "|".join(UNIT_WORDS.values())
_NAME = re.compile(
    rf"(?:{FILLERS})*?(?P<before>{_UNITS})?(?P<role>{'|'.join(ROLE_WORDS.values())})(?:{FILLERS})*?(?P<after>{_UNITS})?(?:{FILLERS})*"
)


class Column(NamedTuple):
    name: str
    unit: str | None


class Segment(NamedTuple):
    start: float
    end: float | None
    channel: int | None


def words_of(name: str) -> list[str]:
    """`startTime (ms)` -> start, time, ms."""
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def _key_of(word: str, table: Mapping[str, str]) -> str:
    return next(key for key, pattern in table.items() if re.fullmatch(pattern, word))


def read_name(name: str) -> tuple[str, str | None] | None:
    """A column's role and unit, if its name gives a role."""
    squashed = "".join(words_of(NOTATION.sub("", name[:200])))[:60]
    if squashed in WHOLE_NAMES:
        return WHOLE_NAMES[squashed]
    found = _NAME.fullmatch(squashed)
    if found is None or found["before"] in ("s", "us"):
        return None
    unit = found["after"] or found["before"]
    return _key_of(found["role"], ROLE_WORDS), _key_of(unit, UNIT_WORDS) if unit else None


def is_empty(value: object) -> bool:
    return (
        value is None
        or (isinstance(value, str) and not value.strip())
        or (isinstance(value, float) and math.isnan(value))
    )


def _is_missing(time: object) -> bool:
    return is_empty(time) or str(time).strip().casefold() in ("nan", "null", "none", "na", "n/a")


def read_time(value: object, unit: str | None) -> tuple[float, str | None] | None:
    """A number and its unit, which a notation such as 1:02.5 or 1500ms sets. None if it is no time."""
    if isinstance(value, datetime.timedelta):
        return value.total_seconds(), "s"
    if isinstance(value, int | float) and not isinstance(value, bool):
        return (float(value), unit) if math.isfinite(value) else None
    text = re.sub(r"^(0 days? |pt)|\s|'", "", unicodedata.normalize("NFKC", str(value)).strip().casefold())[:60]
    if unit in ("samples", "ms", "us") and re.fullmatch(r"\d{1,3}([,.]\d{3}){2,}|\d{1,3},\d{3}", text):
        text = re.sub("[,.]", "", text)
    text = text.replace(",", "." if "." not in text else "")
    if re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d{1,2})?", text):
        return float(text), unit
    if re.fullmatch(r"(\d+:){1,2}\d+(\.\d*)?", text):
        return sum(float(part) * 60**place for place, part in enumerate(reversed(text.split(":")))), "s"
    part = rf"(\d+(?:\.\d+)?)({_UNITS}|h|m)"
    if not re.fullmatch(f"(?:{part})+", text):
        return None
    amounts = [(float(n), word if word in "hm" else _key_of(word, UNIT_WORDS)) for n, word in re.findall(part, text)]
    if amounts[0][1] == "samples":
        return amounts[0]
    return sum(number * SECONDS.get(amount_unit, 0.0) for number, amount_unit in amounts), "s"


def read_channel(value: object) -> int | None:
    """None for all of them. Raises ValueError if it names no channel."""
    if isinstance(value, list):
        return read_channel(value[0]) if len(value) == 1 else None
    text = "" if is_empty(value) else str(value).strip().casefold().removesuffix(".0").strip("[]")
    if text in ("", "-1", "all", "both", "mix", "mono", "stereo"):
        return None
    number = CHANNEL_NAMES[text] if text in CHANNEL_NAMES else int(re.sub(r"^ch(an(nel)?)?[ _-]?", "", text))
    if not 0 <= number < 1024:
        raise ValueError(text)
    return number


class SegmentColumns:
    """The rule for rows with the columns of `first`, whose values settle what a doubtful name is.

    Attributes:
        unclear: Columns that look like a segment's, and are not understood.
    """

    def __init__(self, first: Mapping[str, object]) -> None:
        self.roles: dict[str, list[Column]] = {role: [] for role in ROLE_WORDS}
        self.unclear: list[str] = []
        for name, value in first.items():
            found = read_name(name)
            words = set(words_of(name))
            if found is not None and self._fits(found[0], words, value):
                self.roles[found[0]].append(Column(name, found[1]))
            elif words & LOOK_ALIKES and (found is not None or not words & HARMLESS):
                self.unclear.append(name)
        has_onset = any("onset" in column.name.casefold() for column in self.roles["start"])
        offsets = self.roles.pop("offset")
        if has_onset:
            self.roles["end"] += offsets
        else:
            self.roles["start"][:0] = offsets
        if not self.roles["start"] and not self.roles["end"]:  # a length alone describes the whole file
            self.roles["length"] = []
        self.is_used = any(self.roles.values())

    @staticmethod
    def _fits(role: str, words: set[str], value: object) -> bool:
        if role == "channel":
            try:
                read_channel(value)
            except ValueError:
                return False
            return True
        if isinstance(value, list | Mapping):
            return False
        is_doubtful = bool(words & {"from", "to", "id", "no", "number"})
        return not is_doubtful or ("id" not in words and read_time(value, None) is not None)

    def words(self) -> list[str]:
        found = []
        for role, columns in self.roles.items():
            if columns and not (role == "length" and self.roles["end"]):
                names = (
                    column.name + ("" if column.unit in (None, "s") else f" in {column.unit}") for column in columns
                )
                found.append(f"{role} = {' or '.join(names)}")
        return found

    def _time(self, cells: Mapping[str, object], role: str) -> tuple[float, str | None] | None:
        for name, unit in self.roles[role]:
            if not is_empty(cells[name]):
                time = read_time(cells[name], unit)
                if time is not None and time[0] == -1 and role != "start":  # Kaldi's "to the end"
                    return None
                if time is None or time[0] < 0:
                    raise ValueError(f"{name} is not in seconds, such as 12.5")
                return time
        return None

    def gives_start(self, cells: Mapping[str, object]) -> bool:
        return any(not _is_missing(cells[column.name]) for column in self.roles["start"])

    def gives_end(self, cells: Mapping[str, object]) -> bool:
        return any(not is_empty(cells[column.name]) for column in self.roles["end"])

    def read(self, cells: Mapping[str, object], rate: Callable[[], float]) -> Segment:
        """Raises ValueError, with the reason. `rate` gives the audio's samples a second."""
        start, end, length = (self._time(cells, role) for role in ("start", "end", "length"))
        bounds = [time for time in (start, end) if time is not None]
        # A bare end or length is in the start's unit. A bare start is in seconds, unless it is plainly of the end's.
        shared = start[1] if start and start[1] else "s"
        if start and end and not start[1] and end[1] and start[0].is_integer() and start[0] > _seconds(end, "s", rate):
            shared = end[1]
        per_second = 1.0
        if end is not None and length is not None and length[0] and all(unit is None for _, unit in bounds):
            ratio = (end[0] - (start[0] if start else 0)) / _seconds(length, "s", rate)
            # A duration beside bare bounds shows whether those count samples, as SpeechBrain's do.
            closest = min(RATES, key=lambda known: abs(ratio - known))
            if abs(ratio / closest - 1) < 0.04 and end[0].is_integer():
                per_second = closest
        first = 0.0 if start is None else _seconds(start, shared, rate) / per_second
        last = None if length is None else first + _seconds(length, shared, rate)
        if end is not None:
            last = _seconds(end, shared, rate) / per_second
        if last is not None and last < first:
            raise ValueError("the segment ends before it starts")
        try:
            channels = [read_channel(cells[column.name]) for column in self.roles["channel"]]
        except ValueError:
            raise ValueError("the channel is not a number, such as 0") from None
        return Segment(first, last, channels[0] if channels else None)


def _seconds(time: tuple[float, str | None], default: str | None, rate: Callable[[], float]) -> float:
    unit = time[1] or default or "s"
    return time[0] / rate() if unit == "samples" else time[0] * SECONDS[unit]
