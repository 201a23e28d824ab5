"""The runtimes by name. Each needs an extra, so none is imported before it is asked for."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ..errors import UserError, suggest
from ..options import require

if TYPE_CHECKING:
    from .runtime import Runtime

RUNTIME_FILES = {"onnx": "model.onnx", "openvino": "openvino_model.xml"}
MERGED_FRAMES = (2, 4, 8)  # into one, at most: the settings that a recogniser's ONNX export may have


def open_runtime(name: str) -> Runtime:
    require(name in RUNTIME_FILES, f"--runtime: unknown runtime {name!r}. {suggest(str(name), RUNTIME_FILES)}")
    try:
        import onnxscript  # noqa: F401 - torch.onnx would ask for it only after tracing

        from .onnx_runtime import OnnxRuntime
        from .openvino_runtime import OpenVino

        return OpenVino() if name == "openvino" else OnnxRuntime()
    except ImportError:
        raise UserError(f"This needs the {name} extra: pip install 'hf-speech-compress[{name}]'") from None
