"""The teacher's preprocessor and tokenizer files, made to load beside a student."""

from __future__ import annotations

import json
import re
import shutil
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path

import transformers

from ..errors import UserError
from ..files import read_json
from ..modeling.configuration_compact import SAMPLING_RATE, CompactConfig
from .repository import find_folder, find_optional_file, quiet_transformers

SETTINGS_FILES = ("preprocessor_config.json", "processor_config.json", "tokenizer_config.json")
SENTENCEPIECE_FILES = ("tokenizer.model", "spiece.model", "sentencepiece.bpe.model", "sentencepiece.model")
VOCABULARY_FILES = ("vocab.json", "tokenizer.json", "vocab.txt", *SENTENCEPIECE_FILES, "spm_char.model")
OTHER_FILES = ("special_tokens_map.json", "added_tokens.json", "merges.txt", "normalizer.json")
LANGUAGE_MODEL_FILES = ("alphabet.json", "language_model")
PROCESSOR_FILES = (*SETTINGS_FILES, *VOCABULARY_FILES, *OTHER_FILES, "alphabet.json")
WITH_LM = b"Wav2Vec2ProcessorWithLM"
WITHOUT_LM = b"Wav2Vec2Processor"
NO_TOKENIZER = (
    "The teacher has no tokenizer that loads here, so the student has none either, and no text can be scored. Name a "
    "folder or a Hub id that has it with --processor."
)


def _find(sources: Sequence[str]) -> dict[str, Path]:
    """With the files of any code that the settings name. Such code travels, and is never run."""
    found: dict[str, Path] = {}
    for source in reversed(sources):
        if source.startswith(("/", ".")) and not Path(source).is_dir():  # a model in memory outlives its folder
            continue
        names = [*SETTINGS_FILES, *OTHER_FILES, *VOCABULARY_FILES]
        for name in names:
            if (path := find_optional_file(source, name)) is None:
                continue
            found[name] = path
            if name in SETTINGS_FILES and b"auto_map" in path.read_bytes():
                names += code_named_by(path)
    return found


def code_named_by(settings: Path) -> list[str]:
    """The Python files that a processor's settings name in their `auto_map`."""
    modules = re.findall(r'"(\w+)\.\w+"', json.dumps(read_json(settings).get("auto_map")))
    return [f"{module}.py" for module in modules]


def has_processor(source: str) -> bool:
    return bool(_find([source]))


def find_language_model(sources: Sequence[str]) -> Path | None:
    """The folder with the teacher's n-gram model. It is large, so only the finished student gets a copy."""
    for source in sources:
        files = _find([source])
        if any(WITH_LM in files[name].read_bytes() for name in SETTINGS_FILES if name in files):
            folder = Path(source) if Path(source).is_dir() else find_folder(source, LANGUAGE_MODEL_FILES)
            return folder if all((folder / name).exists() for name in LANGUAGE_MODEL_FILES) else None
    return None


def copy_language_model(source: Path, folder: Path) -> None:
    shutil.copyfile(source / LANGUAGE_MODEL_FILES[0], folder / LANGUAGE_MODEL_FILES[0])
    models = [parent / LANGUAGE_MODEL_FILES[1] for parent in (source, folder)]
    shutil.copytree(models[0], models[1], ignore=shutil.ignore_patterns(".*"), copy_function=shutil.copyfile)
    for file in (folder / name for name in SETTINGS_FILES if (folder / name).is_file()):
        file.write_bytes(file.read_bytes().replace(WITHOUT_LM + b'"', WITH_LM + b'"'))


def _amend(files: dict[str, bytes], name: str, defaults: dict[str, object], **changes: object) -> None:
    settings = json.loads(files.get(name, b"{}"))
    amended = {
        **defaults,
        **{key: value for key, value in settings.items() if value is not None or key not in defaults},
        **changes,
    }
    if amended != settings:
        files[name] = json.dumps(amended, indent=2).encode()


def with_pad_token(files: Mapping[str, bytes], token: str) -> dict[str, bytes]:
    """A CTC tokenizer drops its pad token as the blank."""
    changed = dict(files)
    for name in {"tokenizer_config.json", "special_tokens_map.json"} & set(files):
        _amend(changed, name, {}, pad_token=token)
    return changed


def with_extractor_settings(files: Mapping[str, bytes], **settings: object) -> dict[str, bytes]:
    changed = dict(files)
    if "preprocessor_config.json" in files:
        _amend(changed, "preprocessor_config.json", {}, **settings)
    if nested := json.loads(files.get("processor_config.json", b"{}")).get("feature_extractor"):
        _amend(changed, "processor_config.json", {}, feature_extractor={**nested, **settings})
    return changed


def read_processor(
    sources: Sequence[str], config: CompactConfig, task: str | None, language: str | None, notes: list[str]
) -> tuple[dict[str, bytes], bool]:
    """The files, and whether audio is normalised. What the user should know is added to `notes`."""
    found = _find(sources)
    contents = {name: read_json(path) for name, path in found.items() if name.endswith(".json")}
    for name, content in contents.items():
        if not isinstance(content, dict):
            raise UserError(f"{found[name]} is not a JSON object.")
    settings = contents.get("processor_config.json", {}).get(
        "feature_extractor", contents.get("preprocessor_config.json")
    )
    files = {name: path.read_bytes() for name, path in found.items()}
    files.update({name: files[name].replace(WITH_LM, WITHOUT_LM) for name in contents})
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
        chosen: dict[str, object] = {"target_lang": language} if language else {}
        if language and language != contents.get("tokenizer_config.json", {}).get("target_lang"):
            # These hold ids in the saved language's vocabulary, which are letters in this one.
            chosen["added_tokens_decoder"] = {}
            files.pop("added_tokens.json", None)
        _amend(files, "tokenizer_config.json", {"tokenizer_class": "Wav2Vec2CTCTokenizer", **processor}, **chosen)
    elif "tokenizer.json" in files:
        _amend(files, "tokenizer_config.json", {"tokenizer_class": "PreTrainedTokenizerFast"})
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


def load_tokenizer(files: Mapping[str, bytes]) -> transformers.PreTrainedTokenizerBase | None:
    """None if it has none, or if that needs a package which is not installed."""
    if "tokenizer_config.json" not in files or not set(files) & set(VOCABULARY_FILES):
        return None
    with tempfile.TemporaryDirectory() as folder, quiet_transformers():
        for name, content in files.items():
            Path(folder, name).write_bytes(content)
        # A phoneme tokenizer would start a phonemizer, which decoding does not need.
        options = {"do_phonemize": False} if b"Phoneme" in files["tokenizer_config.json"] else {}
        try:
            return transformers.AutoTokenizer.from_pretrained(folder, trust_remote_code=False, **options)
        except (ValueError, TypeError, KeyError, OSError, ImportError):
            return None
