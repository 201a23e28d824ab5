"""Choosing a device and a precision, and timing work on it."""

from __future__ import annotations

import statistics
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from typing import Any, TypeVar

import torch

from .errors import UserError, first_line, suggest

PRECISIONS = {"fp32": torch.float32, "bf16": torch.bfloat16, "fp16": torch.float16}
Key = TypeVar("Key")


def pick_device(name: str | torch.device | None = None) -> torch.device:
    if name is None:
        return torch.accelerator.current_accelerator(check_available=True) or torch.device("cpu")
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError) as error:
        raise UserError(f"The device {name} cannot be used: {first_line(error)}") from None


def fastest_precision(device: torch.device) -> str:
    """Half precision where the hardware has it. Emulated, it is slower than fp32."""
    if device.type == "cuda":
        return "bf16" if torch.cuda.is_bf16_supported(including_emulation=False) else "fp16"
    if device.type == "cpu" and (torch.cpu._is_amx_tile_supported() or torch.cpu._is_avx512_bf16_supported()):
        return "bf16"
    return "fp32"


def autocast(device: torch.device, precision: str) -> AbstractContextManager[Any]:
    if precision not in PRECISIONS:
        raise UserError(f"Unknown precision {precision!r}. {suggest(precision, PRECISIONS)}")
    half = precision != "fp32"
    return torch.autocast(device.type, PRECISIONS[precision] if half else None, enabled=half)


def device_of(module: torch.nn.Module) -> torch.device:
    return next(module.parameters()).device


def describe(device: torch.device) -> str:
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    return f"CPU, {torch.get_num_threads()} threads" if device.type == "cpu" else device.type


@contextmanager
def explain_out_of_memory(seconds_per_batch: float) -> Iterator[None]:
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        named = any(words in str(error) for words in ("allocate memory", "out of memory"))
        if not (named or isinstance(error, MemoryError | torch.OutOfMemoryError)):
            raise
        raise UserError(
            f"Out of memory at --seconds_per_batch {seconds_per_batch:g}. Lower it, and raise "
            "--gradient_accumulation_steps to keep the batch; --activation_checkpointing also saves memory."
        ) from None


def time_in_turn(
    rivals: Mapping[Key, Callable[[], object]], device: torch.device, rounds: int = 7, seconds: float = float("inf")
) -> dict[Key, float]:
    """Median seconds a call. Rivals alternate, so that a noisy machine slows them alike.

    After a warm-up and three rounds, it stops early once `seconds` have passed.
    """
    times: dict[Key, list[float]] = {name: [] for name in rivals}
    began = time.perf_counter()
    for done in range(rounds + 1):
        if done > 3 and time.perf_counter() - began > seconds:
            break
        for name, call in rivals.items():
            start = time.perf_counter()
            call()
            if device.type != "cpu":
                torch.accelerator.synchronize(device)
            times[name].append(time.perf_counter() - start)
    return {name: statistics.median(values[1:]) for name, values in times.items()}
