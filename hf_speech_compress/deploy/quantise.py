"""Write the int8 file that has the most in int8 and still passes the task's own measure."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypedDict

import onnx
import torch
from torch import Tensor
from torch.nn import functional as F

from ..checkpoints.speech_model import SpeechModel
from ..data.batches import normalize
from ..data.held_out import Clip
from ..devices import release_host_memory
from ..evaluation.quality import Evaluator
from ..evaluation.subjects import InPyTorch
from ..modeling.configuration_compact import SAMPLING_RATE
from ..numerics.output_error import OutputError
from ..options import require
from ..pruning.groups import ranks
from ..report.schema import Quality
from . import int8
from .bottlenecks import fit_for_int8
from .exported import Exported
from .graph import Traceable
from .merging import set_most_frames
from .rounding import Mode
from .runtime import Runtime
from .runtimes import MERGED_FRAMES

QUIET_LEVEL = 1 / 20  # of a clip's amplitude, in the quiet copies
CALIBRATION_SECONDS = 78
CLIP_SECONDS = 6
FITTED_SHARE = 0.6  # of those clips; the rounding errors are measured on the others
# Predicted errors to allow, tried in turn: as a share of an output's variance, and as KL between labels.
ALLOWED_ERRORS = (3e-3, 1e-3, 3e-4, 1e-4, 1e-5)
ALLOWED_DIVERGENCES = (1e-3, 3e-4, 1e-4, 1e-5)
ALLOWED_SHARE = 0.6  # of the loss that still counts as good
LEAST_COSINE = 0.997  # of hidden states. In long pauses, rounding errors add up to far more than was predicted


class Int8Report(TypedDict, total=False):
    int8_quality: Quality
    int8_cosine: float
    int8_cosine_quiet: float
    int8_share_of_macs: float
    int8_operators: dict[str, str]
    merged_frames: int


def is_tolerable(quality: Quality, good: float) -> bool:
    """The loss gets the benefit of about one standard error. A stricter choice can halve the file's speed, and on a
    minute of speech three changed words would force it."""
    is_good = quality["verdict"] == "good" or (quality["verdict"] == "unproven" and quality["loss"] <= good)
    return is_good and (quality["loss"] + max(quality["interval"][0], 0.0)) / 2 <= ALLOWED_SHARE * good


def _calibration(speech: Sequence[Tensor], normalises: bool) -> list[Tensor]:
    """Take every other clip (1, samples), and make every third of those quiet, for a model that hears levels."""
    clips: list[Tensor] = []
    for number, audio in enumerate(speech[::2]):
        if sum(clip.numel() for clip in clips) < CALIBRATION_SECONDS * SAMPLING_RATE:
            clip = audio[:, : CLIP_SECONDS * SAMPLING_RATE] * (QUIET_LEVEL if number % 3 == 1 else 1)
            clips.append(normalize(clip) if normalises else clip)
    return clips


def form_to_quantise(model: SpeechModel, speech: Sequence[Tensor]) -> SpeechModel:
    """The same function with the weights that best bear rounding; `model` itself if it has no bottlenecks."""
    require(bool(speech), "int8 needs some audio to calibrate on.")
    if not ranks(model.encoder.config).any():
        return model
    return replace(model, encoder=fit_for_int8(model.encoder, _calibration(speech, model.normalize)))


@dataclass(frozen=True)
class Quantiser:
    """Chooses the operators of a traced model that run in int8, and writes the file.

    Attributes:
        module, graph: Of its `form_to_quantise`.
        layers: The hidden states that are further outputs.
        open: Gives the export in a file, ready to run.
        weights: As for `Runtime.save`.
    """

    model: SpeechModel
    module: Traceable
    graph: onnx.ModelProto
    runtime: Runtime
    layers: Sequence[int]
    open: Callable[[Path], Exported]
    weights: Path | None

    def _prepared(self, audio: Tensor) -> Tensor:
        return normalize(audio) if self.model.normalize else audio

    def _allowed_errors(self, clips: Sequence[Tensor]) -> tuple[OutputError, list[float]]:
        head = self.model.head
        depth = self.model.encoder.config.num_hidden_layers
        states = [
            self.model.encoder.encode(audio) for audio in clips[: None if head and head.output_kind == "values" else 2]
        ]
        wanted = {*self.layers, *([] if head else [depth])}
        error = OutputError.relative(head, [float(state in wanted) for state in range(depth + 1)], states)
        if head is None or head.output_kind == "embedding":
            return error, list(ALLOWED_ERRORS)
        if head.output_kind != "values":
            return error, list(ALLOWED_DIVERGENCES)
        variance = float(torch.cat([head(each).flatten(0, -2) for each in states]).var(0, False).mean())
        return error, [allowed * variance for allowed in ALLOWED_ERRORS]

    def _cosine(self, exported: Exported, clips: Sequence[Tensor]) -> float:
        """The mean over frames, for the output where that is lowest."""
        pairs = [(exported.run(audio).values(), self.module(audio)) for audio in map(self._prepared, clips)]
        values = [[F.cosine_similarity(a, b, -1).flatten() for a, b in zip(*pair)] for pair in pairs]
        return float(torch.stack([torch.cat(output).mean() for output in zip(*values)]).min())

    def _cosines(self, exported: Exported, clips: Sequence[Tensor]) -> list[float]:
        """The cosine similarities at the clips' own level, and at a quiet one."""
        return [self._cosine(exported, [level * audio for audio in clips]) for level in (1.0, QUIET_LEVEL)]

    @torch.no_grad()
    def write(self, file: Path, speech: Sequence[Tensor], merges: bool = False) -> Int8Report | None:
        """Write the int8 file. Half of the clips (1, samples) choose the operators, and the others evaluate it.

        Args:
            merges: Also merge as many frames as pass the same evaluation. The graph must have a gate.

        Returns:
            None if all must stay in float.
        """
        runtime = self.runtime
        clips = _calibration(speech, self.model.normalize)
        unseen = speech[1::2] or speech
        operators = int8.quantisable_operators(self.module, self.graph, runtime.quantisable)
        error, ladder = self._allowed_errors(clips)
        if operators:
            fitted = math.ceil(FITTED_SHARE * len(clips))
            int8.fit_ranges(self.module, list(operators.values()), clips[:fitted])
            int8.measure_errors(self.module, list(operators.values()), clips[fitted:] or clips, runtime.modes, error)
        evaluated = [Clip.of(audio, {}, number) for number, audio in enumerate(unseen)]
        evaluator: Evaluator | None = None
        tried: list[dict[str, Mode]] = []
        for chosen in (int8.choose(operators, runtime.modes, allowed) for allowed in ladder):
            if not chosen or chosen in tried:
                continue
            tried.append(chosen)
            release_host_memory()
            runtime.save(runtime.quantised(self.graph, operators, chosen), file, self.weights)
            exported = self.open(file)
            evaluator = evaluator or Evaluator(
                InPyTorch(self.model), evaluated, lambda: speech[::2], exported.states, False
            )
            quality = evaluator.assess(exported).quality()
            cosines = self._cosines(exported, unseen[:2])
            least_cosine = -1.0 if self.model.head else LEAST_COSINE  # either fails on non-finite outputs
            if all(cosine >= least_cosine for cosine in cosines) and is_tolerable(quality, evaluator.limits.good):
                break
        else:
            return None
        names = {name: name.removeprefix("backbone.").removesuffix(".matrix") for name in operators}
        report: Int8Report = {
            "int8_quality": quality,
            "int8_cosine": cosines[0],
            "int8_cosine_quiet": cosines[1],
            "int8_share_of_macs": sum(operators[name].macs for name in tried[-1])
            / max(1, sum(s.macs for s in operators.values())),
            "int8_operators": {short: tried[-1].get(name, "float") for name, short in names.items()},
        }
        if merges:
            report.update(self._merge_frames(file, evaluator))
        return report

    def _merge_frames(self, file: Path, evaluator: Evaluator) -> Int8Report:
        """Give the file the boldest merging that is tolerable, together with its int8."""
        for frames in reversed(MERGED_FRAMES):
            set_most_frames(file, frames)
            quality = evaluator.assess(self.open(file)).quality()
            if is_tolerable(quality, evaluator.limits.good):
                return {"merged_frames": frames, "int8_quality": quality}
        set_most_frames(file, 1)
        return {"merged_frames": 1}
