"""The messages of a command, on standard error. Of several processes, only the first says what all would."""

from __future__ import annotations

import logging
import os
import sys
import time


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

    FIRST_SECONDS, LATER_SECONDS = 1.0, 5.0

    def __init__(self, template: str) -> None:
        self.template, self._due = template, time.monotonic() + self.FIRST_SECONDS

    def show(self, count: float, at_once: bool = False) -> None:
        if at_once or time.monotonic() >= self._due:
            self._due = time.monotonic() + self.LATER_SECONDS
            logger.info("%s", self.template.format(count))
