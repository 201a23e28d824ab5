"""The messages of a command, on standard error. Of several processes, only the first says what all would."""

from __future__ import annotations

import logging
import os
import sys
import time
from collections.abc import Collection, Iterable, Iterator
from datetime import timedelta
from typing import TypeVar

Item = TypeVar("Item")
SECONDS_BETWEEN_LINES = 20.0


class _StandardError(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno > logging.INFO or os.environ.get("RANK", "0") == "0":
            print(record.getMessage(), file=sys.stderr, flush=True)


logger = logging.getLogger("hf_speech_compress")
logger.addHandler(_StandardError())
logger.propagate = False
if logger.level == logging.NOTSET:
    logger.setLevel(logging.INFO)


class Counter:
    """A running count for slow work. Quick work prints nothing."""

    FIRST_SECONDS = 1.0
    LATER_SECONDS = 5.0

    def __init__(self, template: str) -> None:
        self.template = template
        self._due = time.monotonic() + self.FIRST_SECONDS

    def show(self, count: float, at_once: bool = False) -> None:
        if at_once or time.monotonic() >= self._due:
            self._due = time.monotonic() + self.LATER_SECONDS
            logger.info("%s", self.template.format(count))


def progress(items: Iterable[Item], title: str, total: int | None = None) -> Iterator[Item]:
    """The items. Slow work prints its share and the time left now and then; quick work prints nothing."""
    total = len(items) if isinstance(items, Collection) else total
    began = shown = time.monotonic()
    for done, item in enumerate(items):
        now = time.monotonic()
        if not total and done and now - shown >= SECONDS_BETWEEN_LINES:
            shown = now
            logger.info("%s: %d done", title, done)
        if total and 0 < done < total and now - shown >= SECONDS_BETWEEN_LINES:
            shown = now
            left = timedelta(seconds=round((now - began) * (total - done) / done))
            logger.info("%s: %.0f%%, %s left", title, 100 * done / total, left)
        yield item
