"""Export a model, quantise it on request, and check the file in its runtime before it counts."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import onnx
import torch
from torch import Tensor
from torch.nn import functional as F

from ..checkpoints.families import count_parameters
from ..checkpoints.own_head import call
from ..checkpoints.speech_model import OTHER_WEIGHTS_FILE, SpeechModel
from ..data.batches import normalize
from ..devices import Timing
from ..files import new_folder, remove, require_empty, write_json
from ..modeling.compact_pretrained import copy_code
from ..modeling.modeling_compact import least_xvector_samples
from ..options import require
from .exported import EXPORT_REPORT, Exported, HeadRecord, head_record
from .graph import Traceable, output_names, traced, with_default_mask
from .onnx_runtime import OnnxRuntime
from .quantise import Int8Report, Quantiser, form_to_quantise
from .rewriting import shield_front_end
from .runtime import Runtime
from .tokens import add_tokens
from .web_layout import add_web_layout

CHECKED_SHAPES = ((1, 11_111), (3, 24_400), (1, 83_001))  # none is the shape that was traced
TOLERANCE = 2e-3  # of the largest output
MAX_PARAMETERS = 500_000_000  # a single ONNX file holds 2 GB
MASK_MODES = ("optional", "required", "none")
WARNING_COSINE = 0.995


class ExportReport(Int8Report, total=False):
    format: int
    runtime: str
    file: str
    precision: str
    attention_mask: str
    outputs: list[str]
    head: HeadRecord
    least_samples: int
    normalize: bool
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
        generator, self.inputs = torch.Generator().manual_seed(0), list[tuple[Tensor, Tensor | None]]()
        for batch, samples in CHECKED_SHAPES:
            mask = (torch.arange(samples) < torch.linspace(samples, samples // 2, batch)[:, None]).long()
            audio = 0.1 * torch.randn(batch, samples, generator=generator)
            self.inputs.append((audio, mask if batch > 1 and masked else None))
        self.inputs += [(normalize(audio) if model.normalize else audio, None) for audio in speech]
        whole, self.wanted = model.encoder if model.head is None else model.head.attach(model.encoder), []
        for audio, own_mask in self.inputs:
            outputs = call(whole, audio, own_mask)
            states = model.encoder.encode(audio, own_mask).hidden_states if layers else ()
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
        """On the last input: the mean over frames, for the output where that is lowest."""
        pairs = zip(exported.run(*self.inputs[-1]).values(), self.wanted[-1])
        return min(float(F.cosine_similarity(found, wanted, -1).mean()) for found, wanted in pairs)


def _warnings(report: ExportReport, runtime: Runtime) -> list[str]:
    found, quality, seconds = [], report.get("int8_quality"), report["seconds_for_10_s"]
    if quality is not None and quality["verdict"] == "poor":
        found.append(
            f"int8 DAMAGES this model: {quality['loss']:.1f} points ({quality['measure']}). Export without --int8."
        )
    least = min(report.get("int8_cosine", 1.0), report.get("int8_cosine_quiet", 1.0))
    if not found and least < WARNING_COSINE and "last_hidden_state" in report["outputs"]:
        found.append(f"int8 DAMAGES this model: its cosine to the original is only {least:.4f}. Export without --int8.")
    if quality is not None and seconds["int8"] > seconds["fp32"]:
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
    mask = mask if model.head is None or model.head.takes_mask else "none"
    model = model.on("cpu")
    module = Traceable(model, layers, runtime.native_convs)
    report: ExportReport = {"format": 1, "runtime": runtime.title, "file": runtime.file_name, "attention_mask": mask}
    report.update({"precision": "int8" if quantise else "fp32", "outputs": module.output_names, "audio": audio_words})
    report["least_samples"], report["normalize"] = model.encoder.window, model.normalize
    if model.head is not None:
        report["head"] = head_record(model.head)
        if model.head.task == "ForXVector" and model.head.is_saved:
            report["least_samples"] = least_xvector_samples(model.head.config)

    def opened(file: Path, exact: bool = False) -> Exported:
        facts = model.encoder.config, model.head, model.processor_files, model.normalize
        return Exported(runtime.open(file, exact), module.output_names, mask == "required", *facts)

    def graph_of(traceable: Traceable) -> onnx.ModelProto:
        graph = traced(traceable, masked=mask != "none")
        return with_default_mask(graph) if mask == "optional" else graph

    with new_folder(output_dir, last=EXPORT_REPORT) as scratch:
        files = {"fp32": scratch / "fp32" / runtime.file_name} if quantise else {}
        files[report["precision"]] = scratch / runtime.file_name
        files["fp32"].parent.mkdir(exist_ok=True)
        graph, checks = graph_of(module), _Checks(model, layers, mask != "none", speech[:1])
        runtime.save(shield_front_end(graph), files["fp32"])
        error = report["largest_relative_error"] = checks.largest_error(opened(files["fp32"], exact=True))
        require(
            error <= TOLERANCE,
            f"The export differs from PyTorch by {error:.2g} of its largest output. Nothing is kept.",
        )
        if quantise:
            if (form := form_to_quantise(model, speech)) is not model:
                graph = graph_of(module := Traceable(form, layers, runtime.native_convs))
            report.update(Quantiser(model, module, graph, runtime, layers, opened).write(files["int8"], speech))
        sessions, timing = {name: opened(file) for name, file in files.items()}, Timing(torch.device("cpu"))
        report["default_precision_cosine"] = checks.cosine(sessions["fp32"])
        if quantise:
            report["int8_largest_relative_error"] = checks.largest_error(sessions["int8"])
        calls = {name: partial(session.run, timing.noise()) for name, session in sessions.items()}
        report["seconds_for_10_s"] = timing.in_turn({"pytorch": partial(model.whole(), timing.noise()), **calls}, 15, 2)
        report["bytes"] = {
            name: sum(each.stat().st_size for each in file.parent.glob(f"{file.stem}.*"))
            for name, file in files.items()
        }
        report["hardware"], report["warnings"] = timing.hardware(), _warnings(report, runtime)
        del sessions, calls  # they hold the files open
        report["notes"] = _save_beside(model, scratch, files.get("fp32") if quantise else None)
        remove(scratch / "fp32")
        write_json(scratch / EXPORT_REPORT, report)
    return report


def _save_beside(model: SpeechModel, folder: Path, float_file: Path | None) -> list[str]:
    """Returns notes for the user. `float_file` is that of an int8 export."""
    whole = model.whole()
    whole.config.architectures = [type(whole).__name__]
    whole.config.save_pretrained(folder)
    model.save_processor(folder)
    add_tokens(model, folder)
    if whole.config.model_type.startswith("compact_"):
        copy_code(folder, ("configuration_compact.py",))
    elif (folder / OnnxRuntime.file_name).is_file() and (model.head is None or model.head.is_saved):
        add_web_layout(model, folder, float_file)
    if (model.head is not None and not model.head.is_saved) or not model.save_other_weights(folder):
        return []
    return [f"The teacher's own head is no part of the graph. Its weights are beside it, in {OTHER_WEIGHTS_FILE}."]
