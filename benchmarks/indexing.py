"""Indexing a manifest of 30,000 and of 300,000 files, for the first time and from the cache."""

import os
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import soundfile

from hf_speech_compress.data.corpus import Corpus

from .common import print_table


def write_corpus(folder: Path, entries: int) -> Path:
    """Hard links, a thousand to a file, so that the corpus needs little disk."""
    names = [f"{number // 1000}/{number % 1000}.wav" for number in range(entries)]
    for number, name in enumerate(names):
        if number % 1000 == 0:
            (first := folder / name).parent.mkdir(parents=True)
            soundfile.write(first, np.zeros(16_000), 16_000)
        else:
            os.link(first, folder / name)
    (folder / "all.csv").write_text("path,speaker\n" + "".join(f"{name},a\n" for name in names))
    return folder / "all.csv"


def measure(manifest: Path) -> tuple[float, int]:
    before, start = psutil.Process().memory_info().rss, time.perf_counter()
    corpus = Corpus(manifest)
    assert corpus.lengths.all()
    return time.perf_counter() - start, psutil.Process().memory_info().rss - before


if __name__ == "__main__":
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["HF_SPEECH_COMPRESS_CACHE"] = scratch
        for entries in (30_000, 300_000):
            manifest = write_corpus(Path(scratch, str(entries)), entries)
            (first, grown), (again, _) = measure(manifest), measure(manifest)
            rows.append([f"{entries:,}", f"{first:.1f}", f"{again:.1f}", f"{grown / 1e6:.0f}"])
    print_table(["Entries", "First time, s", "Cached, s", "Added memory, MB"], rows)
