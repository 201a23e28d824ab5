"""The measure of a CTC head: errors in its transcripts, as the teacher's own tokenizer writes them."""

from __future__ import annotations

import math
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

import jiwer
import numpy as np
import regex
from torch import Tensor

from ..checkpoints.processor import load_tokenizer
from ..report.schema import ChangedTranscript
from ..transcription.spelling import TAG, UNKNOWN, UNSPACED, Alphabet, said_words, word_edits
from ..transcription.vocabularies import vocabulary_of
from ..transcription.words import BLANK, SPACE, Vocabulary, join_words, read_tokens, text_of
from . import estimate
from .labels import SILENCES, read_phones
from .measures import Labels, Measure, Score, rate

MOST_CHANGED = 10
PHONE_COLUMNS = ("phones", "phonemes", "text")


class Heard(NamedTuple):
    """A model's text for one clip, its words, and their margins (words,)."""

    text: str
    words: list[str]
    margins: np.ndarray


class Changes(NamedTuple):
    """How one transcript differs from another: the margins of the words that are replaced, dropped and added."""

    replaced: np.ndarray
    dropped: np.ndarray
    added: np.ndarray


def most_changed(names: Sequence[str], teachers: Sequence[Heard], students: Sequence[Heard]) -> list[ChangedTranscript]:
    """The clips in which most words differ."""
    edits = [word_edits(theirs.words, ours.words) for theirs, ours in zip(teachers, students)]
    order = sorted((position for position, count in enumerate(edits) if count), key=lambda position: -edits[position])
    return [
        {"clip": Path(names[n]).name, "teacher": teachers[n].text, "student": students[n].text}
        for n in order[:MOST_CHANGED]
    ]


def aligned(theirs: Heard, ours: Heard) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Align two transcripts. Yields each stretch's kind, as jiwer names it, and the two sides' margins in it."""
    if not theirs.words or not ours.words:
        yield "delete" if theirs.words else "insert", theirs.margins, ours.margins
        return
    for chunk in jiwer.process_words(" ".join(theirs.words), " ".join(ours.words)).alignments[0]:
        before = theirs.margins[chunk.ref_start_idx : chunk.ref_end_idx]
        yield chunk.type, before, ours.margins[chunk.hyp_start_idx : chunk.hyp_end_idx]


def changes(theirs: Heard, ours: Heard) -> Changes:
    found: dict[str, list[float]] = {"equal": [], "substitute": [], "delete": [], "insert": []}
    for kind, before, after in aligned(theirs, ours):
        found[kind] += list(after if kind == "insert" else before)
    return Changes(*(np.array(found[kind]) for kind in ("substitute", "delete", "insert")))


class Transcripts(Measure[Heard]):
    """The word error rate, or that of characters or tokens. A reference is a text.

    Attributes:
        unit: What errors are counted in: "word", "character" for a script without spaces, or "token".
    """

    def __init__(self, files: Mapping[str, bytes], blank: int | None) -> None:
        self.tokenizer = load_tokenizer(files)
        self.blank = blank
        self.vocabulary = cache(self._vocabulary)
        self.unit = "token"
        self.alphabet = Alphabet(())
        if self.tokenizer is not None and "Phoneme" not in type(self.tokenizer).__name__:
            vocabulary = vocabulary_of(self.tokenizer, max(self.tokenizer.get_vocab().values()) + 1, blank)
            tokens = [token for token in vocabulary.tokens if not regex.fullmatch(TAG, token)]
            unspaced = sum(bool(regex.search(UNSPACED, token)) for token in tokens)
            self.unit = "character" if 2 * unspaced > len(tokens) else "word"
            self.alphabet = Alphabet.of(vocabulary)
        self.name = f"{self.unit} errors"
        self.difference = f"{self.unit}s that differ from the teacher's"

    def _vocabulary(self, size: int) -> Vocabulary:
        """As `transcribe` has it, except that an unknown token is written: it spoils its word. Without a tokenizer,
        each token is its number."""
        if self.tokenizer is None:
            return Vocabulary([BLANK if number == self.blank else f"{SPACE}{number}" for number in range(size)])
        vocabulary = vocabulary_of(self.tokenizer, size, self.blank)
        unknown = self.tokenizer.unk_token_id if self.tokenizer.unk_token_id != self.blank else None
        mark = SPACE * (self.unit == "token") + UNKNOWN
        return replace(
            vocabulary, tokens=[mark if n == unknown else token for n, token in enumerate(vocabulary.tokens)]
        )

    def decide(self, outputs: Tensor) -> Heard:
        vocabulary = self.vocabulary(outputs.shape[-1])
        words = join_words(read_tokens(outputs.float().cpu().numpy(), vocabulary), vocabulary)
        text = text_of(words) if self.unit == "token" else unicodedata.normalize("NFC", text_of(words))
        return Heard(text, [word.text for word in words], np.array([word.margin for word in words]))

    def is_labelled(self, labels: Labels) -> bool:
        return self.tokenizer is not None and any(column in labels for column in PHONE_COLUMNS)

    def reference(self, labels: Labels, teachers: Heard) -> str | None:
        if self.tokenizer is None:
            return None
        if self.unit != "token":
            return self.alphabet.spelled(str(labels["text"]), teachers.text) if "text" in labels else None
        known = self.tokenizer.get_vocab()
        delimiter = getattr(self.tokenizer, "word_delimiter_token", None)
        for column in (name for name in PHONE_COLUMNS if name in labels):
            phones = [phone for phone in read_phones(labels[column], column)[0] if phone != delimiter]
            spoken = [phone for phone in phones if phone in known or not (phone in SILENCES or regex.match(TAG, phone))]
            if all(phone in known for phone in spoken):
                return " ".join(spoken)
        return None

    def as_reference(self, text: str) -> str:
        """An output, written as references are. An unknown token at a word's edge is a tag, which they have lost."""
        text = " ".join(word.strip(UNKNOWN) for word in text.split())
        return " ".join(text.split() if self.unit == "token" else self.alphabet.bare_words(text))

    def items(self, references: Sequence[str | Heard]) -> float:
        return sum(len(self._units(each if isinstance(each, str) else each.text)) for each in references)

    def score(self, decisions: Sequence[Heard], references: Sequence[str]) -> Score:
        return self._errors([self.as_reference(heard.text) for heard in decisions], references)

    def disagreement(self, decisions: Sequence[Heard], teachers: Sequence[Heard]) -> Score:
        return self._errors([heard.text for heard in decisions], [heard.text for heard in teachers])

    def _errors(self, texts: Sequence[str], references: Sequence[str]) -> Score:
        pairs = [(self._units(ours), self._units(theirs)) for ours, theirs in zip(texts, references)]
        errors = rate([(word_edits(theirs, ours), len(theirs)) for ours, theirs in pairs])
        return lambda weights: min(errors(weights), 100.0)  # insertions alone could pass it

    def _units(self, text: str) -> list[str]:
        return text.split() if self.unit == "token" else said_words(text)

    def margins(self, teachers: Sequence[Heard]) -> np.ndarray:
        return np.concatenate([heard.margins for heard in teachers])

    def noise(self, teachers: Sequence[Heard], disturbed: Sequence[Heard]) -> float:
        """A word's margin afterwards is negative where another word has taken its place."""
        before = [np.zeros(0)]
        after = [np.zeros(0)]
        for theirs, moved in zip(teachers, disturbed):
            for kind, old, new in aligned(theirs, moved):
                if kind in ("equal", "substitute"):
                    before.append(old)
                    after.append(new if kind == "equal" else -new)
        return estimate.noise_of(np.concatenate(before), np.concatenate(after))

    def estimate(self, decisions: Sequence[Heard], teachers: Sequence[Heard], noise: float) -> Score:
        """Each changed word counts by the teacher's margin. Words that are dropped or added on balance count too."""
        found = [changes(theirs, ours) for theirs, ours in zip(teachers, decisions)]
        words = [len(heard.words) for heard in teachers]
        margins = self.margins(teachers)
        harms = [estimate.harm(np.r_[each.replaced, each.dropped], margins, noise).sum() for each in found]
        sure = estimate.sure_share(margins, noise)
        changed = rate(list(zip(harms, words)))
        added = np.array([len(each.added) for each in found])
        dropped = np.array([len(each.dropped) for each in found])

        def loss(weights: np.ndarray) -> float:
            surplus = weights @ (added - dropped)
            by_chance = weights @ (added + dropped)  # the variance of that surplus, if neither is the likelier
            on_balance = 100 * math.sqrt(max(surplus**2 - by_chance, 0.0)) / max(float(weights @ words), 1.0)
            harmed = changed(weights) + estimate.DROPPED_WORD * on_balance * (surplus < 0)
            inserted = estimate.ADDED_WORD * on_balance * (surplus > 0)
            return min(float(estimate.net_loss(harmed, sure) + inserted), 100.0)

        return loss
