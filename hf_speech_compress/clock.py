"""Wall-clock time against a limit, for a whole run and for a training alike."""

from __future__ import annotations

import math
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

Item = TypeVar("Item")


class Clock:
    """Counts seconds from its start.

    Args:
        limit: In seconds; infinite for none.
        used: The seconds that count as spent already, such as those before a stop.
    """

    def __init__(self, limit: float = math.inf, used: float = 0.0) -> None:
        self.limit = limit
        self._began = time.monotonic() - used

    @property
    def is_limited(self) -> bool:
        return math.isfinite(self.limit)

    def used(self) -> float:
        return time.monotonic() - self._began

    def left(self) -> float:
        return self.limit - self.used()

    def add(self, seconds: float) -> None:
        """Count so many more seconds as spent."""
        self._began -= seconds

    def within(self, items: Iterable[Item], share: float) -> Iterator[Item]:
        """Yield the items, at least one, until the work on them has taken this share of the limit."""
        end = self.used() + share * self.limit
        for item in items:
            yield item
            if self.used() > end:
                return
