"""One recording, and manifests about it."""

import numpy as np

from hf_speech_compress.data.corpus import Corpus
from hf_speech_compress.data.sources import DataOptions
from tests.support.models import tones

WAVE = tones(20)
PART = WAVE[160_000:192_000]  # 10 to 12 s


def corpus_of(folder, text, name="m.csv", **options):
    (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return Corpus(folder / name, DataOptions(**options))


def same(found, wanted, tolerance=1e-4):
    return len(found) == len(wanted) and np.abs(found - wanted).mean() < tolerance
