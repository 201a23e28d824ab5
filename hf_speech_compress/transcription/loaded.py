"""What running a model on recordings needs of it, whichever runtime it is in."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from .words import Vocabulary

EXPORT_REPORT = "export_report.json"
TOKENS_FILE = "tokens.txt"
VARIANCE_FLOOR = 1e-7  # as in Transformers' feature extractor


@dataclass(frozen=True)
class LoadedModel:
    """A model with a task head, safe to call from many threads.

    Attributes:
        run: (samples,) as the model takes them -> its main output, (frames, size) or (size,).
        hop: The samples between two frames.
        vocabulary: Of a CTC recogniser with a tokenizer; else None.
        task, kind: As a `Head` has them; None for a bare encoder.
        labels: The names of a classifier's outputs.
    """

    run: Callable[[np.ndarray], np.ndarray]
    hop: int
    least_samples: int
    normalize: bool
    vocabulary: Vocabulary | None = None
    task: str | None = None
    kind: str | None = None
    labels: Mapping[int, str] = field(default_factory=dict)

    def __call__(self, wave: np.ndarray) -> np.ndarray:
        """The main output for samples (samples,) at 16 kHz."""
        if self.normalize:
            variance = float(wave.var())
            # The usual floor would leave a very quiet recording quiet.
            wave = (wave - wave.mean()) / np.float32(np.sqrt(variance + min(VARIANCE_FLOOR, 1e-3 * variance) + 1e-30))
        return self.run(np.pad(wave, (0, max(0, self.least_samples - len(wave)))))
