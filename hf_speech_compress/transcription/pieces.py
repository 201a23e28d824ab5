"""A recording of any length as timed tokens. It is cut at its pauses, or else into pieces that overlap."""

from __future__ import annotations

import numpy as np

from ..data.decoding import SAMPLING_RATE
from .loaded import LoadedModel
from .pauses import is_silent, next_cut
from .words import Span, read_tokens

PIECE = 16 * SAMPLING_RATE
LONGEST_PIECE = 24 * SAMPLING_RATE  # a shorter recording is heard whole
SEAM_STRETCH = 4 * SAMPLING_RATE  # at a piece's end, in which a seam is sought
CONTEXT = SAMPLING_RATE  # what a piece hears beyond a seam
TOKEN_REACH = SAMPLING_RATE // 5
# No token is heard below both of these.
SILENT_LEVEL = 1e-4  # three steps of 16-bit audio
SILENT_SHARE = 0.01  # of its piece's level


class Pieces:
    """Transcribes one channel as its samples come, and holds no more of them than one piece.

    Attributes:
        start: Where the samples that it still holds begin in the recording.
        seam: The tokens before this sample are settled.
    """

    def __init__(self, model: LoadedModel) -> None:
        assert model.vocabulary is not None
        self.model = model
        self.vocabulary = model.vocabulary
        self.start = 0
        self.seam = 0
        self._wave = np.zeros(0, np.float32)
        self._tokens: list[Span] = []
        self._is_long = False
        self._seam_has_space = True

    def hear(self, wave: np.ndarray) -> None:
        """Take the next samples (samples,)."""
        self._wave = np.concatenate([self._wave, wave])
        while len(self._wave) > LONGEST_PIECE:
            self._is_long = True
            pause = next_cut(self._wave[:LONGEST_PIECE], must_cut=True)
            if pause is None:
                self._settle_up_to_a_seam()
            else:
                self._settle(pause)

    def finish(self) -> list[Span]:
        """All the recording's tokens, timed in samples."""
        while len(self._wave):
            pause = next_cut(self._wave, must_cut=False) if self._is_long else None
            self._settle(pause or len(self._wave))
        return self._tokens

    def _settle(self, length: int) -> None:
        """Hear so many samples as one utterance."""
        end = self.start + length
        self._keep(self._tokens_in(length), end, has_space=True)
        self._move_to(end)

    def _settle_up_to_a_seam(self) -> None:
        """Hear a piece that ends in the middle of speech. Two pieces may time a token a frame apart, so the seam lies
        where neither has one."""
        tokens = self._tokens_in(PIECE)
        latest = self.start + PIECE - CONTEXT
        seam, has_space = _seam(tokens, latest - SEAM_STRETCH, latest)
        self._keep(tokens, seam, has_space)
        self._move_to(self.start + (seam - CONTEXT - self.start) // self.model.hop * self.model.hop)

    def _move_to(self, start: int) -> None:
        self._wave = self._wave[start - self.start :]
        self.start = start

    def _keep(self, tokens: list[Span], seam: int, has_space: bool) -> None:
        """Settle the tokens before a new seam."""
        kept = [token for token in tokens if token.start < seam]
        if kept:
            # The space in a pause may have fallen to neither piece.
            is_after_pause = not self._tokens or kept[0].start - self._tokens[-1].end > CONTEXT // 2
            if self._seam_has_space or is_after_pause:
                kept[0] = kept[0]._replace(follows_space=True)
            self._seam_has_space = False
        self._tokens += kept
        self._seam_has_space |= has_space
        self.seam = seam

    def _tokens_in(self, length: int) -> list[Span]:
        """The tokens after the last seam in the next so many samples."""
        wave = self._wave[:length]
        if is_silent(wave):
            return []
        least_level = min(SILENT_LEVEL, SILENT_SHARE * float(wave.std()))
        found = []
        lost_space = False
        for token in read_tokens(self.model(wave), self.vocabulary):
            first = min(token.start * self.model.hop, len(wave) - 1)
            last = min(token.end * self.model.hop, len(wave))
            if wave[max(0, first - TOKEN_REACH) : last + TOKEN_REACH].std() < least_level:
                lost_space |= token.follows_space
                continue
            if self.start + first >= self.seam:
                found.append(
                    Span(
                        token.text,
                        self.start + first,
                        self.start + last,
                        token.follows_space or lost_space,
                        token.margin,
                    )
                )
            lost_space = False
        return found


def _seam(tokens: list[Span], earliest: int, latest: int) -> tuple[int, bool]:
    """The middle of the longest pause in this stretch, between two words if there is one; and whether it is."""
    starts = [max(start, earliest) for start in (earliest, *(token.end for token in tokens))]
    ends = [min(end, latest) for end in (*(token.start for token in tokens), latest)]
    spaces = [*(token.follows_space for token in tokens), False]
    # Inside a word, the blanks between two letters seldom last a tenth of a second.
    pauses = zip(starts, ends, spaces)
    start, end, has_space = max(pauses, key=lambda pause: pause[1] - pause[0] + pause[2] * SAMPLING_RATE // 10)
    return (start + max(end, earliest)) // 2, has_space
