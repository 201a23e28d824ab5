"""A converted checkpoint, saved with a short card."""

from __future__ import annotations

from pathlib import Path

from ..checkpoints.dphubert_format import read_checkpoint
from ..checkpoints.families import count_parameters
from ..checkpoints.speech_model import SpeechModel
from ..files import new_folder, require_empty
from .card import as_text, save_card


def import_checkpoint(path: Path, output_dir: Path) -> SpeechModel:
    require_empty(output_dir)
    model = read_checkpoint(path)
    summary = (
        f"Imported from {as_text(path.name)} with `hf-speech-compress`: "
        f"{count_parameters(model.encoder):,} parameters. "
        "The original's licence applies. Pass audio through the feature extractor, which holds its normalisation."
    )
    with new_folder(output_dir) as scratch:
        model.save(scratch)
        save_card(scratch, str(output_dir), None, {}, [summary, *(f"- {as_text(note)}" for note in model.notes)])
    return model
