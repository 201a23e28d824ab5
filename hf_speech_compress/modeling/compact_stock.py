"""What the installed Transformers' own models return. It differs between releases, and ours must do the same."""

from __future__ import annotations

import warnings
from typing import NamedTuple

import torch
import transformers

from .configuration_compact import FAMILIES


class OutputConventions(NamedTuple):
    """The outputs that one family's stock modules return in the installed Transformers.

    Attributes:
        layer_returns_tuple: A layer returns `(hidden, ...)`, not `hidden`.
        attention_outputs: The length of the tuple that an attention module returns.
        last_state_is_normed: A pre-norm model's `hidden_states[-1]` is taken after its final norm.
    """

    layer_returns_tuple: bool = False
    attention_outputs: int = 2
    last_state_is_normed: bool = False


def _observe(family: str) -> OutputConventions:
    config = getattr(transformers, f"{family}Config")(
        hidden_size=4,
        num_hidden_layers=1,
        num_attention_heads=1,
        intermediate_size=4,
        conv_dim=[2],
        conv_kernel=[2],
        conv_stride=[2],
        num_conv_pos_embeddings=2,
        num_conv_pos_embedding_groups=1,
        do_stable_layer_norm=True,
    )
    model = getattr(transformers, f"{family}Model")(config).eval()
    outputs = model(torch.randn(1, 8), output_hidden_states=True)
    layer = model.encoder.layers[0]
    last = outputs.last_hidden_state
    return OutputConventions(
        isinstance(layer(last), tuple), len(layer.attention(last)), torch.equal(outputs.hidden_states[-1], last)
    )


def _conventions(family: str) -> OutputConventions:
    """Seen on a model of a few weights. A checkpoint must still load if a later release refuses that model."""
    try:
        with torch.random.fork_rng(devices=[]), torch.device("cpu"), torch.no_grad(), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return _observe(family)
    except Exception:
        return OutputConventions()


CONVENTIONS = {family: _conventions(family) for family in FAMILIES.values()}
