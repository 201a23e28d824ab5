"""Export a model, quantise it on request, and check the file in its runtime before it counts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TypedDict

import onnx
import torch
from torch import Tensor
from torch.nn import functional as F

from ..checkpoints.families import count_parameters
from ..checkpoints.speech_model import SpeechModel
from ..data.batches import normalize
from ..devices import Timing
from ..files import atomic, remove, require_empty, write_json
from ..modeling.compact_pretrained import copy_code
from ..options import require
from . import int8
from .graph import Traceable, output_names, traced, with_default_mask
from .onnx_runtime import OnnxRuntime
from .runtime import Runtime, Session
from .web_layout import add_web_layout

CHECKED_SHAPES = ((1, 11_111), (3, 24_400), (1, 83_001))  # none is the shape that was traced
TOLERANCE = 2e-3  # of the largest output
MAX_PARAMETERS = 500_000_000  # a single ONNX file holds 2 GB
MASK_MODES = ("optional", "required", "none")
QUIET_LEVEL = 1 / 20
WANTED_COSINE, WARNING_COSINE = 0.997, 0.995
ALLOWED_ERRORS = (3e-3, 1e-3, 3e-4)  # tried in turn; twice the loss of cosine that they predict


class ExportReport(TypedDict, total=False):
    format: int
    runtime: str
    file: str
    precision: str
    attention_mask: str
    outputs: list[str]
    audio: str
    largest_relative_error: float
    default_precision_cosine: float
    int8_cosine: float
    int8_cosine_quiet: float
    int8_largest_relative_error: float
    int8_share_of_macs: float
    int8_operators: dict[str, str]
    bytes: dict[str, int]
    seconds_for_10_s: dict[str, float]
    hardware: str
    warnings: list[str]


@dataclass(frozen=True)
class Judge:
    """Compares sessions with the model in PyTorch."""

    model: SpeechModel
    layers: Sequence[int]
    mask: str

    def run(self, session: Session, audio: Tensor, mask: Tensor | None = None) -> list[Tensor]:
        if mask is None and self.mask == "required":
            mask = torch.ones_like(audio, dtype=torch.long)
        feeds = {"input_values": audio.numpy()} | ({} if mask is None else {"attention_mask": mask.numpy()})
        return [torch.from_numpy(values) for values in session(feeds)]

    def wanted(self, audio: Tensor, mask: Tensor | None = None) -> list[Tensor]:
        encoder, head = self.model.encoder, self.model.head
        outputs = (encoder if head is None else head.attach(encoder))(
            audio, attention_mask=mask, output_hidden_states=True
        )
        return [
            *(outputs[name] for name in output_names(self.model)),
            *(outputs.hidden_states[layer] for layer in self.layers),
        ]

    def largest_error(self, session: Session, clips: Sequence[Tensor]) -> float:
        """Relative to the largest output. The batch of three is padded where the graph takes a mask."""
        generator, cases = torch.Generator().manual_seed(0), list[tuple[Tensor, Tensor | None]]()
        for batch, samples in CHECKED_SHAPES:
            mask = (torch.arange(samples) < torch.linspace(samples, samples // 2, batch)[:, None]).long()
            cases.append(
                (
                    0.1 * torch.randn(batch, samples, generator=generator),
                    mask if batch > 1 and self.mask != "none" else None,
                )
            )
        errors = []
        for case in (*cases, *((audio, None) for audio in clips)):
            for found, wanted in zip(self.run(session, *case), self.wanted(*case), strict=True):
                require(found.shape == wanted.shape, f"The export gives the shape {found.shape}, not {wanted.shape}.")
                errors.append((found - wanted).abs().max() / wanted.abs().max().clamp(min=1e-6))
        return float(torch.stack(errors).max())

    def cosine(self, session: Session, clips: Sequence[Tensor]) -> float:
        """The mean over frames, for the output where that is lowest."""
        pairs = (zip(self.run(session, audio), self.wanted(audio)) for audio in clips)
        values = [[F.cosine_similarity(a, b, -1).flatten() for a, b in outputs] for outputs in pairs]
        return float(torch.stack([torch.cat(output).mean() for output in zip(*values)]).min())


def _levels(model: SpeechModel, speech: Sequence[Tensor]) -> list[list[Tensor]]:
    """The clips as the model takes them: at their own level, and quiet."""
    prepare = normalize if model.normalize else torch.clone
    return [[prepare(level * audio) for audio in speech] for level in (1.0, QUIET_LEVEL)]


def _write_int8(
    runtime: Runtime, module: Traceable, graph: onnx.ModelProto, file: Path, judge: Judge, speech: Sequence[Tensor]
) -> ExportReport:
    """Half of the clips choose the operators, and the others judge the result."""
    usual, quiet = _levels(judge.model, speech[::2])
    sites = int8.measure_sites(module, [*usual, *quiet], runtime.modes, runtime.quantisable)
    used = {name for node in graph.graph.node for name in node.input}
    sites = {name: site for name, site in sites.items() if name in used}
    unseen = _levels(judge.model, speech[1::2] or speech)
    for allowed in ALLOWED_ERRORS:
        chosen = int8.choose(sites, runtime.modes, allowed)
        runtime.save(runtime.quantised(graph, sites, chosen), file)
        session = runtime.open(file)
        cosines = [judge.cosine(session, clips) for clips in unseen]
        if min(cosines) >= WANTED_COSINE:
            break
    require(all(abs(value) <= 1.01 for value in cosines), "The int8 model gives non-finite outputs. Nothing is kept.")
    return {
        "int8_cosine": cosines[0],
        "int8_cosine_quiet": cosines[1],
        "int8_largest_relative_error": judge.largest_error(session, ()),
        "int8_share_of_macs": sum(sites[name].macs for name in chosen)
        / max(1, sum(site.macs for site in sites.values())),
        "int8_operators": {
            name.removeprefix("backbone.").removesuffix(".matrix"): chosen.get(name, "float") for name in sites
        },
    }


def _warnings(report: ExportReport, runtime: Runtime) -> list[str]:
    found = []
    least = min(report.get("int8_cosine", 1.0), report.get("int8_cosine_quiet", 1.0))
    if least < WARNING_COSINE:
        found.append(f"int8 DAMAGES this model: its cosine to the original is only {least:.4f}. Export without --int8.")
    if (cosine := report["default_precision_cosine"]) < WARNING_COSINE:
        found.append(
            f"In its default precision on this CPU, {runtime.title} gives a cosine of only {cosine:.4f}. "
            "Compile the model with INFERENCE_PRECISION_HINT f32."
        )
    return found


@torch.no_grad()
def export_model(
    model: SpeechModel,
    output_dir: Path,
    speech: Sequence[Tensor],
    quantise: bool = False,
    mask: str = "optional",
    runtime: Runtime | None = None,
    layers: Sequence[int] = (),
    audio_words: str = "the given audio",
) -> ExportReport:
    """Write the graph, the config, the processor's files and `export_report.json`, and return that report.

    Args:
        speech: Whole utterances (1, samples), not normalised, on which the export is judged.
        mask: Whether the graph's `attention_mask` is "optional", "required", or absent ("none").
        layers: Hidden states that become further outputs.
    """
    runtime, layers, depth = runtime or OnnxRuntime(), sorted(set(layers)), model.encoder.config.num_hidden_layers
    require_empty(output_dir)
    require(mask in MASK_MODES, f"--attention_mask: expected one of {', '.join(MASK_MODES)}, found {mask!r}.")
    require(all(0 <= layer <= depth for layer in layers), f"--layers: expected some of 0 to {depth}, found {layers}.")
    require(
        count_parameters(model.encoder) <= MAX_PARAMETERS, "The model is past ONNX's limit of 2 GB. Compress it first."
    )
    mask = "none" if mask == "optional" and not runtime.has_optional_inputs else mask
    judge, module = Judge(model.to("cpu"), layers, mask), Traceable(model, layers, runtime.native_convs)
    report: ExportReport = {"format": 1, "runtime": runtime.title, "file": runtime.file_name, "attention_mask": mask}
    report.update({"precision": "int8" if quantise else "fp32", "outputs": module.output_names, "audio": audio_words})
    with atomic(output_dir.resolve()) as scratch:
        files = {"fp32": scratch / "fp32" / runtime.file_name} if quantise else {}
        files[report["precision"]] = scratch / runtime.file_name
        files["fp32"].parent.mkdir(parents=True)
        graph = traced(module, masked=mask != "none")
        graph = with_default_mask(graph) if mask == "optional" else graph
        runtime.save(graph, files["fp32"])
        clips = _levels(model, speech[:2])[0]
        error = report["largest_relative_error"] = judge.largest_error(runtime.open(files["fp32"], exact=True), clips)
        require(
            error <= TOLERANCE,
            f"The export differs from PyTorch by {error:.2g} of its largest output. Nothing is kept.",
        )
        if quantise:
            report.update(_write_int8(runtime, module, graph, files["int8"], judge, speech))
        sessions, timing = {name: runtime.open(file) for name, file in files.items()}, Timing(torch.device("cpu"))
        report["default_precision_cosine"] = judge.cosine(sessions["fp32"], clips)
        calls = {name: partial(judge.run, session, timing.noise()) for name, session in sessions.items()}
        report["seconds_for_10_s"] = timing.in_turn({"pytorch": partial(model.whole(), timing.noise()), **calls}, 15, 2)
        report["bytes"] = {
            name: sum(each.stat().st_size for each in file.parent.glob(f"{file.stem}.*"))
            for name, file in files.items()
        }
        report["hardware"], report["warnings"] = timing.hardware(), _warnings(report, runtime)
        del sessions, calls  # they hold the files open
        remove(scratch / "fp32")
        _save_beside(model, scratch)
        write_json(scratch / "export_report.json", report)
    return report


def _save_beside(model: SpeechModel, folder: Path) -> None:
    whole = model.whole()
    whole.config.architectures = [type(whole).__name__]
    whole.config.save_pretrained(folder)
    model.save_processor(folder)
    if whole.config.model_type.startswith("compact_"):
        copy_code(folder, ("configuration_compact.py",))
    elif (folder / OnnxRuntime.file_name).is_file():
        add_web_layout(model, folder)
