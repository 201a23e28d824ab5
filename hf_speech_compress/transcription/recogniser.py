"""What transcribing needs of a CTC model."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

BLANK, SPACE = "<blk>", "\u2581"  # as Kaldi's successors spell them
EXPORT_REPORT, TOKENS_FILE = "export_report.json", "tokens.txt"


@dataclass(frozen=True)
class Recogniser:
    """Attributes:
    logits: (samples,) as the model takes them -> (frames, tokens).
    tokens: As `tokens.txt` has them.
    hop: The samples between two frames.
    """

    logits: Callable[[np.ndarray], np.ndarray]
    tokens: Sequence[str]
    hop: int
    least_samples: int
    normalize: bool
