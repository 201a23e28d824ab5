"""Which files make a checkpoint. Others may lie beside them, in the user's folder and in their repository."""

from __future__ import annotations

import re
from collections.abc import Collection
from pathlib import Path

from .. import modeling
from ..checkpoints.processor import PROCESSOR_FILES, SETTINGS_FILES, code_named_by
from ..checkpoints.speech_model import OTHER_WEIGHTS_FILE
from ..files import read_json
from ..report.schema import REPORT_FILE
from ..transcription.loaded import EXPORT_REPORT, TOKENS_FILE
from .card import CANDIDATES_PICTURE, CARD_FILE, CURVES_PICTURE, RECIPE_FILE, SIMILARITY_PICTURE, UNITS_PICTURE

CODE_FILES = {file.name for file in Path(modeling.__file__).parent.glob("*compact*.py")}
MODEL_FILES = {"config.json", OTHER_WEIGHTS_FILE, *PROCESSOR_FILES, *CODE_FILES}
GRAPH_FILES = (
    "model.onnx",
    "model.onnx.data",
    "openvino_model.xml",
    "openvino_model.bin",
    "onnx/model.onnx",
    "onnx/model_quantized.onnx",
)
KNOWN_FILES = {
    *MODEL_FILES,
    *(CARD_FILE, RECIPE_FILE, REPORT_FILE, CANDIDATES_PICTURE, CURVES_PICTURE, UNITS_PICTURE, SIMILARITY_PICTURE),
    *(f"export/{name}" for name in (*MODEL_FILES, *GRAPH_FILES, EXPORT_REPORT, TOKENS_FILE)),
}
KNOWN_PATTERNS = (
    r"model(-\d+-of-\d+)?\.safetensors(\.index\.json)?",
    r"adapter\.[\w-]+\.safetensors",
    r"language_model/(attrs\.json|unigrams\.txt|[^./][^/]*\.(bin|binary|arpa))",
)
# Weights in the formats that other tools write. Left in a repository, they would be a second, older model.
OTHER_WEIGHTS = (
    r"(pytorch_model|tf_model|flax_model|rust_model)(-\d+-of-\d+)?\.(bin|h5|msgpack|ot)(\.index\.json)?",
    r"(onnx/|openvino/)?(openvino_)?model(_\w+)?\.(onnx|onnx\.data|onnx_data|xml|bin)",
    r"adapter\.[\w-]+\.bin",
)


def is_of_a_model(name: str) -> bool:
    """Whether a file at this relative path belongs to some model, be it one that another tool saved."""
    return has_known_name(name) or any(re.fullmatch(pattern, name) for pattern in OTHER_WEIGHTS)


def has_known_name(name: str) -> bool:
    """Whether a checkpoint could hold a file at this relative path."""
    return name in KNOWN_FILES or any(re.fullmatch(pattern, name) for pattern in KNOWN_PATTERNS)


def names_in(folder: Path) -> list[str]:
    """Every file below `folder`, as a relative path."""
    return sorted(file.relative_to(folder).as_posix() for file in folder.rglob("*") if file.is_file())


def checkpoint_files(folder: Path) -> list[str]:
    """Those that its report lists; for a checkpoint without such a list, those with known names."""
    has_report = (folder / REPORT_FILE).is_file()
    listed: Collection[str] | None = read_json(folder / REPORT_FILE).get("files") if has_report else None
    if listed is not None:
        return [name for name in names_in(folder) if name in listed]
    code = {name for file in SETTINGS_FILES if (folder / file).is_file() for name in code_named_by(folder / file)}
    known = [name for name in names_in(folder) if has_known_name(name) or name.removeprefix("export/") in code]
    return [name for name in known if has_report or "export/" not in name]
