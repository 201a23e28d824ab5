"""A CTC head's transcripts, by the teacher's own tokenizer, in the form that errors are counted on."""

from __future__ import annotations

import unicodedata
from collections.abc import Mapping, Sequence
from itertools import groupby
from pathlib import Path

import jiwer
import regex

from ..checkpoints.processor import load_tokenizer
from ..report.schema import ChangedTranscript
from .labels import UNSPACED, as_words, plain_text, read_phones

MOST_CHANGED = 10


def most_changed(names: Sequence[str], teachers: Sequence[str], students: Sequence[str]) -> list[ChangedTranscript]:
    """The clips in which most words differ."""
    edits = [word_edits(theirs, ours) for theirs, ours in zip(teachers, students)]
    order = sorted((position for position, count in enumerate(edits) if count), key=lambda position: -edits[position])
    return [{"clip": Path(names[n]).name, "teacher": teachers[n], "student": students[n]} for n in order[:MOST_CHANGED]]


def word_edits(reference: str, heard: str) -> int:
    """Substitutions, deletions and insertions."""
    reference, heard = as_words(reference), as_words(heard)
    if not reference:
        return len(heard.split())
    found = jiwer.process_words(reference, heard)
    return found.substitutions + found.deletions + found.insertions


class Transcriber:
    """Attributes:
    unit: What errors are counted in: "word", "character" for a script without spaces, or "token".
    """

    def __init__(self, files: Mapping[str, bytes], blank: int | None) -> None:
        self.tokenizer, self.blank = load_tokenizer(files), blank
        self.unit, self._letters = "token", set[str]()
        if self.tokenizer is None or "Phoneme" in type(self.tokenizer).__name__:
            return
        tokens = set(self.tokenizer.get_vocab()) - set(self.tokenizer.all_special_tokens)
        unspaced = sum(bool(regex.search(UNSPACED, token)) for token in tokens)
        self.unit = "character" if 2 * unspaced > len(tokens) else "word"
        self._letters = set(unicodedata.normalize("NFKC", "".join(tokens)))

    def text(self, best: Sequence[int]) -> str:
        """From each frame's likeliest token. Without a tokenizer, the tokens' numbers."""
        tokenizer = self.tokenizer
        blank = self.blank if tokenizer is None or tokenizer.pad_token_id is None else tokenizer.pad_token_id
        kept = [token for token, _ in groupby(best) if token != blank]
        if tokenizer is None:
            return " ".join(map(str, kept))
        delimiter = getattr(tokenizer, "word_delimiter_token", None)
        silent = {tokenizer.convert_tokens_to_ids(own) for own in tokenizer.all_special_tokens if own != delimiter}
        # Repeats are already merged, and those that are left are meant.
        options = {"group_tokens": False} if "CTC" in type(tokenizer).__name__ else {}
        return self._plain(tokenizer.decode([token for token in kept if token not in silent], **options))

    def reference(self, labels: Mapping[str, object]) -> str | None:
        """None where the labels hold nothing that the head could say."""
        if self.tokenizer is None:
            return None
        if self.unit != "token":
            return self._plain(str(labels.get("text", ""))) or None
        known = self.tokenizer.get_vocab()
        for column in ("phones", "phonemes", "text"):
            phones = read_phones(labels.get(column, ""), column)[0]
            if phones and 2 * sum(phone in known for phone in phones) > len(phones):
                return self._plain(" ".join(phones))
        return None

    def _plain(self, text: str) -> str:
        if self.unit == "token":  # case and marks tell phonemes apart
            return " ".join(
                part for part in text.split() if part != getattr(self.tokenizer, "word_delimiter_token", "")
            )
        words = plain_text(text).split()
        if "'" not in self._letters:
            words = [word.replace("'", "") for word in words]
        return " ".join(word for word in words if word.strip("'"))
