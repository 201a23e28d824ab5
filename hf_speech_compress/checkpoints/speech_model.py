"""Load and save an encoder together with its task head and processor."""

from __future__ import annotations

import copy
import os
from dataclasses import dataclass, field, replace
from pathlib import Path

import torch
import transformers
from safetensors.torch import load_file, save_file
from torch import Tensor
from transformers import PreTrainedModel

from ..errors import UserError
from ..modeling.compact_backbone import CompactBackbone
from .families import (
    family_of,
    has_stock_class,
    to_compact,
    to_stock,
)
from .processor import read_processor
from .repository import find_optional_file
from .stored_teachers import load_stored, quiet_transformers
from .task_head import TaskHead
from .teachers import take_apart

OTHER_WEIGHTS_FILE = "teacher_head.safetensors"


@dataclass
class SpeechModel:
    """A compact encoder and all that travels with it.

    Attributes:
        name: The Hub id or folder it came from; empty for a model made in memory.
        processor_files: The preprocessor and tokenizer files, with the names of their classes filled in.
        notes: What could not be kept, in words for the user.
        other_weights: Of a head that Transformers has no class for, such as ContentVec's `final_proj`.
    """

    encoder: CompactBackbone
    head: TaskHead | None = None
    name: str = ""
    processor_files: dict[str, bytes] = field(default_factory=dict)
    normalize: bool = False
    notes: list[str] = field(default_factory=list)
    other_weights: dict[str, Tensor] = field(default_factory=dict)

    def to(self, device: torch.device | str) -> SpeechModel:
        self.encoder.to(device)
        if self.head is not None:
            self.head.to(device)
        return self

    def on(self, device: torch.device | str) -> SpeechModel:
        """Itself if it is there, and otherwise a copy: other models may share its weights."""
        return self if self.encoder.device == torch.device(device) else copy.deepcopy(self).to(device)

    def reloaded(self, folder: Path) -> SpeechModel:
        """With the encoder and the head that were saved in `folder`, on its own device."""
        saved = load_model(folder)
        return replace(self, encoder=saved.encoder, head=saved.head).to(self.encoder.device)

    def whole(self) -> PreTrainedModel:
        """The model as users load it: with its head, and in the stock class where that can express it."""
        if self.head is None:
            return to_stock(self.encoder)
        has_stock = has_stock_class(family_of(self.encoder.config), self.head.task)
        return self.head.attach(to_stock(self.encoder) if has_stock else self.encoder)

    def save(self, folder: Path) -> None:
        with quiet_transformers():
            whole = self.whole()
            whole.save_pretrained(folder, state_dict={name: value.cpu() for name, value in whole.state_dict().items()})
        self.save_processor(folder)
        self.save_other_weights(folder)

    def save_other_weights(self, folder: Path) -> bool:
        """Whether there are any."""
        if self.other_weights:
            weights = {name: value.detach().cpu().clone().contiguous() for name, value in self.other_weights.items()}
            save_file(weights, folder / OTHER_WEIGHTS_FILE)
        return bool(self.other_weights)

    def save_processor(self, folder: Path) -> None:
        for name, content in self.processor_files.items():
            (folder / name).write_bytes(content)
        if not {"preprocessor_config.json", "processor_config.json"} & set(self.processor_files):
            masks = self.encoder.config.feat_extract_norm == "layer"
            extractor = transformers.Wav2Vec2FeatureExtractor(do_normalize=self.normalize, return_attention_mask=masks)
            extractor.save_pretrained(folder)


def load_model(source: str | os.PathLike[str] | PreTrainedModel) -> SpeechModel:
    """Load a Hub id, a folder or a model in memory, stock or compact, in fp32 on the CPU. Runs no remote code."""
    if isinstance(source, SpeechModel):
        return source
    is_stored = isinstance(source, (str, os.PathLike))
    found = load_stored(os.path.expanduser(source)) if isinstance(source, (str, os.PathLike)) else take_apart(source)
    encoder = to_compact(found.encoder, copy=not is_stored).float().cpu()
    head = TaskHead(encoder.config, found.task, found.head) if found.task else None
    notes, others = list(found.notes), found.others
    files, normalize = read_processor(found.processor_sources, encoder.config, found.task, found.language, notes)
    if head is not None and head.fresh:
        raise UserError(f"{found.name or 'The model'} lacks its head's {head.fresh[0]}. Is the file complete?")
    if others:
        parts = ", ".join(sorted({name.split(".")[0] for name in others}))
        notes.append(
            f"The teacher's {parts} is kept, unchanged, in {OTHER_WEIGHTS_FILE}; it is no part of the student."
        )
    elif is_stored and (file := find_optional_file(found.name, OTHER_WEIGHTS_FILE)):
        others = load_file(file)
    return SpeechModel(encoder, head, found.name, files, normalize, notes, others)
