"""Make HuBERT, WavLM and wav2vec 2.0 small and fast."""

from __future__ import annotations

import sys
from importlib import import_module
from pathlib import Path
from typing import Any

__version__ = "0.1.0"

_PUBLIC = {
    "recipes.run": ("compress", "CompressionResult"),
    "training.trainer": ("DistillPruneTrainer",),
    "training.arguments": ("DistillPruneArguments",),
    "distillation.objective": ("Objective",),
    "distillation.layerwise": ("LayerwiseObjective",),
    "pruning.budget": ("Budget",),
    "pruning.finalize": ("finalize",),
    "pruning.gated": ("GatedHubertModel", "GatedWavLMModel", "GatedWav2Vec2Model", "add_gates"),
    "modeling.compact_plan": ("PruningPlan", "Units"),
    "modeling.configuration_compact": ("CompactHubertConfig", "CompactWavLMConfig", "CompactWav2Vec2Config"),
    "modeling.modeling_compact": ("CompactHubertModel", "CompactWavLMModel", "CompactWav2Vec2Model"),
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


# Registering with the Auto classes imports torch. The command puts that off, so that --help is instant.
if not any(Path(program).stem == "hf-speech-compress" for program in sys.argv[:1]):
    import_module(".checkpoints.families", __name__)
