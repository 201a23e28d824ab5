"""A tokenizer's rules of spelling, taken down so that a program without Transformers can follow them."""

from __future__ import annotations

import re

from transformers import PreTrainedTokenizerBase
from transformers.convert_slow_tokenizer import bytes_to_unicode

from .words import BLANK, NO_TEXT, SPACE, Vocabulary

BYTE_TOKEN = re.compile(r"<0x([0-9A-F]{2})>")


def vocabulary_of(tokenizer: PreTrainedTokenizerBase, size: int, blank: int | None) -> Vocabulary:
    """What the tokenizer writes for each of a CTC head's `size` outputs."""
    names = {number: token for token, number in tokenizer.get_vocab().items()}
    delimiter = getattr(tokenizer, "word_delimiter_token", None)
    special = set(tokenizer.all_special_tokens) - {delimiter}
    letters = (number for number, name in sorted(names.items()) if name.isalpha() and name not in special)
    anchor = next(letters, None)
    tokens = []
    for number in range(size):
        name = names.get(number, f"<unused{number}>")
        if number == blank:
            tokens.append(BLANK)
        elif name == delimiter or name.isspace():
            tokens.append(SPACE)
        elif number not in names or name in special:
            tokens.append(name if NO_TEXT.fullmatch(name) else f"<{name.strip('<>[]')}>")
        else:
            tokens.append(re.sub(r"\s", SPACE, _written(tokenizer, number, anchor)))
    is_by_character = "CTC" in type(tokenizer).__name__
    return Vocabulary(tokens, is_by_character and bool(getattr(tokenizer, "do_lower_case", False)))


def _written(tokenizer: PreTrainedTokenizerBase, number: int, anchor: int | None) -> str:
    """A token's text, with the space that the tokenizer puts before or after it between two `anchor` tokens."""
    name = str(tokenizer.convert_ids_to_tokens(number))
    if getattr(tokenizer, "phone_delimiter_token", None) == " ":
        return f" {name}"
    if "CTC" in type(tokenizer).__name__ or anchor is None:
        return name
    if byte := BYTE_TOKEN.fullmatch(name):
        return bytes.fromhex(byte[1]).decode("utf-8", "surrogateescape")

    def decoded(*numbers: int) -> str:
        return str(tokenizer.decode(list(numbers), clean_up_tokenization_spaces=False))

    text = decoded(anchor, number).removeprefix(decoded(anchor))
    bytes_of = {character: byte for byte, character in bytes_to_unicode().items()}
    if "\ufffd" in text and set(name) <= set(bytes_of):  # byte-level BPE, and the token is part of a character
        return bytes(bytes_of[character] for character in name).decode("utf-8", "surrogateescape")
    ends_word = " " in decoded(number, anchor).strip() and " " not in decoded(anchor, anchor).strip()
    return text + " " * ends_word
