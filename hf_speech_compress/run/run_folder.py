"""The output folder: the finished checkpoint at the top, and in `run/` what resuming needs."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypedDict

from filelock import FileLock, Timeout

from .. import __version__, processes
from ..errors import UserError
from ..files import move_files, read_json, remove, write_json
from ..log import logger
from ..options import require
from ..recipes.schema import load_recipe
from ..report.schema import REPORT_FILE, StageRecord
from ..training import safety

FORMAT_VERSION = 2
MEMORY_FLAGS = (
    "seconds_per_batch",
    "gradient_accumulation_steps",
    "activation_checkpointing",
    "gradient_checkpointing",
)
BOUNDS = ("max_steps", "max_minutes")
TIMING_FLAGS = ("timing_device", "timing_threads", "timing_seconds", "timing_batch_size")
UNSHOWN = ("teacher", "student", "data", "eval_data", "recipe")


class RunState(TypedDict, total=False):
    """Attributes:
    release: The version that began the run.
    jobs: The finished ones.
    teacher: The job whose model is the teacher, after a `promote`.
    measured_seconds: The audio for each kind of measuring.
    """

    format: int
    release: str
    settings: dict[str, Any]
    jobs: list[StageRecord]
    teacher: int | None
    seconds: float
    measured_seconds: dict[str, float]


def _as_json(value: object) -> Any:
    return json.loads(json.dumps(value))


def foreign_files(folder: Path, ours: set[str]) -> list[str]:
    if folder.exists() and not folder.is_dir():
        raise UserError(f"--output_dir {folder} is a file. Choose a folder.")
    litter = {".DS_Store", "Thumbs.db", "lost+found"}
    return sorted({path.name for path in folder.iterdir()} - ours - litter) if folder.exists() else []


class RunFolder:
    def __init__(self, output_dir: Path) -> None:
        self.output_dir, self.path = output_dir, output_dir / "run"
        self.supernet, self.candidates = self.path / "supernet", self.path / "candidates"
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
    def opened(self, settings: Mapping[str, object], equivalents: Mapping[str, object]) -> Iterator[None]:
        """Start or resume a run with these settings, and keep any other command out of it.

        Args:
            equivalents: For some settings, another value that a stored run may have for the same thing.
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
        """None if no run here has come far enough to be worth resuming."""
        file = self.path / "state.json"
        if not file.is_file():
            return None
        state = read_json(file)
        require(
            isinstance(state, dict) and state.get("format") in range(1, FORMAT_VERSION + 1),
            f"{file} is not a run of format 1 to {FORMAT_VERSION}. Upgrade hf-speech-compress, or use another folder.",
        )
        has_work = (
            state["jobs"] or safety.last_complete(self.training(0)) or any(self.candidates.glob("*/candidate.json"))
        )
        return state if has_work else None

    def _start_or_resume(self, settings: dict[str, Any], equivalents: Mapping[str, object]) -> None:
        state = self.stored_state()
        if state is None:
            remove(self.path / "skipped.jsonl")
            state = {"format": FORMAT_VERSION, "settings": settings, "jobs": [], "teacher": None, "seconds": 0.0}
            state["release"] = __version__
        # Parsed again, so that an option added since the run began takes its default on both sides.
        before = {**state["settings"], "recipe": _as_json(load_recipe(state["settings"]["recipe"]).to_dict())}
        before.update({name: settings[name] for name, value in equivalents.items() if before.get(name) == value})
        names = {*settings, *before} - {"streamed_hours"}  # the data's own fingerprint covers it
        changed = sorted(name for name in names if settings.get(name) != before.get(name))
        is_timed = "speedup" in settings or "max_loss" in settings  # the timing then shapes the student
        may_change = {*MEMORY_FLAGS, *BOUNDS, *(() if is_timed else TIMING_FLAGS)}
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
            write_json(self.path / "state.json", {**state, "settings": settings})

    def record(self, record: StageRecord, seconds: float, promoted: bool) -> None:
        """Count the next job as done. Its model must be on disk; models that no job needs are deleted."""
        job = len(self.state["jobs"])
        teacher = job if promoted else self.state["teacher"]
        state = {**self.state, "jobs": [*self.state["jobs"], record], "teacher": teacher, "seconds": seconds}
        write_json(self.path / "state.json", state)
        self.delete_models({self.result(job), *([] if teacher is None else [self.result(teacher)])})

    def note_seconds(self, seconds: float) -> None:
        """Time that a resumed run must count, although no job has ended."""
        write_json(self.path / "state.json", {**self.state, "seconds": seconds})

    def settle_measured_seconds(self, seconds: dict[str, float]) -> dict[str, float]:
        """The first amounts that this run was given. Losses from before and after a kill must be of the same clips."""
        if "measured_seconds" not in self.state:
            self.state["measured_seconds"] = seconds
            if processes.is_main():
                write_json(self.path / "state.json", self.state)
        return self.state["measured_seconds"]

    def adopt(self, records: list[StageRecord]) -> None:
        """Count these first jobs, which another run did, as done. The last one's model must be on disk."""
        write_json(self.path / "state.json", {**self.state, "jobs": records})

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

    def publish(self, staged: Path) -> None:
        """Move the finished files up. The report goes last, and marks the run as finished."""
        move_files(staged, self.output_dir, REPORT_FILE)
        self.delete_models(set())
