"""Size, arithmetic, time and memory of a model, whole and by part."""

from __future__ import annotations

import math
import time
import weakref
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from ..checkpoints.families import count_parameters, to_stock
from ..checkpoints.speech_model import SpeechModel
from ..devices import PRECISIONS, REFERENCE_SECONDS, Timing, describe
from ..modeling.compact_attention import Attention
from ..modeling.compact_layer import CompactEncoderLayer
from ..modeling.configuration_compact import CompactConfig
from ..options import require
from ..pruning.budget.cost import mac_cost, parameter_cost
from ..pruning.groups import kinds, widths
from ..report.schema import KeptUnits, Size
from .subjects import InPyTorch
from .timing import time_models

PARTS = {
    "front_end": ("feature_extractor", "feature_projection"),
    "attention": ("attention",),
    "ffn": ("feed_forward",),
}
OTHER = "other"  # mostly the positional convolution; also norms and residual sums
MAX_BATCH_SECONDS = 7200
PROFILED_PASSES = 3


def _part_of(name: str) -> str:
    return next((part for part, modules in PARTS.items() if set(modules) & set(name.split("."))), OTHER)


def kept_units(config: CompactConfig) -> KeptUnits:
    conv = list(config.conv_dim) if config.front_end == "conv" else []
    heads = [len(kept) for kept in config.kept_heads]
    return {"conv": conv, "heads": heads, "ffn": list(config.intermediate_sizes), "width": config.stream_width}


def config_figures(config: CompactConfig) -> Size:
    """Count the parameters and the MACs of a config."""
    return {
        "parameters": round(parameter_cost(config)(widths(config))),
        "macs": round(mac_cost(config)(widths(config))),
    }


def size_figures(model: SpeechModel, compressed: bool = False) -> Size:
    """Count the encoder's parameters, non-zeros and MACs. The bytes include a task head."""
    encoder = model.encoder
    tensors = [*encoder.state_dict().values(), *(model.head.weights().values() if model.head else ())]
    figures: Size = {
        "parameters": count_parameters(encoder),
        "nonzeros": sum(int(parameter.count_nonzero()) for parameter in encoder.parameters()),
        "macs": round(mac_cost(encoder.config)(widths(encoder.config))),
        "file_bytes": sum(tensor.nbytes for tensor in tensors),
    }
    if compressed:
        figures["compressed_bytes"] = sum(len(zlib.compress(tensor.cpu().numpy().tobytes(), 1)) for tensor in tensors)
    return figures


class LiveBytes(TorchDispatchMode):
    """Follows the tensors that operators create, on any device. A kernel's private workspace is not seen."""

    def __init__(self) -> None:
        super().__init__()
        self.now = 0
        self.part = OTHER
        self.peaks: Counter[str] = Counter()

    def _free(self, size: int) -> None:
        self.now -= size

    def __torch_dispatch__(
        self,
        func: Callable[..., object],
        types: object,
        args: tuple[object, ...] = (),
        kwargs: dict[str, object] | None = None,
    ) -> object:
        outputs = func(*args, **(kwargs or {}))
        known = {leaf.untyped_storage().data_ptr() for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Tensor)}
        for storage in (leaf.untyped_storage() for leaf in tree_leaves(outputs) if isinstance(leaf, Tensor)):
            if storage.data_ptr() not in known:
                known.add(storage.data_ptr())
                self.now += storage.nbytes()
                weakref.finalize(storage, self._free, storage.nbytes())
        self.peaks[self.part] = max(self.peaks[self.part], self.now)
        return outputs


@contextmanager
def _following_parts(model: torch.nn.Module, enter: Callable[[str], None]) -> Iterator[None]:
    """Calls `enter` with a part's name whenever the forward pass moves into it."""

    def following(part: str, forward: Callable[..., object], *args: object, **kwargs: object) -> object:
        enter(part)
        outputs = forward(*args, **kwargs)
        enter(OTHER)
        return outputs

    with ExitStack() as patches:
        for name, module in model.named_modules():
            part = _part_of(name.rpartition(".")[2])
            method = "forward"
            if isinstance(module, CompactEncoderLayer):  # a watched WavLM attention would leave its fast path
                part = "attention"
                method = "attend"
            if part != OTHER and not isinstance(module, Attention):
                setattr(module, method, partial(following, part, getattr(module, method)))
                patches.callback(delattr, module, method)
        yield


def peak_bytes(model: torch.nn.Module, audio: Tensor) -> Counter[str]:
    """The most bytes of activations alive while each part runs."""
    with LiveBytes() as live, _following_parts(model, partial(setattr, live, "part")):
        model(audio)
    return live.peaks


def _time_shares(model: torch.nn.Module, audio: Tensor) -> dict[str, float]:
    marks: list[tuple[str, float]] = []

    def mark(part: str) -> None:
        if audio.device.type != "cpu":
            torch.accelerator.synchronize(audio.device)
        marks.append((part, time.perf_counter()))

    with _following_parts(model, mark):
        mark(OTHER)
        model(audio)
        mark(OTHER)
    shares = dict.fromkeys([*PARTS, OTHER], 0.0)
    for (part, start), (_, end) in pairwise(marks):
        shares[part] += (end - start) / (marks[-1][1] - marks[0][1])
    return shares


def _macs_by_part(config: CompactConfig, seconds: float) -> dict[str, float]:
    cost = mac_cost(config, seconds)
    counts = widths(config)
    kind = kinds(config)
    parts = {part: cost(counts * (kind == name)) - cost.constant for part, name in zip(PARTS, ("conv", "heads", "ffn"))}
    return {**parts, OTHER: cost.constant}


def profile_models(
    models: Sequence[SpeechModel],
    device: torch.device,
    precision: str,
    seconds: float = REFERENCE_SECONDS,
    batch: int = 1,
) -> list[dict[str, Any]]:
    """One entry a model, with its totals and the same figures under `parts`."""
    require(
        math.isfinite(seconds) and seconds >= 0.1 and batch >= 1,
        "--seconds must be 0.1 or more, --batch_size 1 or more.",
    )
    require(seconds * batch <= MAX_BATCH_SECONDS, f"A batch may hold {MAX_BATCH_SECONDS} s of audio at most.")
    timing = Timing(device, precision, None, seconds, batch)
    audio = timing.noise()
    results = []
    models = [model.to(device) for model in models]
    for model, elapsed in zip(models, time_models(list(map(InPyTorch, models)), timing, [audio] * PROFILED_PASSES)):
        with timing.applied():
            loaded = to_stock(model.encoder)
            loaded(audio)  # fills the caches that a warm model has
            shares = _time_shares(loaded, audio)
            peaks = peak_bytes(loaded, audio)
        parts = {}
        for part, macs in _macs_by_part(model.encoder.config, seconds).items():
            of_part = [parameter for name, parameter in model.encoder.named_parameters() if _part_of(name) == part]
            count = sum(parameter.numel() for parameter in of_part)
            parts[part] = {
                "parameters": count,
                "nonzeros": sum(int(parameter.count_nonzero()) for parameter in of_part),
                "bytes": count * PRECISIONS[precision].itemsize,
                "macs": round(macs),
                "real_time_factor": shares[part] * elapsed / (seconds * batch),
                "peak_memory_bytes": peaks[part],
            }
        totals = {key: (max if key.startswith("peak") else sum)(p[key] for p in parts.values()) for key in parts[OTHER]}
        setting = {"hardware": describe(device), "precision": precision, "clip_seconds": seconds, "batch_size": batch}
        head = count_parameters(model.head) if model.head else 0
        results.append(
            {"model": model.name, **totals, "head_parameters": head, "seconds": elapsed, "parts": parts, **setting}
        )
    return results
