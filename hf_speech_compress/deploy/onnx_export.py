"""Export to ONNX, quantise on request, and check the file in ONNX Runtime before it counts."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime
import torch
from onnxruntime.quantization import QuantType, quantize_dynamic
from torch import Tensor
from torch.nn import functional as F

from ..checkpoints.families import count_parameters
from ..checkpoints.speech_model import SAMPLING_RATE, SpeechModel
from ..devices import describe, time_in_turn
from ..files import atomic, require_empty, write_json
from ..options import require
from .onnx_graph import make_mask_optional, output_names, quiet_exporter, write_graph

CHECKED_SHAPES = ((1, 11_111), (3, 24_400), (1, 83_001))  # none is the shape that was traced
TOLERANCE = 2e-3  # of the largest output
MAX_PARAMETERS = 500_000_000  # a single ONNX file holds 2 GB
MASK_MODES = ("optional", "required", "none")


def open_session(path: Path) -> Any:
    options = onnxruntime.SessionOptions()
    options.log_severity_level, options.intra_op_num_threads = 3, torch.get_num_threads()
    # Idle threads that spin would slow down whatever is timed next.
    options.add_session_config_entry("session.force_spinning_stop", "1")
    return onnxruntime.InferenceSession(str(path), options, providers=["CPUExecutionProvider"])


def _run(session: Any, mode: str, audio: Tensor, mask: Tensor | None = None) -> list[np.ndarray]:
    if mask is None and mode == "required":
        mask = torch.ones_like(audio, dtype=torch.long)
    feeds = {"input_values": audio.numpy(), **({} if mask is None else {"attention_mask": mask.numpy()})}
    return list(session.run(None, feeds))


def _in_pytorch(model: SpeechModel, audio: Tensor, mask: Tensor | None = None) -> list[Tensor]:
    outputs = (model.encoder if model.head is None else model.head.attach(model.encoder))(audio, attention_mask=mask)
    return [outputs[name] for name in output_names(model)]


def _largest_error(session: Any, mode: str, reference: Callable[..., list[Tensor]]) -> float:
    """Relative to the largest output. The batch of three is padded where the graph takes a mask."""
    generator, errors = torch.Generator().manual_seed(0), []
    for batch, samples in CHECKED_SHAPES:
        audio, mask = 0.1 * torch.randn(batch, samples, generator=generator), None
        if batch > 1 and mode != "none":
            mask = (torch.arange(samples) < torch.linspace(samples, samples // 2, batch)[:, None]).long()
        for found, wanted in zip(_run(session, mode, audio, mask), reference(audio, mask), strict=True):
            require(
                found.shape == wanted.shape, f"The export gives the shape {found.shape}, not {tuple(wanted.shape)}."
            )
            errors.append((torch.from_numpy(found) - wanted).abs().max() / wanted.abs().max().clamp(min=1e-6))
    return float(torch.stack(errors).max())


def quantise(source: Path, target: Path) -> None:
    """int8 weights for each MatMul, by column. Seven bits keep CPUs without VNNI from saturating."""
    with quiet_exporter():
        quantize_dynamic(source, target, ["MatMul"], per_channel=True, reduce_range=True, weight_type=QuantType.QInt8)


@torch.no_grad()
def export_onnx(
    model: SpeechModel, output_dir: Path, speech: Iterable[Tensor], int8: bool = False, mask: str = "optional"
) -> dict[str, Any]:
    """Write `model.onnx`, the processor's files and `export_report.json`, and return that report.

    Args:
        speech: Batches (clips, samples) on which the int8 model is compared with the original.
        mask: Whether the graph's `attention_mask` is "optional", "required", or absent ("none").
    """
    require_empty(output_dir)
    require(mask in MASK_MODES, f"--attention_mask: expected one of {', '.join(MASK_MODES)}, found {mask!r}.")
    require(
        count_parameters(model.encoder) <= MAX_PARAMETERS, "The model is past ONNX's limit of 2 GB. Compress it first."
    )
    reference = partial(_in_pytorch, model.to("cpu"))
    with atomic(output_dir.resolve()) as scratch:
        scratch.mkdir()
        files = {"fp32": scratch / "fp32.onnx", **({"int8": scratch / "int8.onnx"} if int8 else {})}
        write_graph(model, files["fp32"], masked=mask != "none")
        if int8:
            quantise(files["fp32"], files["int8"])
        for file in files.values() if mask == "optional" else ():
            make_mask_optional(file)
        sessions = {name: open_session(file) for name, file in files.items()}
        error = _largest_error(sessions["fp32"], mask, reference)
        require(
            error <= TOLERANCE,
            f"The export differs from PyTorch by {error:.2g} of its largest output. Nothing is kept.",
        )
        clip, cpu = 0.1 * torch.randn(1, 10 * SAMPLING_RATE), torch.device("cpu")
        calls = {
            "pytorch": partial(model.whole(), clip),
            **{n: partial(_run, s, mask, clip) for n, s in sessions.items()},
        }
        report: dict[str, Any] = {
            "format": 1,
            "precision": list(files)[-1],
            "attention_mask": mask,
            "outputs": output_names(model),
            "largest_relative_error": error,
            "bytes": {name: file.stat().st_size for name, file in files.items()},
            "seconds_for_10_s": time_in_turn(calls, cpu, rounds=9, seconds=2),
            "hardware": describe(cpu),
        }
        if int8:
            report["int8_largest_relative_error"] = _largest_error(sessions["int8"], mask, reference)
            pairs = (
                (torch.from_numpy(_run(sessions["int8"], mask, audio)[-1]), reference(audio)[-1]) for audio in speech
            )
            report["int8_cosine"] = float(
                torch.cat([F.cosine_similarity(*pair, -1).flatten() for pair in pairs]).mean()
            )
            require(np.isfinite(report["int8_cosine"]), "The int8 model gives non-finite outputs. Nothing is kept.")
        sessions.clear()
        files.popitem()[1].rename(scratch / "model.onnx")
        for file in files.values():
            file.unlink()
        model.save_processor(scratch)
        model.whole().config.save_pretrained(scratch)
        write_json(scratch / "export_report.json", report)
    return report
