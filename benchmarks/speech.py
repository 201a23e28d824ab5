"""Real clips, and word errors as Transformers' own processor and jiwer count them: not by the package."""

import json
import math
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import NamedTuple

import jiwer
import soundfile
import torch
import transformers

from hf_speech_compress.deploy.exported import Exported, is_export

TEACHER = "facebook/wav2vec2-base-960h"
Recogniser = Callable[[torch.Tensor], torch.Tensor]  # normalised (1, samples) -> logits (1, frames, tokens)


class Utterance(NamedTuple):
    audio: torch.Tensor
    text: str


@cache
def processor() -> transformers.Wav2Vec2Processor:
    return transformers.AutoProcessor.from_pretrained(TEACHER)


def utterances(manifest: Path, seconds: float = math.inf) -> list[Utterance]:
    """Whole ones, from JSON lines with audio and text. For fewer seconds, every n-th, so that all speakers count."""
    found = []
    for row in map(json.loads, manifest.read_text().splitlines()):
        wave, rate = soundfile.read(manifest.parent / row["audio"], dtype="float32")
        audio = processor().feature_extractor(wave, sampling_rate=rate, return_tensors="pt").input_values
        found.append(Utterance(audio, row["text"]))
    return found[:: max(1, round(sum(each.audio.numel() for each in found) / 16_000 / seconds))]


def recogniser(name: str | Path) -> Recogniser:
    """An export, or a checkpoint as its user loads it."""
    if is_export(str(name)):
        export = Exported.open(Path(name))
        return lambda audio: export.run(audio)["logits"]
    model = transformers.AutoModelForCTC.from_pretrained(name).eval()
    return torch.no_grad()(lambda audio: model(audio).logits)


def word_errors(logits_of: Recogniser, speech: list[Utterance]) -> float:
    heard = [processor().tokenizer.decode(logits_of(each.audio)[0].argmax(-1)) for each in speech]
    return 100 * jiwer.wer([each.text for each in speech], heard)
