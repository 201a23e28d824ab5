"""A checkpoint as a recogniser. Of this package, only this file imports torch."""

from __future__ import annotations

import numpy as np
import torch

from ..checkpoints.processor import load_tokenizer
from ..checkpoints.speech_model import SpeechModel, load_model
from ..devices import pick_device
from ..errors import UserError
from .exports import frame_hop
from .recogniser import BLANK, SPACE, Recogniser


def tokens_of(model: SpeechModel) -> list[str] | None:
    """One for each of the head's outputs; None unless it is a CTC recogniser with a tokenizer."""
    tokenizer = load_tokenizer(model.processor_files)
    if tokenizer is None or model.head is None or model.head.task != "ForCTC":
        return None
    names = {number: token for token, number in tokenizer.get_vocab().items()}
    delimiter = getattr(tokenizer, "word_delimiter_token", None)
    # A phoneme tokenizer writes a space between its tokens.
    prefix = SPACE if getattr(tokenizer, "phone_delimiter_token", None) == " " else ""
    tokens = []
    for number in range(model.head.size):
        token = names.get(number, f"<unused{number}>")
        token = token.lower() if getattr(tokenizer, "do_lower_case", False) else token
        if number == model.head.config.pad_token_id:
            tokens.append(BLANK)
        elif token == delimiter or token.isspace():
            tokens.append(SPACE)
        else:
            tokens.append(prefix + SPACE.join(token.split()))
    return tokens


def open_checkpoint(name: str, target_lang: str | None, device: str | None) -> Recogniser:
    model = load_model(name, target_lang).to(pick_device(device))
    head, tokens = model.head, tokens_of(model)
    if head is None or tokens is None:
        raise UserError(f"{name} cannot transcribe: that takes a CTC head and a tokenizer.")

    @torch.no_grad()
    def logits(audio: np.ndarray) -> np.ndarray:
        states = model.encoder.encode(torch.from_numpy(audio)[None].to(model.encoder.device))
        found: np.ndarray = head(states)[0].cpu().numpy()
        return found

    return Recogniser(logits, tokens, frame_hop(head.config.to_dict()), model.encoder.window, model.normalize)
