"""A run's audio: what it learns from, what it chooses weights by, and what it is evaluated on."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..modeling.configuration_compact import SAMPLING_RATE
from .batches import Batches
from .corpus import Corpus
from .held_out import HeldOut, whole_clips
from .speakers import Speakers, spread


@dataclass(frozen=True)
class Speech:
    """A run's audio, split into its training, validation and held-out parts.

    Attributes:
        windows: The training windows of `corpus`.
        validation: Of the same corpus, and not trained on. Training keeps the weights that do best on it.
        test: What the report is measured on; `test_words` says what it is.
        test_batches: The same audio, cropped into batches.
    """

    corpus: Corpus
    speakers: Speakers
    windows: np.ndarray
    validation: HeldOut
    test: HeldOut
    test_batches: Batches
    test_words: str
    seed: int
    device: torch.device

    def labelled(self) -> HeldOut:
        """The training entries as whole clips with their labels, the speakers in turn."""
        is_trained_on = np.isin(np.arange(len(self.corpus)), self.windows[:, 0])
        is_trained_on[self.test.windows[:, 0] if self.test.corpus is self.corpus else []] = False
        return HeldOut.of(self.corpus, whole_clips(self.corpus.lengths * is_trained_on), self.speakers, None, self.seed)

    def sample(self, seconds: float, augment: float = 0.0) -> Iterator[Tensor]:
        """About this much training audio as (batch, samples), spread over the speakers. The same on every call."""
        windows = spread(self.windows, self.speakers, seconds * SAMPLING_RATE, self.seed)
        like = self.test_batches
        batches = Batches(self.corpus, windows, like.seconds, like.normalized, self.seed, augment=augment)
        return batches.sample(seconds, self.device)
