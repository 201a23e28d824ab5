"""Load and save an encoder together with its task head and processor."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import huggingface_hub
import torch
import transformers
from huggingface_hub import errors as hub_errors
from transformers import PreTrainedModel

from ..errors import UserError, first_line
from ..files import read_json
from ..modeling.compact_backbone import CompactBackbone
from ..modeling.configuration_compact import CompactConfig
from .families import (
    FAMILIES,
    TASKS,
    compact_class,
    family_of,
    has_stock_class,
    is_compact,
    stock_class,
    to_compact,
    to_stock,
)
from .task_head import TaskHead

SAMPLING_RATE = 16_000
MAX_LAYERS = 512
MAX_WIDTH = 1 << 17
PROCESSOR_FILES = (
    "preprocessor_config.json",
    "processor_config.json",
    "tokenizer_config.json",
    "vocab.json",
    "special_tokens_map.json",
    "added_tokens.json",
)


@dataclass
class SpeechModel:
    """A compact encoder and all that travels with it.

    Attributes:
        name: The Hub id or folder it came from; empty for a model made in memory.
        processor_files: The preprocessor and tokenizer files, kept byte for byte.
        notes: What could not be kept, in words for the user.
    """

    encoder: CompactBackbone
    head: TaskHead | None = None
    name: str = ""
    processor_files: dict[str, bytes] = field(default_factory=dict)
    normalize: bool = False
    notes: list[str] = field(default_factory=list)

    def to(self, device: torch.device | str) -> SpeechModel:
        self.encoder.to(device)
        if self.head is not None:
            self.head.to(device)
        return self

    def whole(self) -> PreTrainedModel:
        """The model as users load it: with its head, and in the stock class where that can express it."""
        if self.head is None:
            return to_stock(self.encoder)
        has_stock = has_stock_class(family_of(self.encoder.config), self.head.task)
        return self.head.attach(to_stock(self.encoder) if has_stock else self.encoder)

    def save(self, folder: Path) -> None:
        with quiet_transformers():
            self.whole().save_pretrained(folder)
        self.save_processor(folder)

    def save_processor(self, folder: Path) -> None:
        for name, content in self.processor_files.items():
            (folder / name).write_bytes(content)
        if not {"preprocessor_config.json", "processor_config.json"} & set(self.processor_files):
            masks = self.encoder.config.feat_extract_norm == "layer"
            extractor = transformers.Wav2Vec2FeatureExtractor(do_normalize=self.normalize, return_attention_mask=masks)
            extractor.save_pretrained(folder)


@contextmanager
def quiet_transformers() -> Iterator[None]:
    """Hide the loading reports and bars. What matters in them becomes our own errors and notes."""
    log = transformers.utils.logging
    level, bars = log.get_verbosity(), log.is_progress_bar_enabled()
    log.set_verbosity_error()
    log.disable_progress_bar()
    try:
        yield
    finally:
        log.set_verbosity(level)
        if bars:
            log.enable_progress_bar()


def find_file(name: str, filename: str) -> Path | None:
    """A file of a local or Hub model, or None if the model has no such file."""
    if Path(name).is_dir():
        return Path(name, filename) if Path(name, filename).is_file() else None
    try:
        return Path(huggingface_hub.hf_hub_download(name, filename))
    except hub_errors.EntryNotFoundError:
        return None


def _read_config(name: str) -> dict[str, Any]:
    path = Path(name)
    if path.is_file() or path.suffix in (".pt", ".pth", ".ckpt"):
        raise UserError(
            f"{name} is a single file; a Transformers folder or Hub id is needed. Convert a DPHuBERT file with "
            "`hf-speech-compress import`, and a fairseq file with the conversion script of Transformers."
        )
    try:
        file = (
            Path(name, "config.json") if path.is_dir() else Path(huggingface_hub.hf_hub_download(name, "config.json"))
        )
    except hub_errors.HFValidationError:
        raise UserError(f"The model {name} is not a folder, and not a valid Hub id.") from None
    except hub_errors.RepositoryNotFoundError:
        raise UserError(
            f"The model {name} is not a folder, and not a Hub repository you can read. "
            "Check the name; for a private or gated model run `hf auth login`."
        ) from None
    except hub_errors.RemoteEntryNotFoundError:
        raise UserError(f"{name} has no config.json, so it is not a Transformers model.") from None
    except Exception as error:
        raise UserError(
            f"The model {name} is not a folder, and the Hub cannot be reached ({type(error).__name__}). "
            "Check the path, or the connection and HF_HUB_OFFLINE."
        ) from None
    if not file.is_file():
        raise UserError(f"{name} has no config.json, so it is not a Transformers model.")
    config = read_json(file)
    kind = config.get("model_type") if isinstance(config, dict) else None
    if not isinstance(kind, str) or kind.removeprefix("compact_") not in FAMILIES:
        raise UserError(f"{name} is a model of type {kind!r}. Supported types: {', '.join(FAMILIES)}.")
    limits = {"num_hidden_layers": MAX_LAYERS, "num_attention_heads": MAX_LAYERS}
    for key, limit in {**limits, "hidden_size": MAX_WIDTH, "intermediate_size": MAX_WIDTH}.items():
        if not isinstance(config.get(key, 1), int) or not 1 <= config.get(key, 1) <= limit:
            raise UserError(f"{name}: {key} is {config[key]!r}; expected a whole number from 1 to {limit}.")
    return dict(config)


def _task_of(architecture: str) -> str | None:
    return next((task for task in TASKS if architecture.endswith(task)), None)


def _load_weights(name: str, notes: list[str]) -> tuple[PreTrainedModel, str | None]:
    raw = _read_config(name)
    architecture = (raw.get("architectures") or ["Model"])[0]
    family, task = FAMILIES[raw["model_type"].removeprefix("compact_")], _task_of(architecture)
    pick = compact_class if raw["model_type"].startswith("compact_") else stock_class
    if task and pick is stock_class and not has_stock_class(family, task):
        task = None
    try:
        with quiet_transformers():
            model, info = pick(family, task or "Model").from_pretrained(
                name, dtype=torch.float32, output_loading_info=True
            )
    except Exception as error:
        raise UserError(f"The model {name} could not be loaded: {first_line(error)}") from None
    missing = sorted(key for key in info["missing_keys"] if not key.endswith("masked_spec_embed"))
    if missing:
        raise UserError(f"{name} lacks {len(missing)} of its weights, such as {missing[0]}. Is the file complete?")
    if len(missing) < len(info["missing_keys"]):  # many Hub checkpoints have no mask embedding
        model.base_model.masked_spec_embed.data.fill_(0.0)
    unused = sorted({key.split(".")[0] for key in info["unexpected_keys"] if not key.endswith("masked_spec_embed")})
    if unused:
        notes.append(f"Not kept from the teacher ({architecture}): {', '.join(unused)}.")
    return model, task


def _read_processor(name: str, config: CompactConfig, notes: list[str]) -> tuple[dict[str, bytes], bool]:
    found = {file: path for file in PROCESSOR_FILES if name and (path := find_file(name, file))}
    settings = read_json(found["preprocessor_config.json"]) if "preprocessor_config.json" in found else None
    if "processor_config.json" in found:
        settings = read_json(found["processor_config.json"]).get("feature_extractor", settings)
    files = {file: path.read_bytes() for file, path in found.items()}
    if settings is None:
        normalize = config.feat_extract_norm == "layer"
        if name:
            notes.append(f"The teacher has no preprocessor config; do_normalize={normalize} is assumed from its norms.")
        return files, normalize
    if settings.get("sampling_rate", SAMPLING_RATE) != SAMPLING_RATE:
        raise UserError(f"{name} expects {settings['sampling_rate']} Hz audio; only 16000 Hz models are supported.")
    if any(b"Wav2Vec2ProcessorWithLM" in content for content in files.values()):
        notes.append("The teacher's n-gram language model is not copied; the student decodes greedily.")
        files = {file: content.replace(b"ProcessorWithLM", b"Processor") for file, content in files.items()}
    return files, bool(settings.get("do_normalize", True))


def load_model(source: str | os.PathLike[str] | PreTrainedModel) -> SpeechModel:
    """Load a Hub id, a folder or a model in memory, stock or compact, in fp32 on the CPU. Runs no remote code."""
    if isinstance(source, SpeechModel):
        return source
    notes: list[str] = []
    if isinstance(source, (str, os.PathLike)):
        name = os.path.expanduser(source)
        model, task = _load_weights(name, notes)
    else:
        kind = getattr(getattr(source, "config", None), "model_type", type(source).__name__)
        if kind.removeprefix("compact_") not in FAMILIES:
            raise UserError(f"The model is of type {kind!r}. Supported types: {', '.join(FAMILIES)}.")
        model, task, name = source, _task_of(type(source).__name__), source.name_or_path
        if task is None and model.base_model is not model:
            notes.append(f"Not kept from the teacher: the head of {type(model).__name__}.")
    if getattr(model.config, "add_adapter", False) and not is_compact(model.config):
        raise UserError(f"{name or 'The model'} has a down-sampling adapter (add_adapter), which is not supported.")
    encoder = to_compact(model.base_model, copy=model is source).float().cpu()
    head = TaskHead.from_model(model, task) if task else None
    files, normalize = _read_processor(name, encoder.config, notes)
    return SpeechModel(encoder, head, name, files, normalize, notes)
