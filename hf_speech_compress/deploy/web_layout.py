"""The files that transformers.js looks for: the graph under `onnx/`, and a `tokenizer.json`."""

from __future__ import annotations

import os
import shutil
from pathlib import Path

import onnx

from ..checkpoints.families import is_compact
from ..checkpoints.processor import load_tokenizer
from ..checkpoints.speech_model import SpeechModel
from ..files import read_json, write_json
from .onnx_runtime import require_mask


def _with_required_mask(source: Path, target: Path) -> None:
    """transformers.js always gives a mask, and its runtime in a browser lacks ONNX's optional type."""
    graph = onnx.load(source)
    if require_mask(graph):
        onnx.save(graph, target)
    else:
        _link(source, target)


def _link(source: Path, target: Path) -> None:
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)


def add_web_layout(model: SpeechModel, folder: Path, float_file: Path | None) -> None:
    """Add the files that transformers.js loads.

    With a `float_file`, the folder's own graph is the int8 one, which transformers.js asks for as `q8`.
    """
    if is_compact(model.whole().config) or (model.head is not None and not model.head.is_saved):
        return  # it knows the stock classes only
    (folder / "onnx").mkdir()
    _with_required_mask(float_file or folder / "model.onnx", folder / "onnx" / "model.onnx")
    if float_file is not None:
        _with_required_mask(folder / "model.onnx", folder / "onnx" / "model_quantized.onnx")
    if not (folder / "preprocessor_config.json").is_file():  # newer Transformers keep it inside the processor's
        write_json(
            folder / "preprocessor_config.json", read_json(folder / "processor_config.json")["feature_extractor"]
        )
    tokenizer = load_tokenizer(model.processor_files)
    if tokenizer is None or not hasattr(tokenizer, "word_delimiter_token") or (folder / "tokenizer.json").exists():
        return
    vocabulary = tokenizer.get_vocab()
    delimiter = str(tokenizer.word_delimiter_token)
    special = [token for token in tokenizer.all_special_tokens if token != delimiter and token in vocabulary]
    flags = {"single_word": False, "lstrip": False, "rstrip": False, "normalized": False, "special": True}
    description = {
        "version": "1.0",
        "added_tokens": [{"id": vocabulary[token], "content": token, **flags} for token in special],
        "normalizer": {"type": "Replace", "pattern": {"String": " "}, "content": delimiter},
        "pre_tokenizer": {"type": "Split", "pattern": {"Regex": ""}, "behavior": "Isolated", "invert": False},
        "post_processor": None,
        "decoder": {
            "type": "CTC",
            "pad_token": tokenizer.pad_token,
            "word_delimiter_token": delimiter,
            "cleanup": True,
        },
        "model": {"type": "WordLevel", "vocab": vocabulary, "unk_token": tokenizer.unk_token},
    }
    write_json(folder / "tokenizer.json", description)
