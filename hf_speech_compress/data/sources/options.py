"""How sources are opened, and which split is taken from one."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, fields
from pathlib import PurePath
from typing import Any, NoReturn

from ...errors import UserError
from ...log import logger

EVALUATION_SPLITS = ("test", "validation", "valid", "val", "dev", "eval")
SPLIT_WORDS = ("train", "training", "testing", *EVALUATION_SPLITS)


@dataclass(frozen=True)
class DataOptions:
    """Attributes:
    streaming_hours: Bounds what is taken from a stream.
    for_evaluation: A dataset's default split is then one that is meant for that.
    """

    dataset_config: str | None = None
    dataset_split: str | None = None
    audio_column: str | None = None
    streaming: bool = False
    streaming_hours: float = 100.0
    for_evaluation: bool = False

    @classmethod
    def take_from(cls, options: dict[str, Any]) -> DataOptions:
        """Remove these fields from `options`."""
        return cls(**{field.name: options.pop(field.name) for field in fields(cls) if field.name in options})

    @property
    def split_flag(self) -> str:
        return "--eval_split" if self.for_evaluation else "--dataset_split"

    def refuse_split(self, name: str, known: Collection[str]) -> NoReturn:
        has = f"it has {sorted(known)[:20]}. Name one with" if known else "it has no splits. Leave out"
        raise UserError(f"{name} has no split {self.dataset_split or 'train'!r}; {has} {self.split_flag}.")

    def choose_split(self, name: str, known: Collection[str]) -> str:
        """Of a dataset that always has splits."""
        wanted = [self.dataset_split] if self.dataset_split else [*EVALUATION_SPLITS * self.for_evaluation, "train"]
        by_key = {str(split).casefold(): split for split in known}
        split = next((by_key[each.casefold()] for each in wanted if each.casefold() in by_key), None)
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


def splits_in(paths: Sequence[str]) -> set[str]:
    names = {name for path in paths for name in PurePath(path).parts}
    return {word for word in SPLIT_WORDS if any(names_split(name, word) for name in names)}


def in_split(paths: Sequence[str], split: str) -> list[str]:
    """Those of these relative paths that lie in a folder of that name, or else have it as a word."""
    exact = [path for path in paths if split.casefold() in PurePath(path.casefold()).parts]
    return exact or [path for path in paths if any(names_split(name, split) for name in PurePath(path).parts)]
