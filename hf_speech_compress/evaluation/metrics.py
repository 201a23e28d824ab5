"""Metrics as `evaluate` modules that need no Hub. All are in percent."""

from __future__ import annotations

from collections.abc import Sequence

import datasets
import evaluate
import jiwer
import numpy as np

from ..transcription.spelling import as_words
from .labels import without_optional_spaces


class _OfflineMetric(evaluate.Metric):
    types: tuple[str, str]

    def __init__(self) -> None:
        super().__init__(keep_in_memory=True)

    def _info(self) -> evaluate.MetricInfo:
        features = {name: datasets.Value(kind) for name, kind in zip(("predictions", "references"), self.types)}
        return evaluate.MetricInfo(description=self.__doc__, citation="", features=datasets.Features(features))


class Accuracy(_OfflineMetric):
    """The share of predictions that equal their reference."""

    types = ("int64", "int64")

    def _compute(self, predictions: Sequence[object], references: Sequence[object]) -> dict[str, float]:
        return {"accuracy": 100 * float(np.mean(np.asarray(predictions) == np.asarray(references)))}


class ErrorRates(_OfflineMetric):
    """Edits for each reference word and character, over all texts. Phones between spaces count as words."""

    types = ("string", "string")

    def _compute(self, predictions: Sequence[object], references: Sequence[object]) -> dict[str, float]:
        texts = [list(map(str, side)) for side in (references, predictions)]
        words = [list(map(as_words, side)) for side in texts]
        characters = [list(map(without_optional_spaces, side)) for side in texts]
        return {
            "word_error_rate": 100 * jiwer.wer(words[0], words[1]),
            "character_error_rate": 100 * jiwer.cer(characters[0], characters[1]),
        }
