"""The messages of a command, on standard error. Of several processes, only the first says what all would."""

from __future__ import annotations

import logging
import os
import sys


class _StandardError(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno > logging.INFO or os.environ.get("RANK", "0") == "0":
            print(record.getMessage(), file=sys.stderr, flush=True)


logger = logging.getLogger("hf_speech_compress")
logger.addHandler(_StandardError())
logger.propagate = False
if logger.level == logging.NOTSET:
    logger.setLevel(logging.INFO)
