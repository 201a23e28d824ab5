"""What compact encoders and task models share: saving with their code, and counting frames."""

from __future__ import annotations

import os
import shutil
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import torch
from torch import Tensor, nn

from .compact_calls import Part
from .compact_layer import CompactEncoderLayer
from .configuration_compact import CompactConfig

if TYPE_CHECKING:

    class _Base(Part):
        """The members of `PreTrainedModel` that this code uses."""

        config: CompactConfig
        config_class: ClassVar[type[CompactConfig]]
        base_model_prefix: str
        device: torch.device

        @classmethod
        def from_pretrained(cls, name: str, **kwargs: object) -> Any: ...
        def post_init(self) -> None: ...
        def save_pretrained(self, save_directory: str | os.PathLike[str], *args: object, **kwargs: object) -> None: ...
        def _init_weights(self, module: nn.Module) -> None: ...
        def _get_feat_extract_output_lengths(self, input_lengths: Tensor | int, **kwargs: object) -> Tensor: ...
else:
    _Base = Part


class CompactPreTrained(_Base):
    _no_split_modules = ["CompactEncoderLayer", "ParametrizedConv1d"]

    def save_pretrained(self, save_directory: str | os.PathLike[str], *args: object, **kwargs: object) -> None:
        """Saves the modelling code beside the weights, so the checkpoint loads without this package."""
        layers = [module for module in self.modules() if isinstance(module, CompactEncoderLayer)]
        if len(layers) == self.config.num_hidden_layers:  # the caller may have kept only some of the layers
            self.config.kept_heads = [list(layer.attention.heads) for layer in layers]
            self.config.intermediate_sizes = [layer.feed_forward.width for layer in layers]
            if self.config.head_sizes:
                self.config.head_sizes = [layer.attention.head_dim for layer in layers]
            if self.config.attention_ranks or self.config.ffn_ranks:
                self.config.attention_ranks = [list(layer.attention.ranks) for layer in layers]
                self.config.ffn_ranks = [list(layer.feed_forward.ranks) for layer in layers]
        if kwargs.get("is_main_process", True):
            copy_code(Path(save_directory))
        super().save_pretrained(save_directory, *args, **kwargs)

    def _get_feat_extract_output_lengths(self, input_lengths: Tensor | int, **kwargs: object) -> Tensor:
        """A clip shorter than one frame counts as one frame."""
        return super()._get_feat_extract_output_lengths(input_lengths, **kwargs).clamp(min=1)


def copy_code(target: Path, patterns: tuple[str, ...] = ("compact_*.py", "*_compact.py")) -> None:
    target.mkdir(parents=True, exist_ok=True)
    for pattern in patterns:
        for source in Path(__file__).parent.glob(pattern):
            if source.resolve() != (target / source.name).resolve():
                shutil.copyfile(source, target / source.name)
