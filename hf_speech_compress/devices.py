"""Choosing a device and a precision, and timing work on it."""

from __future__ import annotations

import ctypes
import gc
import platform
import statistics
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from typing import TypeVar

import torch
from torch import Tensor

from .errors import UserError, first_line, suggest
from .log import logger
from .modeling.configuration_compact import SAMPLING_RATE

PRECISIONS = {"fp32": torch.float32, "bf16": torch.bfloat16, "fp16": torch.float16}
REFERENCE_SECONDS = 10.0  # attention is quadratic, so MACs and latency are stated for clips of this length
ACCELERATOR_TIMING_SECONDS = 160.0
Key = TypeVar("Key")


def pick_device(name: str | torch.device | None = None) -> torch.device:
    if name is None:
        name = torch.accelerator.current_accelerator() if torch.accelerator.is_available() else "cpu"
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise UserError(f"The device {name} cannot be used: {first_line(error)}") from None


def fastest_precision(device: torch.device) -> str:
    """Half precision where the hardware has it. Emulated, it is slower than fp32."""
    if device.type == "cuda":
        return "bf16" if torch.cuda.is_bf16_supported(including_emulation=False) else "fp16"
    return "bf16" if device.type == "cpu" and _cpu_has_bf16() else "fp32"


def _cpu_has_bf16() -> bool:
    """torch tells only through private functions. Where a release lacks them, fp32 is the safe answer."""
    probes = (getattr(torch.cpu, name, None) for name in ("_is_amx_tile_supported", "_is_avx512_bf16_supported"))
    return any(probe is not None and probe() for probe in probes)


def autocast(device: torch.device, precision: str) -> AbstractContextManager[object]:
    if precision not in PRECISIONS:
        raise UserError(f"Unknown precision {precision!r}. {suggest(precision, PRECISIONS)}")
    half = precision != "fp32"
    return torch.autocast(device.type, PRECISIONS[precision] if half else None, enabled=half)


def device_of(module: torch.nn.Module) -> torch.device:
    return next(module.parameters()).device


def send(tensor: Tensor, device: torch.device) -> Tensor:
    """A host tensor on `device`, without waiting for it. On MPS such a copy may read a temporary after it is gone."""
    return tensor.to(device, non_blocking=device.type != "mps")


def in_fp64(tensor: Tensor) -> Tensor:
    """On the tensor's own device if that has fp64 linear algebra, else on the CPU."""
    return (tensor if tensor.device.type == "cuda" else tensor.cpu()).double()


def describe(device: torch.device) -> str:
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    threads = torch.get_num_threads()
    return f"CPU, {threads} thread{'s' * (threads > 1)}" if device.type == "cpu" else device.type


def release_host_memory() -> None:
    """Return freed memory to the system. glibc keeps it otherwise, and another library's allocations come on top."""
    gc.collect()
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


def free_bytes(device: torch.device) -> float | None:
    """None where the device does not tell."""
    try:
        module = torch.get_device_module(device)
        if hasattr(module, "mem_get_info"):
            return float(module.mem_get_info(device)[0])
        return float(module.recommended_max_memory() - module.driver_allocated_memory())  # Apple's
    except (AttributeError, RuntimeError, AssertionError):
        return None


class OutOfMemory(UserError):
    pass


def is_out_of_memory(error: BaseException) -> bool:
    """A CPU's allocator raises a plain RuntimeError, in other words on each system."""
    is_named = any(words in str(error) for words in ("allocate memory", "out of memory", "not enough memory"))
    return is_named or isinstance(error, MemoryError | torch.OutOfMemoryError)


@contextmanager
def explain_out_of_memory(seconds_per_batch: float) -> Iterator[None]:
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        raise OutOfMemory(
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


@dataclass(frozen=True)
class Timing:
    """What speed is measured on.

    Attributes:
        threads: Of a CPU; None for as many as torch now uses.
        seconds, batch_size: Of one timed batch. Times are stated for this much audio.
        has_whole_clips: Speech is timed clip by clip, and not cut into such batches.
    """

    device: torch.device
    precision: str = "fp32"
    threads: int | None = None
    seconds: float = REFERENCE_SECONDS
    batch_size: int = 1
    has_whole_clips: bool = True

    def noise(self) -> Tensor:
        """(batch, samples)"""
        generator = torch.Generator().manual_seed(0)
        return 0.1 * torch.randn(self.batch_size, round(SAMPLING_RATE * self.seconds), generator=generator).to(
            self.device
        )

    def batches(self, clips: Iterable[Tensor], seconds: float) -> list[Tensor]:
        """About so many seconds of these clips (1, samples), as the batches (batch, samples) that are timed."""
        taken: list[Tensor] = []
        for clip in clips:
            taken.append(clip)
            if sum(each.numel() for each in taken) >= seconds * SAMPLING_RATE:
                break
        if self.has_whole_clips:
            return taken
        speech = torch.cat(taken, 1)[0]
        size = self.batch_size * round(self.seconds * SAMPLING_RATE)
        count = max(1, len(speech) // size)
        return list(speech[torch.arange(count * size) % len(speech)].view(count, self.batch_size, -1))

    @contextmanager
    def applied(self) -> Iterator[None]:
        before = torch.get_num_threads()
        torch.set_num_threads(self.threads or before)
        try:
            with torch.no_grad(), autocast(self.device, self.precision):
                yield
        finally:
            torch.set_num_threads(before)

    def fitting(self, run: Callable[[Tensor], object]) -> Timing:
        """With the batch halved until `run` has the memory for it."""
        try:
            with self.applied():
                run(self.noise())
            return self
        except (MemoryError, RuntimeError) as error:
            if not is_out_of_memory(error):
                raise
        if self.batch_size == 1:
            raise UserError(f"Out of memory when timing {self.seconds:g} s of audio. Lower --timing_seconds.")
        logger.warning("Out of memory when timing. Going on at batch %d.", self.batch_size // 2)
        return replace(self, batch_size=self.batch_size // 2).fitting(run)

    def hardware(self) -> str:
        with self.applied():
            return describe(self.device)

    def in_turn(self, rivals: Mapping[Key, Callable[[], object]], rounds: int, seconds: float) -> dict[Key, float]:
        with self.applied():
            return time_in_turn(rivals, self.device, rounds, seconds)


def default_timing_batch(device: torch.device, seconds: float) -> int:
    """At batch 1, an accelerator times the launching of kernels and not their arithmetic."""
    return 1 if device.type == "cpu" else max(1, round(ACCELERATOR_TIMING_SECONDS / seconds))
