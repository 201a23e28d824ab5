"""References as a recogniser would spell them. Its own outputs are never folded, so what it tells apart stays apart."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterable, Iterator, Sequence

import jiwer
import regex

from .words import NO_TEXT, SPACE, Vocabulary

UNKNOWN = "\ufffd"  # stands for the tokenizer's unknown token
UNSPACED = r"[\p{Han}\p{Hiragana}\p{Katakana}\p{Thai}\p{Lao}\p{Khmer}\p{Myanmar}\p{Tibetan}\u30fc]"
TAG = r"<[^<>]*>|\[[^\[\]]*\]|\{[^{}]*\}|\+\+\S+\+\+"
# Currency signs and the like are spoken, so they are no punctuation.
MARK = rf"(?V1)[[\p{{P}}\p{{S}}\p{{C}}]--[\p{{Sc}}&%@+=°{UNKNOWN}]]"
APOSTROPHES = "'\u2019\u02bc\u2018`\u00b4"
TURKIC_LOWER = str.maketrans("I\u0130", "\u0131i")
TURKIC_UPPER = str.maketrans("\u0131i", "I\u0130")


def as_words(text: str) -> str:
    """Put spaces around each character of a script that has none, with its marks, so that it counts as a word."""
    return " ".join(regex.sub(rf"({UNSPACED}\p{{M}}*)", r" \1 ", text).split())


def word_edits(reference: Sequence[str], heard: Sequence[str]) -> int:
    """The number of substitutions, deletions and insertions."""
    if not reference:
        return len(heard)
    found = jiwer.process_words(" ".join(reference), " ".join(heard))
    return found.substitutions + found.deletions + found.insertions


def _is_word(text: str) -> bool:
    return bool(regex.sub(MARK, "", text).strip(UNKNOWN))


def _without_edge_marks(word: str, kept: str = "") -> str:
    return word.strip("".join(set(regex.findall(MARK, word)) - set(kept)))


def said_words(text: str) -> list[str]:
    """Of a recogniser's output, with nothing lost: a tag or a mark that stands alone joins the word before it."""
    words: list[str] = []
    for part in as_words(text).split():
        if words and not _is_word(regex.sub(TAG, "", part)):
            words[-1] += f"\u2060{part}"
        else:
            words.append(part)
    return words


class Alphabet:
    """The letters that a recogniser can write, from each of its tokens as text."""

    def __init__(self, tokens: Iterable[str]) -> None:
        written = "".join(token for token in tokens if not regex.fullmatch(TAG, token))
        self.letters = set(written) | set(unicodedata.normalize("NFC", written))
        self.apostrophe = next((mark for mark in APOSTROPHES if mark in self.letters), "")
        # Romanisations such as Buckwalter's spell sounds with signs. Only what ends a clause is never a letter.
        self._signs = "".join(sign for sign in self.letters if sign in "<>{}|*~^_" + APOSTROPHES)

    @classmethod
    def of(cls, vocabulary: Vocabulary) -> Alphabet:
        written = [token.replace(SPACE, " ") for token in vocabulary.tokens if not NO_TEXT.fullmatch(token)]
        # After a letter, a token may be written otherwise, as Greek's final sigma is.
        return cls(vocabulary.spelled(form) for token in written for form in (token, 2 * token))

    def count_errors(self, heard: str, reference: str) -> tuple[int, int]:
        """Count the word errors in its own output, and the reference's words.

        A word that it cannot spell is an error.
        """
        words = str(self.spelled(reference, heard, keeps_unspellable=True)).split()
        return word_edits(words, self.bare_words(heard)), len(words)

    def bare_words(self, text: str) -> list[str]:
        """Of its own output, without tags and punctuation, as references are."""
        parts = as_words(self._without_tags(text)).split()
        return [_without_edge_marks(part, self._signs) for part in parts if _is_word(part)]

    def spelled(self, reference: str, heard: str, keeps_unspellable: bool = False) -> str | None:
        """The reference in this alphabet; None if it has digits or another script, unless it `keeps_unspellable`.

        Args:
            heard: The teacher's output. It settles what the alphabet leaves open, such as whether an I is dotless.
        """
        said = f" {' '.join(self.bare_words(heard))} "
        text = regex.sub(r"\([^()]*\)", lambda aside: aside[0] if _was_said(aside[0], said) else " ", reference)
        text = self._without_tags(text).replace("\u200b", " ")
        words = []
        for word in filter(_is_word, as_words(text).split()):
            forms = [form for form in self._forms(word) if self._can_spell(form)]
            if not forms and not keeps_unspellable:
                return None
            forms = forms or [word]
            words.append(next((form for form in forms if f" {form} " in said), forms[0]))
        return " ".join(words)

    def _without_tags(self, text: str) -> str:
        return regex.sub(TAG, lambda tag: tag[0] if " " in tag[0] and tag[0][0] in self._signs else " ", text)

    def _can_spell(self, text: str) -> bool:
        letters = text.replace(" ", "")
        return all(
            letter in self.letters or set(unicodedata.normalize("NFD", letter)) <= self.letters for letter in letters
        )

    def _forms(self, word: str) -> Iterator[str]:
        """All that a word might be in some alphabet, the likeliest first."""
        for written in dict.fromkeys([word, unicodedata.normalize("NFKC", word)]):
            for form in self._with_marks_settled(written):
                lower = form.translate(TURKIC_LOWER).lower()
                upper = form.translate(TURKIC_UPPER).upper()
                for cased in (form, lower, form.lower(), upper, form.upper(), form.capitalize(), form.casefold()):
                    yield unicodedata.normalize("NFC", " ".join(cased.split()))

    def _with_marks_settled(self, word: str) -> Iterator[str]:
        """A mark inside a word may stay, part it, or go."""
        word = "".join(
            self.apostrophe if letter in APOSTROPHES and letter not in self.letters else letter for letter in word
        )
        word = regex.sub(r"\p{Cf}", lambda unseen: unseen[0] if unseen[0] in self.letters else "", word)
        inner = _without_edge_marks(word)
        yield inner
        yield regex.sub(MARK, lambda mark: mark[0] if mark[0] == self.apostrophe else " ", inner)
        yield regex.sub(MARK, "", inner)
        yield _without_edge_marks(word, self._signs)


def _was_said(aside: str, said: str) -> bool:
    """Round brackets hold spoken words in books, and tags in talks."""
    words = regex.findall(r"\w+", aside.casefold())
    return 2 * sum(f" {word} " in said.casefold() for word in words) > len(words)
