"""The real pipeline on a small packaged teacher and synthetic speech. README.md here says what they are."""

from __future__ import annotations

import os
from pathlib import Path

from ..pipeline.compress import CompressionResult, compress

TEACHER = Path(__file__).parent / "teacher"
SPEECH = Path(__file__).parent / "speech"
MACS = "90M"  # of the teacher's 348M
DESCRIPTION = (
    "The teacher is a 3.8M-parameter stand-in with HuBERT's architecture, not HuBERT. The audio is synthetic "
    "(espeak-ng). The pipeline is the real one: the recipe `fast`, at a quarter of the arithmetic."
)


def compress_demo(output_dir: str | os.PathLike[str]) -> CompressionResult:
    result: CompressionResult = compress(TEACHER, SPEECH, output_dir=output_dir, macs=MACS, max_steps=0)
    return result
