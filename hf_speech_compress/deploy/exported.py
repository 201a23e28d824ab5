"""An export, run in its runtime."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, TypedDict

import torch
import transformers
from torch import Tensor

from ..checkpoints.families import compact_config
from ..checkpoints.processor import read_processor
from ..checkpoints.task_head import Head, OutputKind, TaskHead
from ..checkpoints.teachers import task_of
from ..data.batches import normalize
from ..evaluation.subjects import OUTPUT
from ..files import read_json
from ..modeling.configuration_compact import CompactConfig
from ..options import require
from ..transcription.loaded import EXPORT_REPORT
from .runtimes import RUNTIME_FILES, open_runtime

if TYPE_CHECKING:
    from .runtime import Session


class HeadRecord(TypedDict):
    task: str
    kind: OutputKind
    is_framewise: bool
    size: int
    output: str


def head_record(head: Head) -> HeadRecord:
    kind = head.output_kind
    output = head.main_output
    return {"task": head.task, "kind": kind, "is_framewise": head.is_framewise, "size": head.size, "output": output}


class HeadInGraph(Head):
    def __init__(self, config: CompactConfig, record: HeadRecord) -> None:
        super().__init__(record["task"], config, record["kind"], record["is_framewise"], record["size"])
        self.output = record["output"]

    @property
    def main_output(self) -> str:
        return self.output


def is_export(name: str) -> bool:
    return Path(name, EXPORT_REPORT).is_file()


@dataclass(frozen=True)
class Exported:
    """An export that is open in its runtime, with the interface that evaluation needs.

    Attributes:
        outputs: The graph's, by name and in order.
        head: Of the right kind; its weights mean nothing.
        padding_value: If the graph takes no mask, and finds the padding by this value.
    """

    session: Session
    outputs: Sequence[str]
    needs_mask: bool
    config: CompactConfig
    head: Head | None
    processor_files: Mapping[str, bytes]
    normalize: bool
    padding_value: float | None = None

    @classmethod
    def open(cls, folder: Path) -> Exported:
        report = read_json(folder / EXPORT_REPORT)
        raw = read_json(folder / "config.json")
        names = [
            name for name, file in RUNTIME_FILES.items() if file == report.get("file") and (folder / file).is_file()
        ]
        require(bool(names), f"{folder} has an {EXPORT_REPORT}, and lacks the graph that it names.")
        config = compact_config(transformers.AutoConfig.for_model(**raw))
        task = task_of(raw["architectures"][0])
        files, normalizes = read_processor([str(folder)], config, task, None, [])
        session = open_runtime(names[0]).open(folder / report["file"])
        head: Head | None = HeadInGraph(config, report["head"]) if "head" in report else None
        if head is None and task:  # an export of an earlier release
            head = TaskHead(config, task, {})
        needs_mask = report["attention_mask"] == "required"
        padding = report.get("padding_value")
        return cls(session, report["outputs"], needs_mask, config, head, files, normalizes, padding)

    def run(self, audio: Tensor, mask: Tensor | None = None) -> dict[str, Tensor]:
        """Run the graph on audio (batch, samples) that is already normalised, if the model needs that."""
        if mask is not None and self.padding_value is not None:
            audio = audio.masked_fill(mask == 0, self.padding_value)
            mask = None
        if mask is None and self.needs_mask:
            mask = torch.ones_like(audio, dtype=torch.long)
        feeds = {"input_values": audio.cpu().numpy()} | ({} if mask is None else {"attention_mask": mask.cpu().numpy()})
        return dict(zip(self.outputs, map(torch.from_numpy, self.session(feeds)), strict=True))

    def _prepared(self, audio: Tensor) -> Tensor:
        return normalize(audio) if self.normalize else audio

    def timed_calls(self, batches: Sequence[Tensor], device: torch.device) -> list[Callable[[], object]]:
        return [partial(self.run, self._prepared(audio)) for audio in batches]

    @property
    def states(self) -> list[int]:
        """The hidden states that were asked for at export; else the output."""
        asked = [int(name.rpartition("_")[2]) for name in self.outputs if name.startswith("hidden_state_")]
        return asked or [OUTPUT] * (self.head is None)

    def head_outputs(self, audio: Tensor) -> Tensor:
        assert self.head is not None
        found = self.run(self._prepared(audio))[self.head.main_output]
        return found if found.dim() > 1 else found[:, None]

    def hidden_states(self, states: Sequence[int], audio: Tensor) -> Tensor:
        found = self.run(self._prepared(audio))
        names = ["last_hidden_state" if state == OUTPUT else f"hidden_state_{state}" for state in states]
        require(
            set(names) <= set(found), f"The export has the outputs {list(found)}, and the comparison needs {names}."
        )
        return torch.stack([found[name] for name in names])
