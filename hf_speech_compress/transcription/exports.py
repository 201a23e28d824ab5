"""An export as a recogniser, from its folder or from the Hub."""

from __future__ import annotations

import math
import os
import sys
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from .. import hub_access
from ..errors import UserError, first_line
from ..files import read_json
from ..options import require
from .recogniser import EXPORT_REPORT, TOKENS_FILE, Recogniser

Run = Callable[[dict[str, np.ndarray]], np.ndarray]


def find_export(name: str) -> Path | None:
    """The export that a graph's file, a folder or a Hub id is or holds. None if there is only a checkpoint."""
    path = Path(name).expanduser()
    if not path.exists():
        path = _download(name)
    folder = path.parent if path.is_file() else path
    return next((own for own in (folder, folder / "export") if (own / EXPORT_REPORT).is_file()), None)


def _download(name: str) -> Path:
    try:
        from huggingface_hub import snapshot_download
    except ImportError:
        raise UserError(f"{name} is no folder. A Hub id needs huggingface-hub: pip install huggingface-hub") from None
    files = [EXPORT_REPORT, TOKENS_FILE, "config.json", "model.onnx*", "openvino_model.*"]
    wanted = [prefix + file for prefix in ("", "export/") for file in files]
    try:
        folder = hub_access.from_hub(lambda: snapshot_download(name, allow_patterns=wanted), f"The model {name}")
    except UserError:
        raise
    except Exception as error:
        raise UserError(f"The model {name} is no folder, and is not on the Hub: {first_line(error)}") from None
    return Path(folder)


def frame_hop(config: Mapping[str, Any]) -> int:
    """In samples, at the head's output."""
    adapter = config["adapter_stride"] ** config["num_adapter_layers"] if config.get("add_adapter") else 1
    return int(math.prod(config["conv_stride"]) * adapter)


def open_export(folder: Path) -> Recogniser:
    report = read_json(folder / EXPORT_REPORT)
    require(
        (folder / TOKENS_FILE).is_file(),
        f"{folder} has no {TOKENS_FILE}. Only a CTC recogniser with a tokenizer can transcribe.",
    )
    lines = (folder / TOKENS_FILE).read_text("utf-8").rstrip("\n").split("\n")
    file, output = folder / report["file"], report.get("head", {}).get("output", "logits")
    require(file.is_file(), f"{folder} lacks its {report['file']}.")
    try:
        run = _in_onnx_runtime(file, output) if file.suffix == ".onnx" else _in_openvino(file, output)
    except ImportError as error:
        raise UserError(f"This export needs its runtime: pip install {error.name}") from None
    except Exception as error:  # each runtime has types of its own
        raise UserError(f"{file} cannot be loaded: {first_line(error)}") from None

    def logits(audio: np.ndarray) -> np.ndarray:
        mask = {"attention_mask": np.ones((1, len(audio)), np.int64)} if report["attention_mask"] == "required" else {}
        return run({"input_values": audio[None], **mask})[0]

    tokens, hop = [line.rpartition(" ")[0] for line in lines], frame_hop(read_json(folder / "config.json"))
    return Recogniser(logits, tokens, hop, report["least_samples"], report["normalize"])


def _in_onnx_runtime(file: Path, output: str) -> Run:
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    import onnxruntime

    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 3
    options.enable_mem_pattern = False  # it would plan, and keep, memory for each new length
    session = onnxruntime.InferenceSession(str(file), options, providers=["CPUExecutionProvider"])
    return lambda feeds: session.run([output], feeds)[0]


def _in_openvino(file: Path, output: str) -> Run:
    compiled = openvino_core().compile_model(file, "CPU")
    return lambda feeds: compiled(feeds)[output]


def import_openvino() -> Any:
    """Importing OpenVINO reports to an outside host, unless its telemetry package cannot be imported."""
    sys.modules.setdefault("openvino_telemetry", None)  # type: ignore[arg-type]
    import openvino

    return openvino


@cache
def openvino_core() -> Any:
    """One, for good. Each core installs a stack for signals, and cores that are freed out of order leave one that is
    no longer mapped. Ctrl-C then kills the process before anything is saved."""
    return import_openvino().Core()
