"""A task head's own score, WER or accuracy, on the entries that have labels."""

from __future__ import annotations

import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path

import torch
import transformers

from ..checkpoints.processor import SAMPLING_RATE
from ..checkpoints.speech_model import SpeechModel
from ..data.batches import normalize
from ..data.corpus import Corpus
from ..devices import device_of
from .labels import CLASS_COLUMNS, plain_text
from .report import TaskScore

MAX_CLIP_SECONDS = 60


def ctc_tokenizer(model: SpeechModel) -> transformers.PreTrainedTokenizer | None:
    if "vocab.json" not in model.processor_files:
        return None
    with tempfile.TemporaryDirectory() as folder:
        for name, content in model.processor_files.items():
            Path(folder, name).write_bytes(content)
        try:
            return transformers.Wav2Vec2CTCTokenizer.from_pretrained(folder)
        except (ValueError, TypeError, KeyError, OSError):  # another kind of tokenizer: agreement is still reported
            return None


def _class_index(labels: Mapping[str, object], names: dict[int, str]) -> int | None:
    """The head's class for an entry: any column that holds one of its names, or a class column's number."""
    by_name = {str(name).casefold(): int(index) for index, name in names.items()}
    for column in dict.fromkeys([*(name for name in CLASS_COLUMNS if name in labels), *labels]):
        value = str(labels[column]).casefold()
        if value in by_name and (column in (*CLASS_COLUMNS, "speaker") or not value.isdigit()):
            return by_name[value]
        if column in CLASS_COLUMNS and value.isdecimal() and int(value) < len(names):
            return int(value)
    return None


@torch.no_grad()
def score_task(
    models: Sequence[SpeechModel], corpus: Corpus, entries: Sequence[int], seconds: float
) -> dict[str, TaskScore]:
    """For each metric, one score a model and the number of clips. Empty if no entry has a fitting label."""
    first = models[0]
    assert first.head is not None
    tokenizer = ctc_tokenizer(first) if first.head.task == "ForCTC" else None
    references, predictions = [], []
    for index in entries:
        labels = corpus.entry(index).labels
        wanted: str | int | None = None
        if tokenizer is not None:
            wanted = plain_text(labels.get("text", "")) or None
        elif first.head.task == "ForSequenceClassification":
            wanted = _class_index(labels, first.head.model.config.id2label)
        usable = wanted is not None and corpus.lengths[index] <= MAX_CLIP_SECONDS * SAMPLING_RATE
        if not usable or (wave := corpus.read(index)) is None:
            continue
        references.append(wanted)
        predictions.append([_predict(model, torch.from_numpy(wave)[None], tokenizer) for model in models])
        if (seconds := seconds - len(wave) / SAMPLING_RATE) <= 0:
            break
    if not references:
        return {}
    from .metrics import Accuracy, ErrorRates  # evaluate takes seconds to import

    metric = Accuracy() if tokenizer is None else ErrorRates()
    results = [metric.compute(predictions=list(own), references=references) for own in zip(*predictions)]
    return {key: {"scores": [result[key] for result in results], "clips": len(references)} for key in results[0]}


def _predict(model: SpeechModel, audio: torch.Tensor, tokenizer: transformers.PreTrainedTokenizer | None) -> str | int:
    assert model.head is not None
    audio = audio.to(device_of(model.encoder))
    best = model.head(model.encoder.encode(normalize(audio) if model.normalize else audio))[0].argmax(-1).tolist()
    if tokenizer is None:
        return best
    text = tokenizer.decode(best)
    for token in tokenizer.all_special_tokens:  # skip_special_tokens would drop blanks before repeats are merged
        text = text.replace(token, " " if token == tokenizer.word_delimiter_token else "")
    return plain_text(text)
