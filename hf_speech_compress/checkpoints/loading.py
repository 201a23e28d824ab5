"""A user's model as the teacher of a run, and their model again with the student in it."""

from __future__ import annotations

import os
import tempfile
from dataclasses import replace
from typing import TypeAlias

from torch import nn
from transformers import FeatureExtractionMixin, PreTrainedModel, PreTrainedTokenizerBase, ProcessorMixin

from ..options import require
from .own_head import with_encoder
from .processor import NO_TOKENIZER, find_language_model, has_processor, load_tokenizer
from .speech_model import SpeechModel, from_parts, load_model, load_parts
from .teachers import take_apart
from .verify import verified

ModelSource: TypeAlias = str | os.PathLike[str] | PreTrainedModel
ProcessorSource: TypeAlias = str | os.PathLike[str] | ProcessorMixin | PreTrainedTokenizerBase | FeatureExtractionMixin


def load_teacher(
    source: ModelSource, language: str | None = None, processor: ProcessorSource | None = None
) -> SpeechModel:
    """As `load_model`, checked against the model's own outputs. Its notes name what will not be carried over."""
    if isinstance(source, SpeechModel):
        return source
    parts = load_parts(source, language)
    with tempfile.TemporaryDirectory() as folder:
        if isinstance(processor, str | os.PathLike):
            name = os.path.expanduser(processor)
            require(has_processor(name), f"--processor: {name} has no tokenizer and no feature extractor.")
            parts = replace(parts, processor_sources=(name, *parts.processor_sources))
        language_model = find_language_model(parts.processor_sources)
        if processor is not None and not isinstance(processor, str | os.PathLike):
            require(hasattr(processor, "save_pretrained"), "processor: expected a folder, a Hub id or a processor.")
            processor.save_pretrained(folder)
            parts = replace(parts, processor_sources=(folder, *parts.processor_sources))
        model = verified(from_parts(parts, isinstance(source, str | os.PathLike)), parts).with_settled_blank()
    model.language_model = language_model
    if model.head is not None and model.head.task == "ForCTC" and load_tokenizer(model.processor_files) is None:
        model.notes.append(NO_TOKENIZER)
    return model


def swap_encoder(model: nn.Module, student: ModelSource) -> nn.Module:
    """A copy of `model`, in eval mode, in which the student's encoder takes the place of its own.

    Args:
        model: Any module that holds one speech encoder, or a subclass of an encoder.
        student: A folder, a Hub id or a model.
    """
    source = take_apart(model).source
    encoder = load_model(student).encoder
    assert source is not None
    width = encoder.config.hidden_size
    its = source.encoder.config.hidden_size
    require(width == its, f"The student's hidden states are {width} wide, and this model reads {its}.")
    return with_encoder(source.model, source.encoder, encoder).to(source.encoder.device)
