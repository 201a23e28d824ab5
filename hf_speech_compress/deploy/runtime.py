"""The interface that exporting needs of a runtime."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Protocol

import numpy as np
import onnx

from .operators import Weighted
from .rounding import Mode, Operator

Session = Callable[[dict[str, np.ndarray]], list[np.ndarray]]  # inputs by name -> the outputs in order


class Runtime(Protocol):
    """An inference runtime: how to quantise, save and open a graph for it.

    Attributes:
        modes: How it can scale int8 inputs, the fastest first.
        quantisable: The operators that it runs faster in int8.
        padding_value: What marks padding in the audio itself, if the runtime cannot have an optional mask.
    """

    title: str
    file_name: str
    native_convs: bool
    padding_value: float | None
    modes: tuple[Mode, ...]
    quantisable: type[Weighted]

    def with_default_mask(self, graph: onnx.ModelProto) -> onnx.ModelProto:
        """Let callers leave `attention_mask` out."""

    def quantised(
        self, graph: onnx.ModelProto, operators: Mapping[str, Operator], chosen: Mapping[str, Mode]
    ) -> onnx.ModelProto: ...

    def save(self, graph: onnx.ModelProto, file: Path, weights: Path | None = None) -> None:
        """Write the graph. `weights` is the folder that `traced` left them in, if it did."""

    def open(self, file: Path, exact: bool = False) -> Session:
        """Load the file. With `exact`, it runs in fp32 even where the runtime would choose a lower precision."""
