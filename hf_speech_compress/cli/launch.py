"""What `compress` makes of the way that its process was started."""

from __future__ import annotations

import os
import time
from contextlib import suppress

import psutil

MAX_STARTUP_SECONDS = 60  # an older process was doing something else, or the system's clock was set


def process_start() -> float:
    """On the monotonic clock. --max_minutes includes starting Python and importing torch."""
    process = psutil.Process()
    if _is_launched_alone() and (launcher := process.parent()):
        process = launcher
    age = time.time() - process.create_time()
    return time.monotonic() - (age if 0 <= age < MAX_STARTUP_SECONDS else 0.0)


def _is_launched_alone() -> bool:
    return "ACCELERATE_MIXED_PRECISION" in os.environ and os.environ.get("WORLD_SIZE", "1") == "1"


def use_all_cores() -> None:
    """`accelerate launch` leaves a lone process one thread. Undo that, unless the user asked for it."""
    if _is_launched_alone() and os.environ.get("OMP_NUM_THREADS") == "1":
        import torch

        with suppress(psutil.Error, AttributeError):
            launcher = psutil.Process().parent()
            if "OMP_NUM_THREADS" not in launcher.environ() and "num_cpu_threads" not in " ".join(launcher.cmdline()):
                allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else psutil.cpu_count()
                torch.set_num_threads(min(allowed, psutil.cpu_count(logical=False) or allowed))
