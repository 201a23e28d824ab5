"""`Predictor`: load a classifier, a regression or an x-vector model, then call it on audio."""

from __future__ import annotations

import numpy as np

from ..data.audio import joined
from ..data.decoding import SAMPLING_RATE, BadAudio
from ..options import require
from .loaded import LoadedModel
from .recordings import Recording
from .runner import Listener, Result, Runner

MAX_MINUTES = 10  # the model hears a recording whole, and attention's time grows with the square of the length


class Predictor(Runner):
    """Gives a task head's answers for recordings.

    A result has the `audio`'s name, and: for a classifier, the likeliest `label` and all `scores` by name; for one
    with several labels, also the `labels` that are present; for a regression, the `scores`; for an x-vector model, the
    `embedding`. A head that decides for each frame gives lists, and `frame_seconds`.
    """

    def _check(self, model: LoadedModel) -> None:
        require(model.task != "ForCTC", f"{self.name} is a recogniser. Use `transcribe`.")
        require(
            model.task not in (None, "Model"),
            f"{self.name} has no task head, so it has nothing to predict. `AutoModel` gives its hidden states.",
        )

    def _listener(self, model: LoadedModel, recording: Recording) -> Listener:
        return _Prediction(model)


class _Prediction(Listener):
    def __init__(self, model: LoadedModel) -> None:
        self.model = model
        self.blocks: list[np.ndarray] = []
        self.samples = 0

    def hear(self, wave: np.ndarray) -> None:
        self.blocks.append(wave)
        self.samples += len(wave)
        if self.samples > 60 * MAX_MINUTES * SAMPLING_RATE:
            raise BadAudio(f"longer than the limit of {MAX_MINUTES} minutes; cut it into segments with a manifest")

    def result(self) -> Result:
        if not self.samples:
            raise BadAudio("has no samples")
        return answer(self.model, self.model(joined(self.blocks)).astype(np.float64))


def answer(model: LoadedModel, outputs: np.ndarray) -> Result:
    """A head's outputs, (size,) or (frames, size), as its user reads them."""
    if model.kind == "embedding":
        return {"embedding": outputs.tolist()}
    names = np.array([model.labels.get(number, f"LABEL_{number}") for number in range(outputs.shape[-1])])
    result: Result = {}
    scores = outputs
    if model.kind != "values":
        result["label"] = names[outputs.argmax(-1)].tolist()
    if model.kind == "one label":
        scores = np.exp(outputs - np.logaddexp.reduce(outputs, -1, keepdims=True))
    elif model.kind == "several labels":
        scores = np.exp(-np.logaddexp(0, -outputs))
        present = [names[row > 0].tolist() for row in np.atleast_2d(outputs)]
        result["labels"] = present if outputs.ndim == 2 else present[0]
    result["scores"] = dict(zip(names.tolist(), scores.T.tolist()))
    if outputs.ndim == 2:
        result["frame_seconds"] = model.hop / SAMPLING_RATE
    return result
