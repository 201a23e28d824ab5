"""The measure of a CTC head: errors in its transcripts, as the teacher's own tokenizer writes them."""

from __future__ import annotations

import unicodedata
from collections.abc import Mapping, Sequence
from itertools import groupby
from pathlib import Path

import jiwer
import regex
from torch import Tensor

from ..checkpoints.processor import load_tokenizer
from ..report.schema import ChangedTranscript
from .labels import SILENCES, UNSPACED, read_phones
from .measures import Labels, Measure, Scale, Score, rate
from .spelling import TAG, UNKNOWN, Alphabet, said_words

MOST_CHANGED = 10
PHONE_COLUMNS = ("phones", "phonemes", "text")


def most_changed(names: Sequence[str], teachers: Sequence[str], students: Sequence[str]) -> list[ChangedTranscript]:
    """The clips in which most words differ."""
    edits = [word_edits(said_words(theirs), said_words(ours)) for theirs, ours in zip(teachers, students)]
    order = sorted((position for position, count in enumerate(edits) if count), key=lambda position: -edits[position])
    return [{"clip": Path(names[n]).name, "teacher": teachers[n], "student": students[n]} for n in order[:MOST_CHANGED]]


def word_edits(reference: Sequence[str], heard: Sequence[str]) -> int:
    """Substitutions, deletions and insertions."""
    if not reference:
        return len(heard)
    found = jiwer.process_words(" ".join(reference), " ".join(heard))
    return found.substitutions + found.deletions + found.insertions


class Transcripts(Measure[str]):
    """Attributes:
    unit: What errors are counted in: "word", "character" for a script without spaces, or "token".
    """

    def __init__(self, files: Mapping[str, bytes], blank: int | None) -> None:
        self.tokenizer, self.blank = load_tokenizer(files), blank
        self.unit, self.alphabet = "token", Alphabet(())
        if self.tokenizer is not None and "Phoneme" not in type(self.tokenizer).__name__:
            numbers = set(self.tokenizer.get_vocab().values()) - set(self.tokenizer.all_special_ids)
            tokens = [self.tokenizer.decode([number]) for number in numbers]
            unspaced = sum(bool(regex.search(UNSPACED, token)) for token in tokens)
            self.unit, self.alphabet = "character" if 2 * unspaced > len(tokens) else "word", Alphabet(tokens)
        self.with_labels = Scale(f"{self.unit} errors", 1.0, 3.0)
        self.without_labels = Scale(f"{self.unit}s that differ from the teacher's", 2.0, 6.0)

    def decide(self, outputs: Tensor) -> str:
        """The text of each frame's likeliest token. Without a tokenizer, the tokens' numbers."""
        tokenizer = self.tokenizer
        kept = [token for token, _ in groupby(outputs.argmax(-1).tolist()) if token != self.blank]
        if tokenizer is None:
            return " ".join(map(str, kept))
        delimiter = getattr(tokenizer, "word_delimiter_token", None)
        silent = set(tokenizer.all_special_tokens) - {delimiter, tokenizer.unk_token}
        kept = [token for token in kept if tokenizer.convert_ids_to_tokens(token) not in silent]
        # Repeats are already merged, and those that are left are meant.
        options = {"group_tokens": False} if "CTC" in type(tokenizer).__name__ else {}
        text = tokenizer.decode(kept, clean_up_tokenization_spaces=False, **options)
        if tokenizer.unk_token:
            text = regex.sub(regex.escape(tokenizer.unk_token), UNKNOWN, text, flags=regex.IGNORECASE)
        words = " ".join(word for word in text.split() if word != delimiter)
        return words if self.unit == "token" else unicodedata.normalize("NFC", words)

    def is_labelled(self, labels: Labels) -> bool:
        return self.tokenizer is not None and any(column in labels for column in PHONE_COLUMNS)

    def reference(self, labels: Labels, teachers: str) -> str | None:
        if self.tokenizer is None:
            return None
        if self.unit != "token":
            return self.alphabet.spelled(str(labels["text"]), teachers) if "text" in labels else None
        known, delimiter = self.tokenizer.get_vocab(), getattr(self.tokenizer, "word_delimiter_token", None)
        for column in (name for name in PHONE_COLUMNS if name in labels):
            phones = [phone for phone in read_phones(labels[column], column)[0] if phone != delimiter]
            spoken = [phone for phone in phones if phone in known or not (phone in SILENCES or regex.match(TAG, phone))]
            if all(phone in known for phone in spoken):
                return " ".join(spoken)
        return None

    def as_reference(self, text: str) -> str:
        """An output as references are. An unknown token at a word's edge is a tag, which they have lost."""
        text = " ".join(word.strip(UNKNOWN) for word in text.split())
        return " ".join(text.split() if self.unit == "token" else self.alphabet.bare_words(text))

    def items(self, references: Sequence[str]) -> float:
        return sum(len(self._units(text)) for text in references)

    def score(self, decisions: Sequence[str], references: Sequence[str]) -> Score:
        return self.disagreement([self.as_reference(text) for text in decisions], references)

    def disagreement(self, decisions: Sequence[str], teachers: Sequence[str]) -> Score:
        pairs = [(self._units(ours), self._units(theirs)) for ours, theirs in zip(decisions, teachers)]
        errors = rate([(word_edits(theirs, ours), len(theirs)) for ours, theirs in pairs])
        return lambda weights: min(errors(weights), 100.0)  # insertions alone could pass it

    def _units(self, text: str) -> list[str]:
        return text.split() if self.unit == "token" else said_words(text)
