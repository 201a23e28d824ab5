"""An export as a loaded model, from its folder or from the Hub."""

from __future__ import annotations

import hashlib
import math
import os
import shutil
import sys
import threading
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from .. import hub_access
from ..errors import UserError, first_line
from ..files import atomic, cache_root, read_json
from ..options import require
from .loaded import EXPORT_REPORT, TOKENS_FILE, LoadedModel
from .words import Vocabulary

Run = Callable[[dict[str, np.ndarray]], np.ndarray]


def find_export(name: str) -> Path | None:
    """The export that a graph's file, a folder or a Hub id is or holds. None if there is only a checkpoint."""
    path = Path(name).expanduser()
    if not path.exists():
        path = _download(name)
    folder = path.parent if path.is_file() else path
    return next((candidate for candidate in (folder, folder / "export") if (candidate / EXPORT_REPORT).is_file()), None)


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


def open_export(folder: Path, threads: int, workers: int) -> LoadedModel:
    """Load an export for so many `workers` that call it at once, and that share so many `threads`."""
    report = read_json(folder / EXPORT_REPORT)
    config = read_json(folder / "config.json")
    head = report.get("head") or _head_of(config)
    file = folder / report["file"]
    require(file.is_file(), f"{folder} lacks its {report['file']}.")
    output = head.get("output") or report["outputs"][0]
    try:
        run = (_in_onnx_runtime if file.suffix == ".onnx" else _in_openvino)(file, output, threads, workers)
    except ImportError as error:
        raise UserError(f"This export needs its runtime: pip install {error.name}") from None
    except Exception as error:  # each runtime has types of its own
        raise UserError(f"{file} cannot be loaded: {first_line(error)}") from None

    def run_one(audio: np.ndarray) -> np.ndarray:
        mask = {"attention_mask": np.ones((1, len(audio)), np.int64)} if report["attention_mask"] == "required" else {}
        return np.atleast_1d(run({"input_values": audio[None], **mask})[0])

    labels = {int(number): name for number, name in config.get("id2label", {}).items()}
    facts = (frame_hop(config), report["least_samples"], report["normalize"], _vocabulary(folder, report))
    return LoadedModel(run_one, *facts, head.get("task"), head.get("kind"), labels)


def _head_of(config: Mapping[str, Any]) -> dict[str, str]:
    """What the config tells of the head, for an export whose report does not describe it."""
    name = config["architectures"][0]
    task = name[name.find("For") :]
    if task == "ForXVector":
        return {"task": task, "kind": "embedding", "output": "embeddings"}
    kinds = {"regression": "values", "multi_label_classification": "several labels"}
    kind = (
        "values" if len(config.get("id2label", "two")) == 1 else kinds.get(str(config.get("problem_type")), "one label")
    )
    return {"task": task, "kind": kind} if "For" in name else {}


def _vocabulary(folder: Path, report: Mapping[str, Any]) -> Vocabulary | None:
    if "vocabulary" in report:
        return Vocabulary(**report["vocabulary"])
    if not (folder / TOKENS_FILE).is_file():
        return None
    lines = (folder / TOKENS_FILE).read_text("utf-8").rstrip("\n").split("\n")
    return Vocabulary([line.rpartition(" ")[0] for line in lines])


def _in_onnx_runtime(file: Path, output: str, threads: int, workers: int) -> Run:
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    import onnxruntime

    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 3
    options.intra_op_num_threads = threads // workers
    options.enable_mem_pattern = False  # it would plan, and keep, memory for each new length
    session = onnxruntime.InferenceSession(str(_beside_its_weights(file)), options, providers=["CPUExecutionProvider"])
    return lambda feeds: session.run([output], feeds)[0]


def _beside_its_weights(file: Path) -> Path:
    """The graph, in a folder that really holds its weights. Some onnxruntimes refuse the links of the Hub's cache."""
    weights = file.with_name(f"{file.name}.data")
    if not weights.is_symlink():
        return file
    identity = ascii([(os.path.realpath(each), each.stat().st_mtime_ns) for each in (file, weights)])
    folder = cache_root() / "exports" / hashlib.sha256(identity.encode()).hexdigest()[:32]
    for source in (weights, file):
        if not (folder / source.name).is_file():
            with atomic(folder / source.name, shared=True) as scratch:
                shutil.copyfile(source, scratch)
    return folder / file.name


def _in_openvino(file: Path, output: str, threads: int, workers: int) -> Run:
    settings = {"INFERENCE_NUM_THREADS": threads, "NUM_STREAMS": str(workers), "ENABLE_CPU_PINNING": False}
    compiled = openvino_core().compile_model(file, "CPU", settings)
    local = threading.local()  # a request holds one call's inputs and outputs, so each thread has its own

    def run(feeds: dict[str, np.ndarray]) -> np.ndarray:
        if not hasattr(local, "request"):
            local.request = compiled.create_infer_request()
        return np.array(local.request.infer(feeds)[output])

    return run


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
