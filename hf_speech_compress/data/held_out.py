"""Audio that a run keeps apart for evaluation: whole speakers where the data names them, else whole recordings."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..modeling.configuration_compact import SAMPLING_RATE
from .batches import cut_windows
from .corpus import Corpus
from .overlap import shared_windows
from .speakers import Speakers, in_turns

MAX_WHOLE_SECONDS = 60.0  # a longer recording is evaluated in parts, without its labels
PART_SECONDS = 20.0
ENOUGH_OWNERS = 30  # none of the speakers counts for more than this part of the wanted audio
MIN_OWNERS = 4


@dataclass(eq=False)
class Clip:
    """One whole utterance and its labels.

    Attributes:
        read: Gives its samples (samples,), not normalised; None if they cannot be read any more.
        owner: Equal for clips that are not independent: those of one speaker, or of one recording.
        recording: Equal for segments of one file.
    """

    read: Callable[[], np.ndarray | None]
    seconds: float
    labels: dict[str, Any]
    owner: int = 0
    name: str = ""
    recording: str = ""

    @classmethod
    def of(cls, audio: Tensor, labels: dict[str, Any], owner: int, name: str = "") -> Clip:
        """A clip of audio (1, samples) in memory."""
        wave = audio[0].cpu().numpy()
        return cls(lambda: wave, len(wave) / SAMPLING_RATE, labels, owner, name, name)

    @property
    def audio(self) -> Tensor:
        """(1, samples), of a clip that can be read."""
        return torch.from_numpy(self.read())[None]

    @property
    def speaker(self) -> str | None:
        return str(self.labels["speaker"]) if "speaker" in self.labels else None


@dataclass(frozen=True)
class HeldOut:
    """Clips that a run evaluates on, and never trains on.

    Attributes:
        windows: (clips, 3) rows of entry, start and length. Their owners take turns, so any beginning is a fair sample.
        unseen_speakers: Whether the student trains on none of these speakers; None where the data names none.
        is_learnt: Some of the clips are training audio too.
    """

    corpus: Corpus
    windows: np.ndarray
    owners: np.ndarray
    unseen_speakers: bool | None
    is_learnt: bool = False

    @classmethod
    def of(
        cls, corpus: Corpus, windows: np.ndarray, speakers: Speakers, unseen_speakers: bool | None, seed: int = 0
    ) -> HeldOut:
        """With fewer than a few speakers, an interval over recordings, or else over clips, is all there is."""
        choices = [speakers.ids[windows[:, 0]], speakers.recordings[windows[:, 0]]]
        owners = next((choice for choice in choices if len(set(choice)) >= MIN_OWNERS), np.arange(len(windows)))
        order = in_turns(owners, seed)
        return cls(corpus, windows[order], owners[order], unseen_speakers)

    @property
    def seconds(self) -> float:
        return float(self.windows[:, 2].sum()) / SAMPLING_RATE

    def first(self, seconds: float) -> HeldOut:
        count = int(np.searchsorted(np.cumsum(self.windows[:, 2]), seconds * SAMPLING_RATE)) + 1
        return replace(self, windows=self.windows[:count], owners=self.owners[:count])

    def __iter__(self) -> Iterator[Clip]:
        """The same clips each time, without those that cannot be read."""
        for (index, start, length), owner in zip(self.windows.tolist(), self.owners.tolist()):
            if (wave := self.corpus.read(index, start, length)) is not None:
                entry = self.corpus.entry(index)
                labels = entry.labels if length > 0.99 * self.corpus.lengths[index] else {}
                yield Clip.of(torch.from_numpy(wave)[None], labels, owner, entry.path)


def first_seconds(clips: Sequence[Clip], seconds: float) -> Sequence[Clip]:
    """The first clips that hold so much audio between them."""
    return clips[: int(np.searchsorted(np.cumsum([clip.seconds for clip in clips]), seconds)) + 1]


def whole_clips(lengths: np.ndarray) -> np.ndarray:
    """Windows (n, 3): each entry as it is, unless it is very long."""
    is_long = lengths > MAX_WHOLE_SECONDS * SAMPLING_RATE
    return np.concatenate(
        [cut_windows(lengths * ~is_long, MAX_WHOLE_SECONDS), cut_windows(lengths * is_long, PART_SECONDS)]
    )


def set_aside(
    corpus: Corpus, speakers: Speakers, windows: np.ndarray, seconds: float, share: float, seed: int
) -> tuple[np.ndarray, HeldOut]:
    """The training windows that are left, and clips to evaluate on. With a single recording in a single window,
    both are that one.

    Args:
        seconds, share: The audio wanted, and the most of it all that may go.
    """
    for by_speaker, ids in ((bool(speakers.names), speakers.ids), (False, speakers.recordings)):
        owners = ids[windows[:, 0]]
        held = choose_owners(owners, windows[:, 2], seconds * SAMPLING_RATE, share, seed)
        if len(set(owners)) >= MIN_OWNERS and held.any():
            is_held = np.isin(np.arange(len(corpus)), windows[held, 0])
            taken = whole_clips(corpus.lengths * is_held)
            unseen = by_speaker
            break
    else:
        held = choose_owners(np.arange(len(windows)), windows[:, 2], seconds * SAMPLING_RATE, share, seed)
        taken = windows[held] if held.any() else windows
        unseen = False
    evaluated = HeldOut.of(corpus, taken, speakers, unseen if speakers.names else None, seed)
    left = windows[~held]
    is_shared = shared_windows(corpus, left, corpus, taken)  # a corpus may list a recording twice, or hold copies
    return (left, replace(evaluated, is_learnt=True)) if is_shared.all() else (left[~is_shared], evaluated)


def choose_owners(owners: np.ndarray, sizes: np.ndarray, samples: float, share: float, seed: int) -> np.ndarray:
    """(windows,) True for all the windows of some owners. The smallest one goes even if it is over the share."""
    audio = np.bincount(owners, sizes)
    present = np.flatnonzero(audio)
    room = share * sizes.sum()
    useful = 0.0
    chosen = []
    for owner in np.random.default_rng([seed, 7]).permutation(present).tolist():
        if useful < samples and audio[owner] <= room:
            chosen.append(owner)
            room = room - audio[owner]
            useful = useful + min(audio[owner], samples / ENOUGH_OWNERS)
    if not chosen and len(present) > 1 and audio[present].min() <= sizes.sum() / MIN_OWNERS + sizes.max():
        chosen = [present[audio[present].argmin()]]
    return np.isin(owners, chosen)
