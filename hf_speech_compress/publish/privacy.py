"""What is published holds counts of the user's data, and no path, name or text of it."""

from __future__ import annotations

import copy
from collections.abc import Collection
from pathlib import PurePosixPath, PureWindowsPath

from huggingface_hub import HfApi, ModelCard

from ..report.schema import Report


def is_public_dataset(name: str) -> bool:
    try:
        return not HfApi(token=False).dataset_info(name).private
    except Exception:  # whatever the cause, it was not shown to be public
        return False


def private_datasets(report: Report) -> list[str]:
    return [name for name in report.get("data", {}).get("datasets", ()) if not is_public_dataset(name)]


def is_path(value: object) -> bool:
    return isinstance(value, str) and (len(PurePosixPath(value).parts) > 1 or len(PureWindowsPath(value).parts) > 1)


def public_report(report: Report, private: Collection[str]) -> Report:
    """A reason for skipping may quote a cell, so those go with the names."""
    public = copy.deepcopy(report)
    public["options"] = {name: value for name, value in report.get("options", {}).items() if not is_path(value)}
    if data := public.get("data"):
        data["skipped_files"] = []
        data["skipped_by_reason"] = {}
        data["datasets"] = [name for name in data["datasets"] if name not in private]
    return public


def public_card(text: str, private: Collection[str], repository: str) -> str:
    """Its scores name the model as the repository does, and not as its local folder."""
    if not private and "model-index" not in text:
        return text
    card = ModelCard(text)
    card.data["datasets"] = [name for name in card.data.get("datasets") or () if name not in private] or None
    card.data["model_name"] = card.data.get("model_name") and repository.rpartition("/")[2]
    return str(card)
