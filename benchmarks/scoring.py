"""What the quality benchmarks share: their flags, and a scorer from outside this project."""

import argparse
import json
import runpy
from functools import cache
from pathlib import Path
from typing import Any
from unittest import mock

import soundfile

_read_once = cache(soundfile.read)  # the scorer reads the same files for every checkpoint


def quality_parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--teacher", required=True)
    parser.add_argument("--data", required=True)
    parser.add_argument("--scorer", required=True, help="a script whose score_checkpoint(path) gives phone and speaker")
    parser.add_argument("--work_dir", type=Path, default=Path("runs"), help="finished runs in it are not repeated")
    return parser


def score(scorer: str, checkpoint: str | Path, record: Path) -> dict[str, Any]:
    if not record.exists():
        with mock.patch("soundfile.read", _read_once):
            record.write_text(json.dumps(runpy.run_path(scorer)["score_checkpoint"](str(checkpoint))))
    return json.loads(record.read_text())
