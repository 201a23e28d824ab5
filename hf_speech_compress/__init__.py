"""Make HuBERT, WavLM and wav2vec 2.0 small and fast."""

from __future__ import annotations

from importlib import import_module
from types import ModuleType
from typing import Any

import wrapt

__version__ = "0.7.0"

_PUBLIC = {
    "pipeline.compress": ("compress", "CompressionResult"),
    "pipeline.script": ("CompressionRun",),
    "pipeline.config": ("CompressionConfig",),
    "checkpoints.loading": ("swap_encoder",),
    "pipeline.trainer": ("DistillPruneTrainer",),
    "training.arguments": ("DistillPruneArguments",),
    "distillation.objective": ("Objective",),
    "distillation.layerwise": ("LayerwiseObjective",),
    "pruning.budget.budget": ("Budget",),
    "pruning.finalize": ("finalize",),
    "pruning.methods.gates.gated": ("GatedHubertModel", "GatedWavLMModel", "GatedWav2Vec2Model", "add_gates"),
    "pruning.plan": ("PruningPlan", "Units"),
    "modeling.configuration_compact": ("CompactHubertConfig", "CompactWavLMConfig", "CompactWav2Vec2Config"),
    "modeling.modeling_compact": ("CompactHubertModel", "CompactWavLMModel", "CompactWav2Vec2Model"),
    "transcription.transcriber": ("Transcriber",),
    "transcription.predictor": ("Predictor",),
    "publish.hub": ("push",),
    "errors": ("UserError",),
}
_MODULE_OF = {name: module for module, names in _PUBLIC.items() for name in names}
__all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_MODULE_OF[name]}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


def _register(transformers: ModuleType) -> None:
    import_module(".registration", __name__)


# Registering with the Auto classes needs torch, so it waits for Transformers. That keeps --help instant.
wrapt.register_post_import_hook(_register, "transformers")
