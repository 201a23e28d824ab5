"""The output folder: the finished checkpoint at the top, and in `run/` what resuming needs."""

from __future__ import annotations

import json
import os
import shutil
import signal
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypedDict

from filelock import FileLock, Timeout

from .. import __version__, processes
from ..checkpoints.processor import copy_language_model
from ..checkpoints.speech_model import SpeechModel
from ..checkpoints.verify import faults_of_saved
from ..errors import UserError
from ..files import flush_to_disk, read_json, remove, write_json
from ..log import logger
from ..options import require
from ..publish.card import CARD_FILE, RECIPE_FILE
from ..publish.contents import checkpoint_files, names_in
from ..report.schema import REPORT_FILE, StageRecord
from ..training import safety

Equivalents = Mapping[str, Callable[[Any], bool]]
FORMAT_VERSION = 5
MEMORY_FLAGS = (
    "seconds_per_batch",
    "gradient_accumulation_steps",
    "activation_checkpointing",
    "gradient_checkpointing",
)
BOUNDS = ("max_steps", "max_minutes")
TIMING_FLAGS = ("timing_device", "timing_threads", "timing_seconds", "timing_batch_size")
EXPORT_FLAGS = ("runtime", "int8")
SINCE_FORMAT_3 = ("labels", "processor")
UNSHOWN = ("teacher", "student", "data", "eval_data", "recipe", "codebook", *SINCE_FORMAT_3)
ALWAYS_WRITTEN = ("config.json", "model.safetensors", CARD_FILE, RECIPE_FILE)


class RunState(TypedDict, total=False):
    """The contents of `run/state.json`.

    Attributes:
        release: The version that began the run.
        jobs: The finished ones.
        teacher: The job whose model is the teacher, after a `promote`.
        measured_seconds: How much of the held-out audio is evaluated on ("test"), and probes learn from ("probes").
        files: Those in the output folder that the run wrote. No other is ever replaced.
        is_taken_over: It was begun by the example script of release 0.6, which held no audio out.
    """

    format: int
    release: str
    settings: dict[str, Any]
    jobs: list[StageRecord]
    teacher: int | None
    seconds: float
    measured_seconds: dict[str, float]
    files: list[str]
    is_taken_over: bool


def _as_json(value: object) -> Any:
    return json.loads(json.dumps(value))


def foreign_files(folder: Path, ours: set[str]) -> list[str]:
    if folder.exists() and not folder.is_dir():
        raise UserError(f"--output_dir {folder} is a file. Choose a folder.")
    litter = {".DS_Store", "Thumbs.db", "lost+found"}
    return sorted({path.name for path in folder.iterdir()} - ours - litter) if folder.exists() else []


class RunFolder:
    def __init__(self, output_dir: Path) -> None:
        self.output_dir = output_dir
        self.path = output_dir / "run"
        self.supernet = self.path / "supernet"
        self.candidates = self.path / "candidates"
        self.trained = self.path / "trained"
        self.staged = self.path / "finished"
        self.state: RunState = {}

    @property
    def is_finished(self) -> bool:
        return (self.output_dir / REPORT_FILE).is_file()

    def result(self, job: int) -> Path:
        return self.path / f"model-{job + 1}"

    def training(self, job: int) -> Path:
        return self.path / f"training-{job + 1}"

    def require_usable(self) -> None:
        """The quick check, before the model and the data are read."""
        if (self.path / "state.json").is_file():
            return
        files = foreign_files(self.output_dir, {"run"}) + foreign_files(self.path, {"lock", ".state.json.partial"})
        if files:
            kind = "a finished checkpoint" if self.is_finished else f"other files, such as {files[0]}"
            raise UserError(
                f"{self.output_dir} already holds {kind}. Nothing is overwritten: choose another --output_dir."
            )

    @contextmanager
    def opened(self, settings: Mapping[str, object], equivalents: Equivalents) -> Iterator[None]:
        """Start or resume a run with these settings, and keep any other command out of it.

        Args:
            equivalents: For some settings, a test of whether a stored run's value stands for the same thing.
        """
        lock = FileLock(self.path / "lock", timeout=0)
        try:
            if processes.is_main():
                self.path.mkdir(parents=True, exist_ok=True)
                lock.acquire()
                self._start_or_resume(_as_json(settings), equivalents)
            self.refresh()
            yield
        except Timeout:
            raise UserError(
                f"Another command is running in {self.output_dir}. Wait, or choose another folder."
            ) from None
        finally:
            lock.release()

    def refresh(self) -> None:
        """Wait for the first process, then read what it wrote."""
        processes.barrier()
        require((self.path / "state.json").is_file(), f"All machines must share the folder {self.output_dir}.")
        self.state = read_json(self.path / "state.json")
        processes.barrier()

    def stored_state(self) -> RunState | None:
        """Read the run's state; None if no run here has come far enough to be worth resuming."""
        file = self.path / "state.json"
        if not file.is_file():
            return None
        state = read_json(file)
        require(
            isinstance(state, dict) and state.get("format") in range(1, FORMAT_VERSION + 1),
            f"{file} is not a run of format 1 to {FORMAT_VERSION}. Upgrade hf-speech-compress, or use another folder.",
        )
        has_candidates = any(self.candidates.glob("*/candidate.json"))
        has_work = state["jobs"] or state.get("files") or has_candidates or safety.last_complete(self.training(0))
        return state if has_work else None

    def _start_or_resume(self, settings: dict[str, Any], equivalents: Equivalents) -> None:
        state = self.stored_state()
        if state is None:
            remove(self.path / "skipped.jsonl")
            state = {"format": FORMAT_VERSION, "settings": settings, "jobs": [], "teacher": None, "seconds": 0.0}
            state["release"] = __version__
        before = dict(state["settings"])
        before.update({name: settings[name] for name, is_same in equivalents.items() if is_same(before.get(name))})
        before.update({name: settings[name] for name in SINCE_FORMAT_3 if name not in before})
        names = {*settings, *before} - {"streamed_hours"}  # the data's own fingerprint covers it
        changed = sorted(name for name in names if settings.get(name) != before.get(name))
        is_timed = "speedup" in settings or "max_loss" in settings  # the timing then shapes the student
        may_change = {*MEMORY_FLAGS, *BOUNDS, *(() if is_timed else TIMING_FLAGS)}
        may_change.update(() if "max_loss" in settings else EXPORT_FLAGS)
        if changed and (self.is_finished or set(changed) - may_change):
            words = [name if name in UNSHOWN else f"{name} was {before.get(name, 'not set')}" for name in changed]
            kind = "a finished" if self.is_finished else "an unfinished"
            raise UserError(
                f"{self.output_dir} holds {kind} run with other settings ({'; '.join(words)}). "
                "Nothing is overwritten: repeat its command, or choose another --output_dir"
                + (f", with --student {self.output_dir} to go on from this one." if self.is_finished else ".")
            )
        if changed:
            order = " The order of the audio changes." if set(changed) & set(MEMORY_FLAGS) else ""
            logger.warning("Going on with another %s.%s", " and ".join(changed), order)
        if not self.is_finished:
            if state["format"] < 3 and "files" not in state and (self.staged / REPORT_FILE).is_file():
                state["files"] = checkpoint_files(self.output_dir)  # it was stopped while it moved them up
            self.state = state
            self._require_own(ALWAYS_WRITTEN)
            self.update(settings=settings)
            if state["jobs"]:
                logger.info("Resuming after stage %d.", len(state["jobs"]))

    def update(self, **changes: Any) -> None:
        """Change the state, and write it on the first process."""
        self.state.update(changes)  # type: ignore[typeddict-item]
        write_json(self.path / "state.json", self.state)

    def record(self, record: StageRecord, seconds: float, promoted: bool) -> None:
        """Count the next job as done. Its model must be on disk; models that no job needs are deleted."""
        job = len(self.state["jobs"])
        teacher = job if promoted else self.state["teacher"]
        self.update(jobs=[*self.state["jobs"], record], teacher=teacher, seconds=seconds)
        self.delete_models({self.result(job), *([] if teacher is None else [self.result(teacher)])})

    def delete_models(self, kept: set[Path]) -> None:
        for folder in {
            *self.path.glob("model-*"),
            *self.path.glob("training-*/checkpoint-*"),
            *self.path.glob("training-*/best-*"),
        } - kept:
            remove(folder)
        for folder in self.path.glob("training-*"):
            with suppress(OSError):  # it stays if it holds TensorBoard logs
                folder.rmdir()

    def note_skipped(self, name: str, reason: str) -> None:
        logger.warning("Skipped %s: %s", name, reason)
        with suppress(OSError), (self.path / "skipped.jsonl").open("a", encoding="utf-8") as file:
            file.write(json.dumps([name, reason]) + "\n")

    def skipped_while_reading(self) -> list[tuple[str, str]]:
        file = self.path / "skipped.jsonl"
        lines = file.read_text(encoding="utf-8").splitlines() if file.is_file() else []
        return [tuple(json.loads(line)) for line in lines if line.endswith('"]') and line.count('["') == 1]

    def keep(self, student: SpeechModel, export: Path | None = None) -> list[str]:
        """Make the output folder a checkpoint of `student`, in place of any earlier one. Returns its faults."""
        remove(self.staged)
        student.save(self.staged)
        faults = faults_of_saved(self.staged, student)
        if student.language_model is not None and student.head is not None:
            copy_language_model(student.language_model, self.staged)
        if export is not None and export.is_dir():
            shutil.copytree(export, self.staged / "export")
        self.move_up(replaces_all=True)
        return faults

    def move_up(self, replaces_all: bool = False) -> None:
        """Move the staged files into the output folder. A report goes last, and marks the run as finished."""
        names = names_in(self.staged)
        before = set(self.state.get("files", ()))
        self._require_own(names)
        flush_to_disk(self.staged)
        with safety.SignalWatch() as signals:  # a config and weights that do not match would not load
            self.update(files=sorted({*before, *names}))
            for name in before - set(names) if replaces_all else ():
                remove(self.output_dir / name)
            for name in sorted(names, key=lambda name: name == REPORT_FILE):
                (self.output_dir / name).parent.mkdir(parents=True, exist_ok=True)
                os.replace(self.staged / name, self.output_dir / name)
            if replaces_all:
                self.update(files=names)
            remove(self.staged)
        if signals.received:
            signal.raise_signal(signals.received)

    def _require_own(self, names: Iterable[str]) -> None:
        for name in set(names) - set(self.state.get("files", ())):
            require(
                not os.path.lexists(self.output_dir / name),
                f"{self.output_dir / name} is not this run's, and nothing is overwritten. Move it, and run the same "
                "command again: it goes on from where it is.",
            )
