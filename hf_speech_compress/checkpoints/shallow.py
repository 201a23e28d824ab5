"""A model that ends at one of its hidden states."""

from __future__ import annotations

from dataclasses import replace

from ..options import require
from .families import assemble, compact_config, skeleton
from .speech_model import SpeechModel


def ending_at(model: SpeechModel, state: int, keep_final_norm: bool = False) -> SpeechModel:
    """The lower layers, sharing their weights. A pre-norm model's final norm belongs to its old end, and goes."""
    encoder = model.encoder
    depth = model.encoder.config.num_hidden_layers
    require(state <= depth, f"--layers: {model.name or 'the model'} has the hidden states 0 to {depth}, not {state}.")
    if state == depth:
        return model
    final_norm = encoder.config.final_norm and (keep_final_norm or not encoder.config.do_stable_layer_norm)
    changes = {"num_hidden_layers": state, "final_norm": final_norm, "num_prediction_heads": 0}
    config = compact_config(encoder.config, **changes, keeps_layer_indices=True)
    names = skeleton(config).state_dict()
    weights = {name: value for name, value in encoder.state_dict().items() if name in names}
    notes = list(model.notes)
    if model.head is not None:
        notes.append(f"The task head is not kept: it reads layer {depth}, and the student ends at layer {state}.")
    return replace(
        model, encoder=assemble(type(encoder), config, weights, copy=False), head=None, notes=notes, wrapper=None
    )
