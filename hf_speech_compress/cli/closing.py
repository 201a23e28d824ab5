"""The end of `compress`: its result, and the command that is most worth trying next."""

from __future__ import annotations

import os
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..pipeline.config import BUDGET, CompressionConfig, names_in
from ..report.schema import Report

if TYPE_CHECKING:
    from ..pipeline.compress import CompressionResult


def print_result(result: CompressionResult, config: CompressionConfig | None = None) -> None:
    print(f"\n{result}")
    if config is not None and (changes := _next_changes(result.report, config)):
        print(f"Try next: {replace(config, **changes, output_dir=_folder_beside(config)).command()}")


def _folder_beside(config: CompressionConfig) -> str:
    """A new folder next to the command's own, which may hold a checkpoint for each of several budgets."""
    folder = Path(config.output_dir).expanduser()
    if folder.name in ("", ".."):
        folder = folder.resolve()
    return next(name for number in count(2) if not os.path.lexists(name := f"{folder}-{number}"))


def _next_changes(report: Report, config: CompressionConfig) -> dict[str, Any]:
    """The one flag that is most worth changing, if there is one."""
    quality = report.get("quality")
    if next_flags := report.get("next_flags"):
        name, value = next_flags.removeprefix("--").split()[:2]
        return {**dict.fromkeys(names_in(BUDGET) if name == "max_loss" else ()), name: value}
    is_good_on_a_cpu = quality and quality["verdict"] == "good" and report["timing"]["hardware"].startswith("CPU")
    return {"int8": True} if is_good_on_a_cpu and not config.int8 else {}
