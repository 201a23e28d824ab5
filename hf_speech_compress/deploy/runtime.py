"""What exporting needs of a runtime."""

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
    """Attributes:
    modes: How it can scale int8 inputs, the fastest first.
    quantisable: The operators that it runs faster in int8.
    """

    title: str
    file_name: str
    native_convs: bool
    has_optional_inputs: bool
    modes: tuple[Mode, ...]
    quantisable: type[Weighted]

    def quantised(
        self, graph: onnx.ModelProto, operators: Mapping[str, Operator], chosen: Mapping[str, Mode]
    ) -> onnx.ModelProto: ...

    def save(self, graph: onnx.ModelProto, file: Path) -> None: ...

    def open(self, file: Path, exact: bool = False) -> Session:
        """With `exact`, in fp32 even where the runtime would choose a lower precision."""
