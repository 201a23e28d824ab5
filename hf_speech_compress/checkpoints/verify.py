"""Check what we take for a model against the model itself, before the work; and the saved student, after it."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import torch
import transformers
from torch import Tensor, nn

from ..errors import UserError, first_line
from ..modeling.configuration_compact import AUTO_CLASSES, SAMPLING_RATE
from .families import is_plain_class
from .own_head import OwnHead, call
from .processor import load_tokenizer
from .repository import quiet_transformers
from .speech_model import OTHER_WEIGHTS_FILE, SpeechModel
from .task_head import Head
from .teachers import Parts

SECONDS = 1.5
TOLERANCE = 2e-3  # of an output's size
HALF_TOLERANCE = 1e-1  # for a model in half precision
SWAP = "`hf_speech_compress.swap_encoder(model, output_dir)` puts the student into it"


def _clip() -> Tensor:
    """(1, samples): a rising tone that swells and fades, over noise."""
    times = torch.arange(round(SECONDS * SAMPLING_RATE)) / SAMPLING_RATE
    noise = torch.randn(len(times), generator=torch.Generator().manual_seed(0))
    return (torch.sin(2000 * times * (1 + times)) * torch.sin(9 * times) + 0.1 * noise)[None]


def _agree(ours: Tensor, theirs: Tensor, tolerance: float) -> bool:
    ours = ours.float().cpu().flatten()
    theirs = theirs.float().cpu().flatten()
    return ours.shape == theirs.shape and bool((ours - theirs).norm() <= tolerance * theirs.norm() + 1e-6)


@contextmanager
def _in_eval_mode(model: nn.Module) -> Iterator[None]:
    modes = {module: module.training for module in model.modules()}
    try:
        with torch.no_grad(), torch.random.fork_rng(devices=[]):
            model.eval()
            yield
    finally:
        for module, mode in modes.items():
            module.training = mode


@contextmanager
def _without_cudnn() -> Iterator[None]:
    """By default cuDNN's convolutions round to TF32, which would make a valid model seem changed.

    Its precision is left alone: once that is set, even to its old value, it no longer follows the user's own setting.
    """
    before = torch.backends.cudnn.enabled
    try:
        torch.backends.cudnn.enabled = False
        yield
    finally:
        torch.backends.cudnn.enabled = before


def verified(model: SpeechModel, parts: Parts) -> SpeechModel:
    """`model`, with the head that gives what the user's own model gives; or without one, and with a note."""
    if parts.source is None or hasattr(parts.source.encoder, "gates"):
        return model
    whole, encoder = parts.source
    weight = next(encoder.parameters())
    audio = _clip().to(weight)
    rounds_matmuls = weight.is_cuda and torch.backends.cuda.matmul.fp32_precision == "tf32"
    tolerance = HALF_TOLERANCE if weight.element_size() < 4 or rounds_matmuls else TOLERANCE
    with _in_eval_mode(whole), _without_cudnn():
        states = model.encoder.encode(audio.float().cpu())
        adapter = getattr(encoder, "adapter", None)
        ours = states.last if adapter is None else adapter(states.last.to(weight))
        plain = next(cls for cls in type(encoder).__mro__ if issubclass(cls, nn.Module) and is_plain_class(cls))
        if not _agree(ours, plain.forward(encoder, audio)[0], tolerance):
            raise UserError(
                f"The encoder of {model.name or 'this model'} computes something else than its config and its weights "
                "say. Does it have hooks, or a changed module? Give it without them."
            )
        if not parts.has_outputs or (whole is encoder and is_plain_class(type(encoder))):
            return model
        theirs: dict[str, Tensor] = {}

        def gives_theirs(head: Head) -> bool:
            found = dict(zip(head.output_names, head.outputs(states)))
            return set(found) == set(theirs) and all(_agree(found[name], theirs[name], tolerance) for name in found)

        try:
            theirs = call(whole, audio)
            if model.head is not None and gives_theirs(model.head):
                return model
            if model.head is None and all(_agree(states.last, value, tolerance) for value in theirs.values()):
                return replace(model, wrapper=parts.source if model.other_weights or whole is not encoder else None)
            head = OwnHead(whole, encoder, theirs)
            if gives_theirs(head):
                return _with_own_head(model, parts, head, "so its own code guides the work")
            reason = "its outputs depend on more than the encoder's outputs"
        except Exception as error:  # anyone's code
            reason = f"it could not be run on audio alone ({first_line(error)})"
    return _with_own_head(model, parts, None, f"and {reason}, so the encoder's hidden states are what is held")


def _with_own_head(model: SpeechModel, parts: Parts, head: OwnHead | None, words: str) -> SpeechModel:
    assert parts.source is not None
    others = {**model.other_weights, **(model.head.weights() if model.head else {})}
    names = ", ".join(sorted({name.split(".")[0] for name in others}))
    kept = f" Its {names} is kept, unchanged, in {OTHER_WEIGHTS_FILE}." * bool(others)
    note = (
        f"{type(parts.source.model).__name__} gives other outputs than any stock class, {words}. The checkpoint is the "
        f"encoder alone; {SWAP}.{kept}"
    )
    notes = [*(each for each in model.notes if OTHER_WEIGHTS_FILE not in each), note]
    return replace(model, head=head, other_weights=others, notes=notes, wrapper=parts.source)


@torch.no_grad()
def faults_of_saved(folder: Path, student: SpeechModel) -> list[str]:
    """Load it as its user will, with its own processor, and run it. Notes on whatever is wrong."""
    head = student.head if student.head is not None and student.head.is_saved else None
    auto = getattr(transformers, AUTO_CLASSES[head.task if head else "Model"])
    try:
        with quiet_transformers():
            extractor = transformers.AutoFeatureExtractor.from_pretrained(folder, trust_remote_code=False)
            model = auto.from_pretrained(folder, trust_remote_code=False).eval()
        audio = extractor(_clip()[0].numpy(), sampling_rate=SAMPLING_RATE, return_tensors="pt").input_values
        found = model(audio)[head.main_output if head else "last_hidden_state"]
    except Exception as error:  # a finished run is worth keeping all the same
        return [f"The saved student does not load and run with the Auto classes here: {first_line(error)}"]
    states = student.encoder.encode(audio.to(student.encoder.device))
    faults = []
    if not _agree(found, head(states) if head else states.last, HALF_TOLERANCE / 5):
        faults.append("The saved student gives other outputs than the one that was measured. Do not rely on it.")
    saved = {name: (folder / name).read_bytes() for name in student.processor_files}
    if load_tokenizer(student.processor_files) is not None and load_tokenizer(saved) is None:
        faults.append("The saved tokenizer does not load. Use the teacher's.")
    return faults
