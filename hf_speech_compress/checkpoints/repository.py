"""The files of a model, in a folder or on the Hub."""

from __future__ import annotations

import pickle
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import huggingface_hub
import torch
import transformers
from huggingface_hub import errors as hub_errors
from safetensors import safe_open
from torch import Tensor

from .. import hub_access
from ..errors import UserError, first_line
from ..files import read_json
from ..options import require
from .families import require_supported

MAX_LAYERS = 512
MAX_WIDTH = 1 << 17
LIMITS = {
    "num_hidden_layers": MAX_LAYERS,
    "num_attention_heads": MAX_LAYERS,
    "hidden_size": MAX_WIDTH,
    "intermediate_size": MAX_WIDTH,
}


@contextmanager
def quiet_transformers() -> Iterator[None]:
    """Hide the loading reports and bars. What matters in them becomes our own errors and notes."""
    log = transformers.utils.logging
    level = log.get_verbosity()
    bars = log.is_progress_bar_enabled()
    log.set_verbosity_error()
    log.disable_progress_bar()
    try:
        yield
    finally:
        log.set_verbosity(level)
        if bars:
            log.enable_progress_bar()


def find_file(name: str, filename: str) -> Path | None:
    """A file of a local or Hub model. None only if the model is known to have no such file."""
    if Path(name).is_dir():
        return Path(name, filename) if Path(name, filename).is_file() else None

    def fetch() -> Path | None:
        try:
            return Path(huggingface_hub.hf_hub_download(name, filename, token=hub_access.token()))
        except hub_errors.LocalEntryNotFoundError as error:
            if hub_access.http_status(error) == 404:  # a mirror's answer, without the Hub's own error code
                return None
            # The Hub gave no answer. The cache may remember that there is no such file.
            if huggingface_hub.try_to_load_from_cache(name, filename) is not None:
                return None
            raise
        except hub_errors.EntryNotFoundError:
            return None

    try:
        return hub_access.from_hub(fetch, f"The file {filename} of {name}")
    except hub_errors.HFValidationError:
        raise UserError(f"The model {name} is not a folder, and not a valid Hub id.") from None
    except hub_errors.RepositoryNotFoundError:
        raise UserError(
            f"The model {name} is not a folder, and not a Hub repository you can read. "
            "Check the name; for a private or gated model run `hf auth login`, or give --hub_token."
        ) from None


def find_optional_file(name: str, filename: str) -> Path | None:
    """As `find_file`; but offline, what the cache lacks counts as absent."""
    if huggingface_hub.constants.HF_HUB_OFFLINE and not Path(name).is_dir():
        cached = huggingface_hub.try_to_load_from_cache(name, filename)
        return Path(cached) if isinstance(cached, str) else None
    return find_file(name, filename)


def find_folder(name: str, entries: Sequence[str]) -> Path:
    """A local folder that has these files and folders of a Hub model, where that has them."""
    patterns = [pattern for entry in entries for pattern in (entry, f"{entry}/*")]
    fetch = partial(huggingface_hub.snapshot_download, name, allow_patterns=patterns, token=hub_access.token())
    return Path(hub_access.from_hub(fetch, f"The language model of {name}"))


def read_config(name: str) -> dict[str, Any]:
    """A model's config, checked against the limits; or a PEFT adapter's settings."""
    path = Path(name)
    if path.is_file() or path.suffix in (".pt", ".pth", ".ckpt"):
        raise UserError(
            f"{name} is a single file; a Transformers folder or Hub id is needed. Convert a DPHuBERT or WavLM file "
            "with `hf-speech-compress import`, and a fairseq file with the conversion script of Transformers."
        )
    file = find_file(name, "config.json")
    file = find_optional_file(name, "adapter_config.json") or file
    if file is None:
        raise UserError(f"{name} has no config.json, so it is not a Transformers model.")
    config = read_json(file)
    require(isinstance(config, dict), f"{name}: {file.name} is not a JSON object.")
    if "peft_type" in config:
        return dict(config)
    encoder_config = config.get("encoder") if config.get("model_type") == "speech-encoder-decoder" else config
    kind = encoder_config.get("model_type") if isinstance(encoder_config, dict) else None
    require_supported(kind, f"The model {name}")
    for key, limit in LIMITS.items():
        if not isinstance(encoder_config.get(key, 1), int) or not 1 <= encoder_config.get(key, 1) <= limit:
            raise UserError(f"{name}: {key} is {encoder_config[key]!r}; expected a whole number from 1 to {limit}.")
    return dict(config)


def read_tensors(path: Path) -> object:
    """A PyTorch file of tensors and plain values."""
    require(path.is_file(), f"{path} does not exist.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise UserError(
            f"{path} is not a file of plain tensors and settings. Other objects are never unpickled, since they can "
            'run code. In the code that wrote it, save {"config": ..., "state_dict": ...} alone.'
        ) from None
    except Exception as error:
        raise UserError(f"{path} is not a PyTorch file, or is cut short: {first_line(error)}") from None


def read_weights(name: str, stem: str = "model", without: tuple[str, ...] = ()) -> dict[str, Tensor]:
    """As they are stored, in one file or in shards. Names that begin with one of `without` are left out."""
    weights: dict[str, Tensor] = {}
    for filename in (f"{stem}.safetensors", "pytorch_model.bin" if stem == "model" else f"{stem}.bin"):
        files = [find_optional_file(name, filename)]
        if files[0] is None and (index := find_optional_file(name, f"{filename}.index.json")):
            files = [
                find_file(name, Path(shard).name) for shard in sorted(set(read_json(index)["weight_map"].values()))
            ]
        for file in filter(None, files):
            if filename.endswith(".bin"):
                content = read_tensors(file)
                weights.update(content if isinstance(content, dict) else {})
            else:
                with safe_open(file, "pt") as opened:
                    weights.update(
                        {key: opened.get_tensor(key) for key in list(opened.keys()) if not key.startswith(without)}
                    )
        if weights:
            return {key: value for key, value in weights.items() if not key.startswith(without)}
    raise UserError(f"{name} has no {stem}.safetensors, and no other file of weights.")


def language_adapters(name: str) -> list[str]:
    """The languages of an MMS model's adapter files; or, on the Hub, of its vocabulary."""
    if Path(name).is_dir():
        return sorted({file.name.split(".")[1] for file in Path(name).glob("adapter.*.*")})
    file = find_optional_file(name, "vocab.json")
    return sorted(
        language for language, vocabulary in (read_json(file) if file else {}).items() if isinstance(vocabulary, dict)
    )
