"""Export a model, quantise it on request, and check the file in its runtime before it counts."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

import onnx
import torch
from torch import Tensor
from torch.nn import functional as F
from transformers import PreTrainedConfig

from ..checkpoints.own_head import call
from ..checkpoints.speech_model import OTHER_WEIGHTS_FILE, SpeechModel
from ..data.batches import normalize
from ..devices import Timing, release_host_memory
from ..evaluation.subjects import InPyTorch, Subject
from ..evaluation.timing import time_models
from ..files import move_files, new_folder, remove, require_empty, write_json
from ..modeling.compact_pretrained import copy_code
from ..modeling.configuration_compact import SAMPLING_RATE
from ..modeling.modeling_compact import least_xvector_samples
from ..options import require
from ..transcription.exports import frame_hop
from ..transcription.in_pytorch import vocabulary_in
from ..transcription.loaded import EXPORT_REPORT, TOKENS_FILE
from ..transcription.words import Vocabulary
from .exported import Exported, HeadRecord, head_record
from .graph import Traceable, output_names, traced, weights_folder
from .merging import ChangeGate
from .onnx_runtime import OnnxRuntime
from .quantise import Int8Report, Quantiser, form_to_quantise
from .rewriting import shield_front_end
from .runtime import Runtime
from .web_layout import add_web_layout

CHECKED_SHAPES = ((1, 11_111), (3, 24_400), (1, 83_001))  # none is the shape that was traced
TOLERANCE = 2e-3  # of the largest output
MASK_MODES = ("optional", "required", "none")
TIMED_SECONDS = 20.0
WARNING_COSINE = 0.995
STAYS_IN_FLOAT = "No part of this model both bears int8 and gains from it, so the export is in float."


class ExportReport(Int8Report, total=False):
    format: int
    runtime: str
    file: str
    precision: str
    attention_mask: str
    padding_value: float
    outputs: list[str]
    head: HeadRecord
    least_samples: int
    normalize: bool
    vocabulary: dict[str, object]
    audio: str
    largest_relative_error: float
    default_precision_cosine: float
    int8_largest_relative_error: float
    bytes: dict[str, int]
    seconds_for_10_s: dict[str, float]
    hardware: str
    notes: list[str]
    warnings: list[str]


class _Checks:
    """Inputs, and what the model in PyTorch gives for them. The batch of three is padded if the graph takes a mask."""

    def __init__(self, model: SpeechModel, layers: Sequence[int], masked: bool, speech: Sequence[Tensor]) -> None:
        generator = torch.Generator().manual_seed(0)
        self.inputs = list[tuple[Tensor, Tensor | None]]()
        for batch, samples in CHECKED_SHAPES:
            mask = (torch.arange(samples) < torch.linspace(samples, samples // 2, batch)[:, None]).long()
            audio = 0.1 * torch.randn(batch, samples, generator=generator)
            self.inputs.append((audio, mask if batch > 1 and masked else None))
        self.inputs += [(normalize(audio) if model.normalize else audio, None) for audio in speech]
        whole = model.encoder if model.head is None else model.head.attach(model.encoder)
        self.wanted = []
        for audio, batch_mask in self.inputs:
            outputs = call(whole, audio, batch_mask)
            states = model.encoder.encode(audio, batch_mask).hidden_states if layers else ()
            self.wanted.append([*(outputs[name] for name in output_names(model)), *(states[n] for n in layers)])

    def largest_error(self, exported: Exported) -> float:
        """Relative to the largest output."""
        errors = []
        for inputs, outputs in zip(self.inputs, self.wanted):
            for found, wanted in zip(exported.run(*inputs).values(), outputs, strict=True):
                require(found.shape == wanted.shape, f"The export gives the shape {found.shape}, not {wanted.shape}.")
                errors.append((found - wanted).abs().max() / wanted.abs().max().clamp(min=1e-6))
        return float(torch.stack(errors).max())

    def cosine(self, exported: Exported) -> float:
        """The mean cosine similarity to PyTorch on the last input, for the output where it is lowest."""
        pairs = zip(exported.run(*self.inputs[-1]).values(), self.wanted[-1])
        return min(float(F.cosine_similarity(found, wanted, -1).mean()) for found, wanted in pairs)


def _warnings(report: ExportReport, runtime: Runtime) -> list[str]:
    found = []
    seconds = report["seconds_for_10_s"]
    if "int8" in seconds and seconds["int8"] > seconds["fp32"]:
        found.append(
            f"On this CPU the int8 file is SLOWER than the float one, by {seconds['int8'] / seconds['fp32']:.2f}x."
        )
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
    gate: ChangeGate | None = None,
    merges: bool = False,
) -> ExportReport:
    """Write the graph, the config, the processor's files and `export_report.json`, and return that report.

    Args:
        speech: Whole utterances (1, samples), not normalised, on which the export is evaluated.
        mask: Whether the graph's `attention_mask` is "optional", "required", or absent ("none").
        layers: Hidden states that become further outputs.
        gate: Goes into the graph, with its merging off.
        merges: An int8 file with a gate then merges as many frames as `speech` shows to be harmless.
    """
    runtime = runtime or OnnxRuntime()
    layers = sorted(set(layers))
    depth = model.encoder.config.num_hidden_layers
    require_empty(output_dir)
    require(mask in MASK_MODES, f"--attention_mask: expected one of {', '.join(MASK_MODES)}, found {mask!r}.")
    require(all(0 <= layer <= depth for layer in layers), f"--layers: expected some of 0 to {depth}, found {layers}.")
    mask = mask if model.head is None or model.head.takes_mask else "none"
    model = model.on("cpu")
    release_host_memory()
    form = form_to_quantise(model, speech) if quantise else model
    module = Traceable(form, layers, runtime.native_convs, gate)
    report: ExportReport = {"format": 1, "runtime": runtime.title, "file": runtime.file_name, "attention_mask": mask}
    report.update({"precision": "int8" if quantise else "fp32", "outputs": module.output_names, "audio": audio_words})
    if mask == "optional" and runtime.padding_value is not None:
        report["attention_mask"] = "none"
        report["padding_value"] = runtime.padding_value
    report["least_samples"] = model.encoder.window
    report["normalize"] = model.normalize
    if model.head is not None:
        report["head"] = head_record(model.head)
        if model.head.task == "ForXVector" and model.head.is_saved:
            report["least_samples"] = least_xvector_samples(model.head.config)

    def opened(file: Path, exact: bool = False) -> Exported:
        facts = model.encoder.config, model.head, model.processor_files, model.normalize
        return Exported(
            runtime.open(file, exact), module.output_names, mask == "required", *facts, report.get("padding_value")
        )

    with new_folder(output_dir, last=EXPORT_REPORT) as scratch:
        notes: list[str] = []
        files = {"fp32": scratch / "fp32" / runtime.file_name} if quantise else {}
        files[report["precision"]] = scratch / runtime.file_name
        files["fp32"].parent.mkdir(exist_ok=True)
        weights = weights_folder(model.encoder, scratch)
        graph = traced(module, mask != "none", weights)
        checks = _Checks(model, layers, mask != "none", speech[:1])
        onnx.helper.set_model_props(graph, _metadata(model))
        graph = runtime.with_default_mask(graph) if mask == "optional" else graph
        runtime.save(shield_front_end(graph), files["fp32"], weights)
        error = report["largest_relative_error"] = checks.largest_error(opened(files["fp32"], exact=True))
        require(
            error <= TOLERANCE,
            f"The export differs from PyTorch by {error:.2g} of its largest output. Nothing is kept.",
        )
        release_host_memory()
        if quantise:
            quantiser = Quantiser(model, module, graph, runtime, layers, opened, weights)
            of_int8 = quantiser.write(files["int8"], speech, merges and gate is not None)
            del quantiser
            report.update(of_int8 or Int8Report())
            if of_int8 is None:
                report["precision"] = "fp32"
                move_files(files["fp32"].parent, scratch, runtime.file_name)
                files = {"fp32": files["int8"]}
                quantise = False
                notes = [STAYS_IN_FLOAT]
        del graph
        release_host_memory()
        sessions = {name: opened(file) for name, file in files.items()}
        timing = Timing(torch.device("cpu"))
        report["default_precision_cosine"] = checks.cosine(sessions["fp32"])
        if quantise:
            report["int8_largest_relative_error"] = checks.largest_error(sessions["int8"])
        rivals: dict[str, Subject] = {"pytorch": InPyTorch(model), **sessions}
        seconds = time_models(list(rivals.values()), timing, timing.batches(speech or [timing.noise()], TIMED_SECONDS))
        report["seconds_for_10_s"] = dict(zip(rivals, seconds))
        report["bytes"] = {
            name: sum(each.stat().st_size for each in file.parent.glob(f"{file.stem}.*"))
            for name, file in files.items()
        }
        report["hardware"] = timing.hardware()
        report["warnings"] = _warnings(report, runtime)
        del sessions, rivals  # they hold the files open
        report["notes"] = notes + _save_beside(model, scratch, report)
        if (vocabulary := vocabulary_in(model)) is not None:
            report["vocabulary"] = asdict(vocabulary)
            (scratch / TOKENS_FILE).write_text(_token_lines(vocabulary), encoding="utf-8", newline="\n")
        if isinstance(runtime, OnnxRuntime) and weights is None:
            add_web_layout(model, scratch, files["fp32"] if quantise else None)
        remove(scratch / "fp32")
        remove(scratch / "weights")
        write_json(scratch / EXPORT_REPORT, report)
    return report


def _token_lines(vocabulary: Vocabulary) -> str:
    """Write `tokens.txt` as sherpa-onnx reads it. A lone byte is written as SentencePiece writes one."""
    lines = []
    for number, token in enumerate(vocabulary.tokens):
        cased = token.lower() if vocabulary.lowercase else token
        written = re.sub("[\udc80-\udcff]", lambda byte: f"<0x{ord(byte[0]) - 0xDC00:02X}>", cased)
        lines.append(f"{written} {number}\n")
    return "".join(lines)


def _metadata(model: SpeechModel) -> dict[str, str]:
    """Collect the metadata that a program needs to run the graph's file alone."""
    config: PreTrainedConfig = model.encoder.config if model.head is None else model.head.config
    found = {
        "sample_rate": SAMPLING_RATE,
        "frame_seconds": frame_hop({**config.to_dict(), "conv_stride": model.encoder.config.conv_stride})
        / SAMPLING_RATE,
        "least_samples": model.encoder.window,
        "normalize": int(model.normalize),
    }
    if model.head is not None and model.head.task == "ForCTC":
        found["blank_id"] = config.pad_token_id
    return {name: str(value) for name, value in found.items() if value is not None}


def _save_beside(model: SpeechModel, folder: Path, report: ExportReport) -> list[str]:
    """Save the config, the processor and the model's code beside the graph. Returns notes for the user."""
    whole = model.whole()
    whole.config.architectures = [type(whole).__name__]
    whole.config.save_pretrained(folder)
    # Only with a mask does the feature extractor normalise each clip of a batch without its padding.
    padding = {"padding_value": report["padding_value"]} if "padding_value" in report else {}
    model.save_processor(folder, return_attention_mask=bool(padding) or report["attention_mask"] != "none", **padding)
    if whole.config.model_type.startswith("compact_"):
        copy_code(folder, ("configuration_compact.py",))
    if (model.head is not None and not model.head.is_saved) or not model.save_other_weights(folder):
        return []
    return [f"The teacher's own head is no part of the graph. Its weights are beside it, in {OTHER_WEIGHTS_FILE}."]
