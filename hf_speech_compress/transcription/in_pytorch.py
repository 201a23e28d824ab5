"""A checkpoint as a loaded model. An export never needs this file, which imports torch."""

from __future__ import annotations

import threading

import numpy as np
import torch

from ..checkpoints.processor import load_tokenizer
from ..checkpoints.speech_model import SpeechModel, load_model
from ..devices import pick_device
from .exports import frame_hop
from .loaded import LoadedModel
from .vocabularies import vocabulary_of
from .words import Vocabulary


def vocabulary_in(model: SpeechModel) -> Vocabulary | None:
    """None unless it is a CTC recogniser with a tokenizer."""
    if model.head is None or model.head.task != "ForCTC":
        return None
    tokenizer = load_tokenizer(model.processor_files)
    return None if tokenizer is None else vocabulary_of(tokenizer, model.head.size, model.head.config.pad_token_id)


def open_checkpoint(name: str, target_lang: str | None, device: str | None, threads: int | None) -> LoadedModel:
    """Load a checkpoint. `threads`, if given, sets torch's number for the whole process."""
    if threads is not None:
        torch.set_num_threads(threads)
    model = load_model(name, target_lang).to(pick_device(device))
    head = model.head
    lock = threading.Lock()  # a head holds its input while it runs

    def run(audio: np.ndarray) -> np.ndarray:
        assert head is not None
        with lock, torch.no_grad():
            states = model.encoder.encode(torch.from_numpy(audio)[None].to(model.encoder.device))
            found: np.ndarray = head(states)[0].cpu().numpy()
        return found

    if head is None:
        return LoadedModel(run, model.encoder.hop, model.encoder.window, model.normalize)
    facts = (frame_hop(head.config.to_dict()), model.encoder.window, model.normalize, vocabulary_in(model))
    return LoadedModel(run, *facts, head.task, head.output_kind, head.config.id2label)
