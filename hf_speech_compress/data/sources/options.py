"""How sources are opened, and which split is taken from one."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, fields
from functools import lru_cache
from pathlib import PurePath
from typing import Any, NoReturn

from ...errors import UserError
from ...log import logger

SPLIT_KINDS = {
    "train": ("train", "training"),
    "dev": ("validation", "valid", "val", "dev", "devel", "development"),
    "test": ("test", "testing", "eval"),
}
SPLIT_WORDS = tuple(word for words in SPLIT_KINDS.values() for word in words)


@dataclass(frozen=True)
class DataOptions:
    """The flags that say how to read a source of audio.

    Attributes:
        streaming_hours: Bounds what is taken from a stream.
        for_evaluation: A dataset's default split is then one that is meant for that.
        ignores_splits: For a run folder of format 1 or 2, which goes on with the audio that it began with. It took
            every
            split of a folder or a manifest, and a dataset's test split before its dev split.
    """

    dataset_config: str | None = None
    dataset_split: str | None = None
    audio_column: str | None = None
    streaming: bool = False
    streaming_hours: float = 100.0
    for_evaluation: bool = False
    ignores_splits: bool = False

    @classmethod
    def take_from(cls, options: dict[str, Any]) -> DataOptions:
        """Remove these fields from `options`."""
        return cls(**{field.name: options.pop(field.name) for field in fields(cls) if field.name in options})

    @property
    def split_flag(self) -> str:
        return "--eval_split" if self.for_evaluation else "--dataset_split"

    @property
    def kinds(self) -> tuple[str, ...]:
        """The kinds of split to take where none is named, the best first."""
        if not self.for_evaluation:
            return ("train",)
        return ("test", "dev", "train") if self.ignores_splits else ("dev", "test", "train")

    def default_splits(self, name: str, known: Collection[str]) -> set[str]:
        """Of a source's folders or the values of its split column, those that are taken where none is named.

        Without a split to train on, names such as `val` may mean anything, so all is taken.
        """
        kinds = {split: kind_of(split) for split in known}
        wanted = next((kind for kind in self.kinds if kind in kinds.values()), None)
        if self.ignores_splits or "train" not in kinds.values():
            return set(known)
        taken = {split for split, kind in kinds.items() if (kind or "train") == wanted}
        if len(taken) < len(kinds):
            logger.info("Taking the %s split of %s; %s names another.", wanted, name, self.split_flag)
        return taken

    def refuse_split(self, name: str, known: Collection[str]) -> NoReturn:
        has = f"it has {sorted(known)[:20]}. Name one with" if known else "it has no splits. Leave out"
        raise UserError(f"{name} has no split {self.dataset_split or 'train'!r}; {has} {self.split_flag}.")

    def choose_split(self, name: str, known: Collection[str]) -> str:
        """Of a dataset that always has splits."""
        usual = [word for kind in self.kinds for word in SPLIT_KINDS[kind]]
        wanted = [self.dataset_split] if self.dataset_split else usual
        by_key = {str(split).casefold(): split for split in known}
        split = next((by_key[each.casefold()] for each in wanted if each.casefold() in by_key), None)
        if split is None and not self.dataset_split and self.for_evaluation:  # such as validation.clean
            split = next(
                (candidate for kind in self.kinds for candidate in known if kind_of(str(candidate)) == kind), None
            )
        if split is None and not self.dataset_split and len(known) == 1:
            split = next(iter(known))
        if split is None:
            self.refuse_split(name, known)
        if not self.dataset_split and len(known) > 1:
            logger.info("Taking the split %r of %s; %s names another.", split, name, self.split_flag)
        return split


def names_split(name: str, split: str) -> bool:
    """Whether a file's or folder's name has the split as a word, as `train-00001.parquet` and `dev-clean` do."""
    return re.search(rf"(?<![^\W_]){re.escape(split)}(?![^\W\d_])", name, re.IGNORECASE) is not None


def kind_of(split: str) -> str | None:
    """Of a split's name or a relative path, by the outermost part that tells."""
    return next(filter(None, map(_kind_of_name, PurePath(split).parts)), None)


@lru_cache(maxsize=4096)
def _kind_of_name(name: str) -> str | None:
    return next((kind for kind, words in SPLIT_KINDS.items() if any(names_split(name, word) for word in words)), None)


def splits_in(paths: Sequence[str]) -> set[str]:
    names = {name for path in paths for name in PurePath(path).parts}
    return {word for word in SPLIT_WORDS if any(names_split(name, word) for name in names)}


def in_split(paths: Sequence[str], split: str) -> list[str]:
    """Those of these relative paths that lie in a folder of that name, or else have it as a word."""
    exact = [path for path in paths if split.casefold() in PurePath(path.casefold()).parts]
    return exact or [path for path in paths if any(names_split(name, split) for name in PurePath(path).parts)]
