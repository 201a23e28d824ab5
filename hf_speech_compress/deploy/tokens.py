"""`tokens.txt`, from which a program without Transformers turns a CTC export's logits into text."""

from __future__ import annotations

from pathlib import Path

from ..checkpoints.processor import load_tokenizer
from ..checkpoints.speech_model import SpeechModel

TOKENS_FILE = "tokens.txt"
BLANK, SPACE = "<blk>", "\u2581"  # as Kaldi's successors spell them


def add_tokens(model: SpeechModel, folder: Path) -> None:
    """A line for each of the head's outputs: its token, a space, and its number."""
    tokenizer = load_tokenizer(model.processor_files)
    if tokenizer is None or model.head is None or model.head.task != "ForCTC":
        return
    names = {number: token for token, number in tokenizer.get_vocab().items()}
    delimiter = getattr(tokenizer, "word_delimiter_token", None)
    # A phoneme tokenizer writes a space between its tokens.
    prefix = SPACE if getattr(tokenizer, "phone_delimiter_token", None) == " " else ""
    lines = []
    for number in range(model.head.size):
        token = names.get(number, f"<unused{number}>")
        token = token.lower() if getattr(tokenizer, "do_lower_case", False) else token
        if number == tokenizer.pad_token_id:
            token = BLANK
        elif token == delimiter or token.isspace():
            token = SPACE
        else:
            token = prefix + SPACE.join(token.split())
        lines.append(f"{token} {number}\n")
    (folder / TOKENS_FILE).write_text("".join(lines), encoding="utf-8", newline="\n")
