"""What a student's own report tells whoever loads it. A model without one is taken as it is."""

from __future__ import annotations

from ..files import read_json
from ..report.schema import REPORT_FILE, Report
from .repository import find_optional_file


def _report_of(name: str) -> Report:
    file = find_optional_file(name, REPORT_FILE)
    report: Report = read_json(file) if file else {}
    return report


def keeps_states(name: str) -> bool:
    """False only where the report says that its hidden states lie in another space than its teacher's."""
    return bool(_report_of(name).get("drop_in", True))


def training_curves(name: str) -> list[list[dict[str, float]]]:
    """The logged rows of each training stage."""
    stages = _report_of(name).get("stages", [])
    return [rows for stage in stages if (rows := [row for row in stage.get("curve", ()) if "loss" in row])]
