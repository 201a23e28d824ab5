"""`Transcriber`: load a CTC recogniser, then call it on audio."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ..data.decoding import SAMPLING_RATE
from ..errors import UserError
from ..log import Counter
from ..options import require
from .loaded import LoadedModel
from .pieces import Pieces
from .recordings import Recording
from .runner import Listener, Result, Runner
from .words import confidence, join_words, text_of

if TYPE_CHECKING:
    from .spelling import Alphabet

LONG_SECONDS = 600  # from here on, a recording says how far it has got


class Transcriber(Runner):
    """Turns recordings into text.

    A result has the `audio`'s name, the `text`, and its `words`, each with a `start` and an `end` in seconds and a
    `confidence` from 0 to 1. A manifest's row with text also gets its `reference` and the number of `word_errors`.
    """

    def _check(self, model: LoadedModel) -> None:
        advice = " `predict` runs a classifier." * (model.task not in (None, "ForCTC"))
        require(
            model.vocabulary is not None,
            f"{self.name} cannot transcribe: that takes a CTC head and a tokenizer.{advice}",
        )
        self._vocabulary = model.vocabulary

    def _listener(self, model: LoadedModel, recording: Recording) -> Listener:
        return _Transcript(self, model, recording)

    @cached_property
    def _alphabet(self) -> Alphabet:
        from .spelling import Alphabet

        assert self._vocabulary is not None
        return Alphabet.of(self._vocabulary)

    def score(self, text: str, reference: str) -> tuple[int, int]:
        """Count the word errors of a text, and the reference's number of words. Case and punctuation do not count."""
        try:
            return self._alphabet.count_errors(text, reference)
        except ImportError as error:
            raise UserError(f"Counting word errors needs a package: pip install {error.name}") from None


class _Transcript(Listener):
    def __init__(self, transcriber: Transcriber, model: LoadedModel, recording: Recording) -> None:
        self.transcriber = transcriber
        self.recording = recording
        self.pieces = Pieces(model)
        self.counter = Counter("A long recording: {:.0f} minutes are transcribed.")

    def skip(self, samples: int) -> None:
        self.pieces.start = self.pieces.seam = samples

    def hear(self, wave: np.ndarray) -> None:
        self.pieces.hear(wave)
        if (seconds := self.pieces.start / SAMPLING_RATE) > LONG_SECONDS:
            self.counter.show(seconds / 60)

    def result(self) -> Result:
        words = join_words(self.pieces.finish(), self.pieces.vocabulary)
        timed = [
            {
                "word": word.text,
                "start": round(word.start / SAMPLING_RATE, 3),
                "end": round(word.end / SAMPLING_RATE, 3),
                "confidence": round(confidence(word.margin), 4),
            }
            for word in words
        ]
        result: Result = {"text": text_of(words), "words": timed}
        if self.recording.text is not None:
            result["reference"] = self.recording.text
            result["word_errors"] = self.transcriber.score(result["text"], self.recording.text)[0]
        return result
