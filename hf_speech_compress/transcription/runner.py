"""What `Transcriber` and `Predictor` share: loading a model, and running it over one recording or many."""

from __future__ import annotations

import math
import os
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..data.audio import mono
from ..data.decoding import BadAudio
from ..errors import UserError
from ..log import logger
from ..options import require
from .exports import find_export, open_export
from .loaded import LoadedModel
from .recordings import Recording, names_many, recording_of, recordings_in

Result = dict[str, Any]
RECORDINGS_A_THREAD = 2  # with fewer, the threads share each recording instead
RESULTS_AHEAD = 16  # for each worker, so that one long recording does not idle the others


def usable_cores() -> int:
    """The cores that this process may use: by its affinity, its container's quota and OMP_NUM_THREADS."""
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    with suppress(OSError, ValueError):
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        limits.append(math.ceil(int(quota) / int(period)))
    with suppress(ValueError):
        limits.append(int(os.environ.get("OMP_NUM_THREADS", "").split(",")[0]))
    return min(limit for limit in limits if limit > 0)


class Runner:
    """Runs a model on recordings. One instance is safe under many threads.

    Args:
        model: An export, a run's folder, a checkpoint or a Hub id. An export is taken where there is one.
        target_lang, device: For a checkpoint: an MMS model's language, and where it runs.
        threads: Default: the cores that the process may use.
        per_channel: Give a result for each channel, and not one for their mix.
        expected: How many recordings will come at once, so that the model is loaded for that from the start.
    """

    def __init__(
        self,
        model: str | os.PathLike[str],
        target_lang: str | None = None,
        device: str | None = None,
        threads: int | None = None,
        per_channel: bool = False,
        expected: int = 1,
    ) -> None:
        require(threads is None or threads >= 1, f"--threads: expected 1 or more, found {threads}.")
        self.name = os.fspath(model)
        self.threads = threads or usable_cores()
        self.per_channel = per_channel
        self._export = None if target_lang or device not in (None, "cpu") else find_export(self.name)
        self._loaded: dict[int, LoadedModel] = {}  # by the number of workers
        self._lock = threading.Lock()
        if self._export is None:
            self._loaded[1] = _open_checkpoint(self.name, target_lang, device, threads)
        self._check(self._model_for(self._workers(expected)))

    def _check(self, model: LoadedModel) -> None:
        """Refuse a model of the wrong kind."""
        raise NotImplementedError

    def _listener(self, model: LoadedModel, recording: Recording) -> Listener:
        raise NotImplementedError

    def _workers(self, recordings: int) -> int:
        is_many = self._export is not None and recordings >= RECORDINGS_A_THREAD * self.threads
        return self.threads if is_many else 1

    def _model_for(self, workers: int) -> LoadedModel:
        with self._lock:
            if workers not in self._loaded:
                assert self._export is not None
                self._loaded[workers] = open_export(self._export, self.threads, workers)
            return self._loaded[workers]

    def __call__(self, audio: Any) -> Any:
        """The result for one recording; a list of results for a list, a folder or a manifest, and `per_channel`.

        In a list of results, a recording that cannot be read has its `audio` and an `error`, and the others go on.

        Args:
            audio: A path, a file's bytes, an open file, samples at 16 kHz, `(samples, rate)`, or a dict as `datasets`
                has them.

        Raises:
            UserError: If a single recording cannot be read.
        """
        if isinstance(audio, str | os.PathLike) and names_many(os.fspath(audio)):
            recordings = recordings_in([os.fspath(audio)])
        elif isinstance(audio, list) and not (audio and isinstance(audio[0], int | float | np.number)):
            recordings = list(map(recording_of, audio))
        else:
            results = self._results(self._model_for(1), recording_of(audio), "The audio", threading.Event())
            if "error" in results[0]:
                raise UserError(results[0]["error"])
            return results if self.per_channel else results[0]
        found = [result for results in self.each(recordings) for result in results]
        for result in found:
            if "error" in result:
                logger.error("error: %s", result["error"])
        return found

    def each(self, recordings: Sequence[Recording]) -> Iterator[list[Result]]:
        """Yield each recording's results, in order. Threads do the work, so Ctrl-C always gets through."""
        workers = self._workers(len(recordings))
        model = self._model_for(workers)
        stop = threading.Event()
        pending: deque[Future[list[Result]]] = deque()
        pool = ThreadPoolExecutor(workers)
        try:
            for position, recording in enumerate(recordings):
                pending.append(pool.submit(self._results, model, recording, f"Item {position}", stop))
                while pending and (pending[0].done() or len(pending) >= RESULTS_AHEAD * workers):
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            stop.set()
            pool.shutdown(wait=False, cancel_futures=True)

    def _results(self, model: LoadedModel, recording: Recording, unnamed: str, stop: threading.Event) -> list[Result]:
        """One for the recording, or one for each of its channels."""
        shown = recording.name or unnamed
        where: Result = {"audio": recording.name}
        if recording.segment is not None:
            where["segment"] = list(recording.segment)
        if recording.channel is not None:
            where["channel"] = recording.channel
        notes: list[str] = []
        listeners = [self._listener(model, recording)]
        heard = 0
        try:
            for block in recording.blocks(notes.append):
                if stop.is_set():
                    return []
                while self.per_channel and len(listeners) < block.shape[1]:
                    listeners.append(self._listener(model, recording))
                    listeners[-1].skip(heard)
                for channel, listener in enumerate(listeners):
                    listener.hear(mono(block, channel if self.per_channel else None))
                heard += len(block)
            found = [listener.result() for listener in listeners]
        except BadAudio as error:
            return [{**where, "error": f"{shown}: {error}"}]
        for note in notes:
            logger.warning("Note: %s: %s.", shown, note)
        channels = [{"channel": channel} if self.per_channel else {} for channel in range(len(found))]
        remarks = {"notes": notes} if notes else {}
        return [
            {"audio": recording.name, **channel, **where, **result, **remarks}
            for channel, result in zip(channels, found)
        ]


class Listener:
    """Takes one channel of a recording, block by block."""

    def skip(self, samples: int) -> None:
        """The channel begins so many samples into the recording."""

    def hear(self, wave: np.ndarray) -> None:
        """Take the next samples (samples,)."""
        raise NotImplementedError

    def result(self) -> Result:
        raise NotImplementedError


def _open_checkpoint(name: str, target_lang: str | None, device: str | None, threads: int | None) -> LoadedModel:
    try:
        from .in_pytorch import open_checkpoint
    except ImportError as error:
        raise UserError(f"{name} holds no export, and its checkpoint needs {error.name}. Export it first.") from None
    return open_checkpoint(name, target_lang, device, threads)
