"""In a recogniser's graph, neighbouring frames that will get the same label run through the later layers as one.

Most of them are pauses. The graph is written and checked with merging off, and `turn_on` changes that in the file.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ..checkpoints.families import is_compact
from ..checkpoints.speech_model import SpeechModel
from ..checkpoints.task_head import TaskHead
from ..files import read_json, write_json
from ..modeling.compact_layer import CompactEncoderLayer
from ..transcription.loaded import EXPORT_REPORT

GATE_SECONDS = 450.0  # of audio to train a gate on
GATE_AUGMENT = 0.3  # the share of it that is made harder
# The other figures were chosen on students of wav2vec 2.0 Base.
GATE_DEPTH = 1 / 6  # of the layers. An earlier gate knows too little of the labels
GATE_CHANNELS = 64
GATE_EPOCHS = 8  # longer training makes it too sure of itself
GATE_RATE = 2e-3
MOST_CHANCE = 0.02  # of a change. The few more frames that a higher one would merge hold letters
TEMPERATURE = 1.5  # so that a frame whose label is a close call counts as a change
# No chance is below zero, so nothing merges. Odd values, since tracing would join them with equal constants.
OFF_FRAMES = 99_991
OFF_CHANCE = -0.37


def can_merge(model: SpeechModel, runtime: str = "onnx", layers: Sequence[int] = (), keep: Sequence[str] = ()) -> bool:
    """Whether this model's export can merge frames.

    WavLM's bias, pairs of frames and reused attention maps need evenly spaced frames. A stock student stays stock.

    Args:
        runtime, layers, keep: The flags of those names. Hidden states that are outputs need every frame.
    """
    if runtime != "onnx" or layers or "frame_rate" in keep:
        return False
    head = model.head
    config = model.encoder.config
    if not isinstance(head, TaskHead) or head.task != "ForCTC" or head.has_adapter:
        return False
    needs_even_frames = config.family == "WavLM" or config.half_rate_after is not None or config.reuse_maps
    return config.num_hidden_layers > 1 and not needs_even_frames and is_compact(model.whole().config)


class ChangeGate(nn.Module):
    """A small network that predicts where a recogniser's label changes from one frame to the next.

    Attributes:
        layer: The gate reads this layer's input, and that is where frames are merged.
        most_frames, chance: (1,) a group's largest size, and the chance of a change below which a frame joins it.
    """

    mean: Tensor
    scale: Tensor
    most_frames: Tensor
    chance: Tensor

    def __init__(self, layer: int, frames: Tensor) -> None:
        """Make an untrained gate, whose input is normalised by these typical `frames` (n, width)."""
        super().__init__()
        self.layer = layer
        self.register_buffer("mean", frames.mean(0))
        self.register_buffer("scale", 1 / (frames.std(0) + 1e-5))
        self.register_buffer("most_frames", torch.tensor([OFF_FRAMES]))
        self.register_buffer("chance", torch.tensor([OFF_CHANCE]))
        self.dropout = nn.Dropout(0.15)
        self.read = nn.Linear(frames.shape[1], GATE_CHANNELS)
        self.context = nn.Conv1d(GATE_CHANNELS, GATE_CHANNELS, 5, padding=2)
        self.decide = nn.Conv1d(GATE_CHANNELS, 1, 3, padding=1)

    def forward(self, stream: Tensor, valid: Tensor) -> Tensor:
        """(batch, frames, width), (batch, frames) -> each frame's logit of another label than the one before."""
        inside = valid.unsqueeze(1)
        units = F.gelu(self.read(self.dropout((stream - self.mean) * self.scale))).transpose(1, 2) * inside
        return self.decide(units + F.gelu(self.context(units)) * inside)[:, 0]

    def starts(self, stream: Tensor, valid: Tensor) -> Tensor:
        """(batch, frames): True on the first frame of each group. Padding never changes, and has groups of its own."""
        frames = torch.arange(stream.shape[1], device=stream.device)
        chances = self(stream, valid).sigmoid() * valid
        is_due = (frames % self.most_frames == 0) | (frames == valid.sum(1, keepdim=True))
        return is_due | (chances >= self.chance)


def _rows(values: Tensor, index: Tensor) -> Tensor:
    """(batch, n, width) at `index` (batch, m) -> (batch, m, width). Runtimes gather whole rows fastest."""
    offsets = torch.arange(values.shape[0], device=values.device)[:, None] * values.shape[1]
    return F.embedding(index + offsets, values.reshape(-1, values.shape[2]))


class MergedLayers:
    """A `Caller` for one pass. From the gate's layer on, a group is the mean of its first and its last frame."""

    def __init__(self, gate: ChangeGate, layers: int) -> None:
        # Layers are counted, since tracing may pass stand-ins for them.
        self.gate = gate
        self.layers = layers
        self.positions = count()

    def __call__(self, module: nn.Module, inputs: Tensor, **options: Any) -> Any:
        if not isinstance(module, CompactEncoderLayer) or (position := next(self.positions)) < self.gate.layer:
            return module(inputs, **options)
        mask = options["attention_mask"]
        if position == self.gate.layer:
            inputs = self._merge(inputs, torch.ones_like(inputs[..., 0]).bool() if mask is None else mask[:, 0, 0])
        outputs = module(inputs, **{**options, "attention_mask": self.valid[:, None, None]})
        stream = outputs if isinstance(outputs, Tensor) else outputs[0]
        return _rows(stream, self.group_of_frame) if position == self.layers - 1 else stream

    def _merge(self, stream: Tensor, valid: Tensor) -> Tensor:
        starts = self.gate.starts(stream, valid)
        ends = torch.ones_like(valid).sum(1, keepdim=True)
        self.group_of_frame = starts.long().cumsum(1) - 1
        groups = torch.arange(starts.sum(1).max().item(), device=stream.device)
        if torch.compiler.is_exporting():
            torch._check(groups.shape[0] > 1)  # tracing cannot branch on a size that depends on the audio
        frames = torch.arange(stream.shape[1], device=stream.device)
        edges = torch.cat([torch.where(starts, frames, ends).sort(1).values, ends], 1)
        first = edges.index_select(1, groups)
        last = edges.index_select(1, groups + 1) - 1
        self.valid = first < valid.sum(1, keepdim=True)
        return (
            _rows(stream, torch.minimum(first, last)) + _rows(stream, last)
        ) * 0.5  # a spare group begins at the end


def fit_gate(model: SpeechModel, speech: Iterable[Tensor]) -> ChangeGate:
    """Train a gate on the model's own labels for batches (batch, samples), as the model takes them."""
    layer = math.ceil(GATE_DEPTH * model.encoder.config.num_hidden_layers)
    examples = _examples(model, layer, speech)
    with torch.random.fork_rng(devices=[]), torch.enable_grad():
        torch.default_generator.manual_seed(0)
        gate = ChangeGate(layer, torch.cat([stream.flatten(0, 1) for stream, _ in examples]))
        optimizer = torch.optim.AdamW(gate.parameters(), weight_decay=0.1)
        order = torch.cat([torch.randperm(len(examples)) for _ in range(GATE_EPOCHS)])
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, GATE_RATE, total_steps=len(order))
        for number in order.tolist():
            stream, changes = examples[number]
            logits = gate(stream, torch.ones(stream.shape[:2], dtype=torch.bool))
            optimizer.zero_grad()
            F.binary_cross_entropy_with_logits(logits, changes).backward()
            optimizer.step()
            schedule.step()
    return gate.eval().requires_grad_(False)


@torch.no_grad()
def _examples(model: SpeechModel, layer: int, speech: Iterable[Tensor]) -> list[tuple[Tensor, Tensor]]:
    """Collect the layer's input (1, frames, width) and the chances of a change (1, frames) for each clip."""
    assert model.head is not None
    streams = list[Tensor]()
    changes = list[Tensor]()
    with model.encoder.encoder.layers[layer].register_forward_pre_hook(
        lambda _, inputs: streams.append(inputs[0].cpu())
    ):
        for audio in speech:
            labels = (model.head(model.encoder.encode(audio)) / TEMPERATURE).softmax(-1)
            stays = (labels[:, 1:] * labels[:, :-1]).sum(-1).clamp(max=1)
            changes.append(1 - F.pad(stays, (1, 0)).cpu())
    return [
        pair for stream, batch_changes in zip(streams, changes) for pair in zip(stream.split(1), batch_changes.split(1))
    ]


def set_most_frames(file: Path, most_frames: int) -> None:
    """Let an ONNX graph that has a gate merge up to so many frames. With 1, it merges none."""
    graph = onnx.load(file, load_external_data=False)
    constants = {each.name: each for each in graph.graph.initializer}
    values = {"gate.most_frames": np.array([most_frames], np.int64), "gate.chance": np.array([MOST_CHANCE], np.float32)}
    for name, value in values.items():
        constants[name].CopyFrom(onnx.numpy_helper.from_array(value, name))
    onnx.save(graph, file)


def turn_on(export: Path, most_frames: int) -> None:
    """Set the merging of a finished export, in its graph and in its report."""
    report = read_json(export / EXPORT_REPORT)
    set_most_frames(export / report["file"], most_frames)
    write_json(export / EXPORT_REPORT, {**report, "merged_frames": most_frames})
