"""Load and save an encoder together with its task head and processor."""

from __future__ import annotations

import copy
import os
import re
import shutil
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import torch
import transformers
from safetensors.torch import load_file, save_file
from torch import Tensor
from transformers import PreTrainedModel

from ..errors import UserError
from ..modeling.compact_backbone import CompactBackbone
from ..options import require
from .blank import settle_blank
from .families import is_compact, to_compact, to_stock
from .processor import read_processor, with_extractor_settings
from .repository import find_optional_file, quiet_transformers
from .stored_teachers import load_stored
from .task_head import Head, TaskHead
from .teachers import Parts, Source, in_language, take_apart

OTHER_WEIGHTS_FILE = "teacher_head.safetensors"
ADAPTER_WEIGHTS = r"\.adapter_layer\.|^lm_head\."  # what `load_adapter` looks for


@dataclass
class SpeechModel:
    """A compact encoder and all that travels with it.

    Attributes:
        name: The Hub id or folder it came from; empty for a model made in memory.
        processor_files: The preprocessor and tokenizer files, with the names of their classes filled in.
        notes: What could not be kept, in words for the user.
        other_weights: Of a head that Transformers has no class for, such as ContentVec's `final_proj`.
        language: Of its MMS adapter.
        language_model: The folder that has its n-gram model.
        wrapper: The user's model in memory, if no checkpoint's class can stand for that.
    """

    encoder: CompactBackbone
    head: Head | None = None
    name: str = ""
    processor_files: dict[str, bytes] = field(default_factory=dict)
    normalize: bool = False
    notes: list[str] = field(default_factory=list)
    other_weights: dict[str, Tensor] = field(default_factory=dict)
    language: str | None = None
    language_model: Path | None = None
    wrapper: Source | None = None

    def to(self, device: torch.device | str) -> SpeechModel:
        self.encoder.to(device)
        if self.head is not None:
            self.head.to(device)
        return self

    def on(self, device: torch.device | str) -> SpeechModel:
        """Itself if it is there, and otherwise a copy: other models may share its weights."""
        if self.encoder.device == torch.device(device):
            return self
        return replace(self, encoder=copy.deepcopy(self.encoder), head=copy.deepcopy(self.head)).to(device)

    def reloaded(self, folder: Path) -> SpeechModel:
        """With the encoder and the head that were saved in `folder`, on its own device."""
        saved = from_parts(load_parts(folder), is_stored=True)
        head = saved.head if self.head is None or self.head.is_saved else self.head
        return replace(self, encoder=saved.encoder, head=head).to(self.encoder.device)

    def whole(self) -> PreTrainedModel:
        """The model as users load it: with its head, and in the stock class where that can express it."""
        encoder = to_stock(self.encoder)
        return self.head.attach(encoder) if self.head is not None and self.head.is_saved else encoder

    def save(self, folder: Path) -> None:
        with quiet_transformers():
            whole = self.whole()
            whole.save_pretrained(folder, state_dict={name: value.cpu() for name, value in whole.state_dict().items()})
        _open_up_weights(folder)
        if self.language and self.head is not None and self.head.is_saved and self.encoder.config.adapter_width:
            adapter_weights = {
                name: value for name, value in whole.state_dict().items() if re.search(ADAPTER_WEIGHTS, name)
            }
            _save_tensors(adapter_weights, folder / f"adapter.{self.language}.safetensors")
        # The compact classes leave padding out exactly. A stock one is used as its teacher was.
        self.save_processor(folder, **({"return_attention_mask": True} if is_compact(whole.config) else {}))
        self.save_other_weights(folder)

    def save_other_weights(self, folder: Path) -> bool:
        """Whether there are any."""
        if self.other_weights:
            _save_tensors(self.other_weights, folder / OTHER_WEIGHTS_FILE)
        return bool(self.other_weights)

    def with_settled_blank(self) -> SpeechModel:
        if self.head is not None and self.head.task == "ForCTC":
            self.processor_files = settle_blank(self.encoder, self.head, self.processor_files)
        return self

    def save_processor(self, folder: Path, **settings: object) -> None:
        """With these `settings` of the feature extractor in place of the teacher's."""
        for name, content in with_extractor_settings(self.processor_files, **settings).items():
            (folder / name).write_bytes(content)
        if not {"preprocessor_config.json", "processor_config.json"} & set(self.processor_files):
            usual = {
                "do_normalize": self.normalize,
                "return_attention_mask": self.encoder.config.feat_extract_norm == "layer",
            }
            transformers.Wav2Vec2FeatureExtractor(**{**usual, **settings}).save_pretrained(folder)


def _save_tensors(tensors: dict[str, Tensor], file: Path) -> None:
    save_file({name: value.detach().cpu().clone().contiguous() for name, value in tensors.items()}, file)
    _open_up_weights(file.parent)


def _open_up_weights(folder: Path) -> None:
    """Whoever may read the config may read them. safetensors writes for the owner alone, whatever the umask."""
    for file in folder.glob("*.safetensors"):
        with suppress(OSError):  # some mounts have no modes
            shutil.copymode(folder / "config.json", file)


def load_parts(source: str | os.PathLike[str] | PreTrainedModel, language: str | None = None) -> Parts:
    if isinstance(source, str | os.PathLike):
        parts = load_stored(os.path.expanduser(source), language)
    else:
        parts = take_apart(in_language(copy.deepcopy(source), language) if language else source)
    require(language in (None, parts.language), "--target_lang needs a teacher with MMS's adapters.")
    return parts


def load_model(source: str | os.PathLike[str] | PreTrainedModel, language: str | None = None) -> SpeechModel:
    """Load a Hub id, a folder or a model in memory, stock or compact, in fp32 on the CPU. Runs no remote code."""
    if isinstance(source, SpeechModel):
        return source
    return from_parts(load_parts(source, language), isinstance(source, str | os.PathLike)).with_settled_blank()


def from_parts(found: Parts, is_stored: bool) -> SpeechModel:
    """A model that is not `is_stored` is the user's, and its weights are copied."""
    encoder = to_compact(found.encoder, copy=not is_stored).float().cpu()
    head = TaskHead(encoder.config, found.task, found.head) if found.task else None
    notes = list(found.notes)
    others = found.others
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
    return SpeechModel(encoder, head, found.name, files, normalize, notes, others, found.language)
