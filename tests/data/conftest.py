import logging

import pytest
import soundfile

from hf_speech_compress.log import logger
from tests.support.corpora import WAVE


@pytest.fixture
def here(tmp_path):
    soundfile.write(tmp_path / "a.wav", WAVE, 16_000)
    return tmp_path


@pytest.fixture
def said():
    lines, handler = [], logging.Handler()
    handler.emit = lambda record: lines.append(record.getMessage())
    logger.addHandler(handler)
    yield lines
    logger.removeHandler(handler)
