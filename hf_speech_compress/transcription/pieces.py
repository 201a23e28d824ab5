"""A recording of any length as timed words. It is cut at its pauses, and where it has none into pieces that overlap."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple, TypedDict

import numpy as np

from ..data import audio as decoding
from ..data.parts import SAMPLING_RATE
from ..log import progress
from .pauses import first_pause
from .recogniser import SPACE, Recogniser

PIECE_SECONDS, LAST_PIECE_SECONDS = 16, 24
SEAM_SECONDS, CONTEXT_SECONDS = 4, 1  # the stretch in which a seam is sought, and what a piece hears beyond a seam
SILENT_LEVEL, SILENT_REACH_SECONDS = 1e-4, 0.2  # three steps of 16-bit audio; normalising would make words of that
NO_TEXT = re.compile(r"<[^<>]+>|\[(PAD|UNK|pad|unk)\]")  # the blank, and the tokenizer's other special tokens
UNSPACED_SCRIPTS = ("CJK", "HIRAGANA", "KATAKANA", "THAI", "LAO", "KHMER", "MYANMAR", "TIBETAN")


class Token(NamedTuple):
    """Times are in samples. `follows_space` if it begins a word."""

    text: str
    start: int
    end: int
    follows_space: bool


class Word(TypedDict):
    word: str
    start: float
    end: float


def _tokens_in(recogniser: Recogniser, wave: np.ndarray, offset: int) -> list[Token]:
    """Of a piece (samples,) that begins `offset` samples into the recording."""
    if not len(wave) or wave.std() < SILENT_LEVEL:
        return []
    heard = (wave - wave.mean()) / np.sqrt(wave.var() + 1e-7) if recogniser.normalize else wave
    best = recogniser.logits(np.pad(heard, (0, max(0, recogniser.least_samples - len(wave))))).argmax(-1)
    found, end, follows_space, reach = list[Token](), 0, False, round(SILENT_REACH_SECONDS * SAMPLING_RATE)
    for number, frames in groupby(best.tolist()):
        start, end = end, min(end + recogniser.hop * len(list(frames)), len(wave))
        for position, text in enumerate(recogniser.tokens[number].split(SPACE)):
            follows_space |= position > 0
            if text and not NO_TEXT.fullmatch(text) and wave[max(0, start - reach) : end + reach].std() >= SILENT_LEVEL:
                found.append(Token(text, offset + start, offset + end, follows_space))
                follows_space = False
    return found


def _seam(tokens: list[Token], earliest: int, latest: int) -> tuple[int, bool]:
    """The middle of the longest pause in this stretch, between two words if there is one; and whether it is."""
    starts, ends = [earliest, *(own.end for own in tokens)], [*(own.start for own in tokens), latest]
    spaces = [*(own.follows_space for own in tokens), False]
    pauses = [
        (max(start, earliest), min(end, latest), has_space) for start, end, has_space in zip(starts, ends, spaces)
    ]
    # Inside a word, the blanks between two letters seldom last this long.
    start, end, has_space = max(pauses, key=lambda pause: pause[1] - pause[0] + pause[2] * SAMPLING_RATE // 10)
    return (max(start, earliest) + max(end, earliest)) // 2, has_space


def _topped_up(known: np.ndarray, audio: decoding.Audio, start: int, length: int) -> np.ndarray:
    """(length,) from `start` on, of which `known` is decoded already. A read of under a second may seem truncated."""
    known = known[: max(0, length - SAMPLING_RATE)]
    return np.concatenate([known, decoding.read(audio, start + len(known), length - len(known))])


def tokens_of(recogniser: Recogniser, audio: decoding.Audio, title: str) -> Iterator[Token]:
    """Two pieces may time a token a frame apart, so a seam lies where neither has one."""
    length, hop = round(decoding.duration(audio) * SAMPLING_RATE), recogniser.hop
    piece, context = PIECE_SECONDS * SAMPLING_RATE, CONTEXT_SECONDS * SAMPLING_RATE
    start, seam, follows_space, last_end = 0, 0, True, 0
    wave, read_from, most = np.zeros(0, np.float32), 0, LAST_PIECE_SECONDS * SAMPLING_RATE
    for second in progress(range(length // SAMPLING_RATE + 1), title):
        if second < seam // SAMPLING_RATE:
            continue
        wave = _topped_up(wave[start - read_from :], audio, start, min(length - start, most))
        read_from = start
        pause = first_pause(wave) if length > most else None
        is_last = pause is None and start + len(wave) == length
        heard = _tokens_in(recogniser, wave if is_last else wave[: pause or piece], start)
        tokens, latest = [own for own in heard if own.start >= seam], start + piece - context
        if is_last or pause:
            start = seam = start + (pause or len(wave))
            has_space = True
        else:
            seam, has_space = _seam(tokens, latest - SEAM_SECONDS * SAMPLING_RATE, latest)
            start = (seam - context) // hop * hop
        for position, token in enumerate(own for own in tokens if own.start < seam):
            # The space in a pause may have fallen to neither piece.
            lost_space = not position and (follows_space or token.start - last_end > context // 2)
            yield token._replace(follows_space=token.follows_space or lost_space)
            follows_space, last_end = False, token.end
        follows_space |= has_space
        if is_last:
            return


def _is_unspaced(text: str) -> bool:
    return unicodedata.name(text[0], "").startswith(UNSPACED_SCRIPTS)


def as_words(tokens: Iterator[Token]) -> tuple[str, list[Word]]:
    """The text, and its words. In a script without spaces, each character with its marks has its own times."""
    parts, words = list[str](), list[Word]()
    for text, start, end, follows_space in tokens:
        is_mark = unicodedata.category(text[0]).startswith("M")
        if follows_space or not words or (not is_mark and (_is_unspaced(text) or _is_unspaced(words[-1]["word"]))):
            words.append({"word": "", "start": round(start / SAMPLING_RATE, 3), "end": 0.0})
        words[-1]["word"] += text
        words[-1]["end"] = round(end / SAMPLING_RATE, 3)
        parts.append(f" {text}" if follows_space else text)
    return "".join(parts).strip(), words
