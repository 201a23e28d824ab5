"""What the quality benchmarks share: their flags, and a scorer from outside this project."""

import argparse
import json
import runpy
from pathlib import Path
from typing import Any


def quality_parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--teacher", required=True)
    parser.add_argument("--data", required=True)
    parser.add_argument("--scorer", required=True, help="a script whose score_checkpoint(path) gives phone and speaker")
    parser.add_argument("--work_dir", type=Path, default=Path("runs"), help="finished runs in it are not repeated")
    return parser


def score(scorer: str, checkpoint: str | Path, record: Path) -> dict[str, Any]:
    if not record.exists():
        record.write_text(json.dumps(runpy.run_path(scorer)["score_checkpoint"](str(checkpoint))))
    return json.loads(record.read_text())
