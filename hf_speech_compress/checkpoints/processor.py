"""The teacher's preprocessor and tokenizer files, made to load beside a student."""

from __future__ import annotations

import json
from collections.abc import Sequence
from pathlib import Path

from ..errors import UserError
from ..files import read_json
from ..modeling.configuration_compact import SAMPLING_RATE, CompactConfig
from .repository import find_optional_file

PROCESSOR_FILES = (
    "preprocessor_config.json",
    "processor_config.json",
    "tokenizer_config.json",
    "vocab.json",
    "special_tokens_map.json",
    "added_tokens.json",
)


def _find(sources: Sequence[str]) -> dict[str, Path]:
    found: dict[str, Path] = {}
    for source in reversed(sources):
        is_gone = source.startswith(("/", ".")) and not Path(source).is_dir()  # a model in memory outlives its folder
        found.update(
            {name: path for name in PROCESSOR_FILES if not is_gone and (path := find_optional_file(source, name))}
        )
    return found


def _amend(files: dict[str, bytes], name: str, defaults: dict[str, object], **changes: object) -> None:
    settings = json.loads(files.get(name, b"{}"))
    amended = {
        **defaults,
        **{key: value for key, value in settings.items() if value is not None or key not in defaults},
        **changes,
    }
    if amended != settings:
        files[name] = json.dumps(amended, indent=2).encode()


def read_processor(
    sources: Sequence[str], config: CompactConfig, task: str | None, language: str | None, notes: list[str]
) -> tuple[dict[str, bytes], bool]:
    """The files, and whether audio is normalised. What the user should know is added to `notes`."""
    found = _find(sources)
    contents = {name: read_json(path) for name, path in found.items()}
    for name, content in contents.items():
        if not isinstance(content, dict):
            raise UserError(f"{found[name]} is not a JSON object.")
    settings = contents.get("processor_config.json", {}).get(
        "feature_extractor", contents.get("preprocessor_config.json")
    )
    files = {name: path.read_bytes() for name, path in found.items()}
    if any(b"Wav2Vec2ProcessorWithLM" in content for content in files.values()):
        notes.append("The teacher's n-gram language model is not copied; the student decodes greedily.")
        files = {name: content.replace(b"ProcessorWithLM", b"Processor") for name, content in files.items()}
    # Old repositories leave the classes to be inferred from the model's type, which a student does not share.
    has_tokenizer = "vocab.json" in files and (
        task == "ForCTC"
        or "tokenizer_config.json" not in files
        or "CTC" in str(contents["tokenizer_config.json"].get("tokenizer_class", "CTC"))
    )
    processor: dict[str, object] = {"processor_class": "Wav2Vec2Processor"} if has_tokenizer else {}
    if "preprocessor_config.json" in files:
        _amend(files, "preprocessor_config.json", {"feature_extractor_type": "Wav2Vec2FeatureExtractor", **processor})
    if has_tokenizer:
        chosen = {"target_lang": language} if language else {}
        _amend(files, "tokenizer_config.json", {"tokenizer_class": "Wav2Vec2CTCTokenizer", **processor}, **chosen)
    if settings is None:
        normalize = config.feat_extract_norm == "layer"
        if sources:
            notes.append(f"The teacher has no preprocessor config; do_normalize={normalize} is assumed from its norms.")
        return files, normalize
    if settings.get("sampling_rate", SAMPLING_RATE) != SAMPLING_RATE:
        raise UserError(
            f"{sources[0]} expects {settings['sampling_rate']} Hz audio; only {SAMPLING_RATE} Hz models are supported."
        )
    return files, bool(settings.get("do_normalize", True))
