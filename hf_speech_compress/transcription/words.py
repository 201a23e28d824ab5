"""Greedy CTC decoding into words, each with its margin. `transcribe` and the estimate of a loss both read it."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import numpy as np

# as Kaldi's successors spell them
BLANK = "<blk>"
SPACE = "\u2581"
NO_TEXT = re.compile(r"<[^<>]+>|\[(PAD|UNK|pad|unk)\]")  # the blank, and the tokenizer's other special tokens
UNSPACED_SCRIPTS = ("CJK", "HIRAGANA", "KATAKANA", "THAI", "LAO", "KHMER", "MYANMAR", "TIBETAN")
VOWELS_AM = "\u0e33\u0eb3"  # Thai's and Lao's: letters by their category, but part of the cluster before them
STACKERS = "\u17d2\u1039"  # Khmer's coeng and Myanmar's virama put the next consonant below the last


@dataclass(frozen=True)
class Vocabulary:
    """How a CTC head's outputs are written.

    Attributes:
        tokens: One for each output. `SPACE` stands for a space, and what matches `NO_TEXT` is not written. A lone byte
            of UTF-8 is held as `surrogateescape` holds it.
        lowercase: Whole words are put in lower case, since a letter's form may depend on its place.
    """

    tokens: Sequence[str]
    lowercase: bool = False

    @cached_property
    def blank(self) -> int | None:
        return list(self.tokens).index(BLANK) if BLANK in self.tokens else None

    def spelled(self, pieces: str) -> str:
        """The text of joined tokens."""
        text = pieces.encode("utf-8", "surrogateescape").decode("utf-8", "replace")
        return text.lower() if self.lowercase else text


class Span(NamedTuple):
    """A token or a word, and where it lies.

    Attributes:
        follows_space: A space goes before it in the text.
        margin: By how much a logit would have to change for it to be spelled otherwise.
    """

    text: str
    start: int
    end: int
    follows_space: bool
    margin: float


def frame_margins(logits: np.ndarray, blank: int | None) -> np.ndarray:
    """(frames, tokens) -> (frames,): the lead of the best token over the best that would change the transcript.

    A frame at a token's edge may take the blank or its neighbour's token, which only moves that edge.
    """
    frames = np.arange(len(logits))
    best = logits.argmax(-1)
    nothing = -1 if blank is None else blank
    before = np.r_[nothing, best[:-1]]
    after = np.r_[best[1:], nothing]

    def emissions(token: np.ndarray) -> np.ndarray:
        begins = (token != before) & (token != nothing)
        next_begins = (after != token) & (after != nothing)
        return begins.astype(int) + next_begins

    rivals = logits.astype(np.float32)
    rivals[frames, best] = -np.inf
    adds_nothing = (best == nothing) | (best == before) | (best == after)
    for token in (np.full_like(best, nothing), before, after):
        is_harmless = adds_nothing & (emissions(token) == emissions(best)) & (token >= 0)
        rivals[frames[is_harmless], token[is_harmless]] = -np.inf
    margins: np.ndarray = logits[frames, best] - rivals.max(-1)
    return margins


def read_tokens(logits: np.ndarray, vocabulary: Vocabulary) -> list[Span]:
    """The written tokens of (frames, tokens), timed in frames.

    A token's margin covers the blanks around it, and a word delimiter next to it.
    """
    margins = frame_margins(logits, vocabulary.blank)
    runs = []
    end = 0
    for number, frames in groupby(logits.argmax(-1).tolist()):
        start = end
        end += len(list(frames))
        if not NO_TEXT.fullmatch(vocabulary.tokens[number].strip(SPACE)):
            runs.append((vocabulary.tokens[number], start, end))
    edged = [("", 0, 0), *runs, ("", len(logits), len(logits))]
    tokens = []
    follows_space = False
    for before, (written, start, end), after in zip(edged, runs, edged[2:]):
        first = before[1] if before[0] == SPACE else before[2]
        last = after[2] if after[0] == SPACE else after[1]
        for position, text in enumerate(written.split(SPACE)):
            follows_space |= position > 0
            if text:
                tokens.append(Span(text, start, end, follows_space, float(margins[first:last].min())))
                follows_space = False
    return tokens


def join_words(tokens: Iterable[Span], vocabulary: Vocabulary) -> list[Span]:
    """Join tokens into words. In a script without spaces, each grapheme cluster is a word."""
    words: list[Span] = []
    for token in tokens:
        if token.follows_space or not words or _begins_cluster(words[-1].text, token.text):
            words.append(token)
        else:
            last = words[-1]
            words[-1] = last._replace(text=last.text + token.text, end=token.end, margin=min(last.margin, token.margin))
    return [word._replace(text=vocabulary.spelled(word.text)) for word in words]


def text_of(words: Iterable[Span]) -> str:
    return "".join(f" {word.text}" if word.follows_space else word.text for word in words).strip()


def confidence(margin: float) -> float:
    """From 0 to 1: how much likelier the model finds a word than its closest rival, as a share of the two."""
    return float(np.tanh(margin / 2))


def _begins_cluster(before: str, text: str) -> bool:
    is_attached = unicodedata.category(text[0]).startswith("M") or text[0] in VOWELS_AM or before[-1] in STACKERS
    return not is_attached and (_is_unspaced(text) or _is_unspaced(before))


def _is_unspaced(text: str) -> bool:
    return unicodedata.name(text[0], "").startswith(UNSPACED_SCRIPTS)
