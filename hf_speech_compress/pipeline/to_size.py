"""A budget in size: the recipe's jobs in turn. Each one's model goes to disk, and the next starts from there."""

from __future__ import annotations

import json
import os
import shutil
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from safetensors import safe_open
from safetensors.torch import load_file, save_file
from transformers import set_seed

from .. import processes
from ..checkpoints.families import count_parameters
from ..checkpoints.speech_model import SpeechModel
from ..checkpoints.stored_report import keeps_states
from ..distillation.objective import Objective
from ..files import atomic, read_json, remove, write_json
from ..log import logger
from ..modeling.compact_front_end import frame_geometry
from ..report.schema import CandidateRecord, StageRecord
from .candidates import Candidate
from .context import Context
from .run_folder import RunFolder
from .stages.methods import resolve_method
from .stages.stage import Configs, Job, LearnedObjective, Models, Outcome
from .stages.train import Train
from .targets import Target

OBJECTIVE_FILE = "objective.safetensors"
STAGES_FILE = "stages.json"


@dataclass
class Result:
    """The student that a run hands over.

    Attributes:
        same_space: Its hidden states were held to the teacher's, so they are compared as they are.
        misses: The students that failed on the same audio before it was tried.
        rows: Under a budget in quality, all the students that were tried.
    """

    candidate: Candidate
    student: SpeechModel
    same_space: bool
    misses: int = 0
    rows: list[CandidateRecord] | None = None


def shrink(context: Context, target: Target) -> Result | None:
    """Run the jobs on all processes, and give the first one the result."""
    _take_trained_supernet(target.jobs, target.folder, context.first_folder)
    student = run_jobs(context, target.jobs)
    if student is None:
        return None
    candidate = Candidate(target.folder.result(len(target.jobs) - 1))
    remove(candidate.export)  # a resumed run may have another runtime
    return Result(candidate, student, holds_states(context, target.jobs, student))


def run_jobs(context: Context, jobs: Sequence[Job]) -> SpeechModel | None:
    """Do the jobs that the folder has not recorded yet. The first rank gets the student."""
    folder = context.folder
    for job in jobs[len(folder.state["jobs"]) :]:
        models = _load_latest(context)
        began = time.monotonic()
        if job.steps or not isinstance(job.stage, Train):
            logger.info("Stage %d: %s", job.position + 1, job.stage.title)
        set_seed((context.speech.seed * 1000 + job.position) % 2**32)
        if job.stage.keeps_input and processes.is_main():
            _keep_supernet(models.student, folder)
        if job.stage.runs_on_all_processes:
            outcome = job.stage.run(models, job, context)
        else:
            outcome = processes.on_main(job.stage.run, models, job, context)
        record_job(context, job, outcome, began)
    return _load_latest(context).student if processes.is_main() else None


def record_job(context: Context, job: Job, outcome: Outcome | None, began: float) -> None:
    """Save a job's model, and count the job as done. Every process must call it, and the first has the outcome."""
    processes.barrier()  # recording deletes the files that this job started from, which a slow rank may be reading
    if outcome is not None:
        _save(outcome, context.folder.result(job.position))
        size = count_parameters(outcome.student.encoder)
        seconds = round(time.monotonic() - began, 1)
        record: StageRecord = {"stage": job.stage.title, "parameters": size, "seconds": seconds}
        record.update(outcome.record)
        context.folder.record(record, context.clock.used(), job.stage.promotes)
    context.folder.refresh()


def holds_states(context: Context, jobs: Sequence[Job], student: SpeechModel) -> bool:
    """Whether its hidden states have the teacher's number, rate and width, and were held to the teacher's values."""
    given = context.config.student
    if isinstance(given, str | os.PathLike) and not keeps_states(os.path.expanduser(given)):
        return False
    student_config = student.encoder.config
    its = context.teacher.encoder.config
    shapes = [
        (config.num_hidden_layers, config.hidden_size, frame_geometry(config)) for config in (student_config, its)
    ]
    configs = Configs(its, its, student_config)
    only_head_counts = student.head is not None and not context.config.layers
    return shapes[0] == shapes[1] and all(job.stage.keeps_states(configs, job, only_head_counts) for job in jobs)


def _keep_supernet(supernet: SpeechModel, folder: RunFolder) -> None:
    """Save the supernet beyond the run's end, for this command's other budgets and for later ones."""
    if not folder.supernet.is_dir():
        with atomic(folder.supernet) as scratch:
            supernet.save(scratch)
            write_json(scratch / STAGES_FILE, folder.state["jobs"])


def _take_trained_supernet(jobs: Sequence[Job], folder: RunFolder, first: RunFolder) -> None:
    """Reuse the `first` budget's supernet. No stage before a search depends on the budget."""
    search = next((position for position, job in enumerate(jobs) if job.stage.keeps_input), 0)
    if not search or any(job.budget for job in jobs[:search]) or folder.state["jobs"]:
        return
    if processes.is_main() and first.supernet.is_dir():
        shutil.copytree(first.supernet, folder.result(search - 1), dirs_exist_ok=True)
        folder.update(jobs=read_json(first.supernet / STAGES_FILE))
    folder.refresh()


def _save(outcome: Outcome, target: Path) -> None:
    remove(target)  # left by a kill between this save and its record
    with atomic(target) as scratch:
        outcome.student.save(scratch)
        if outcome.objective is not None:
            tensors = {name: value.cpu().contiguous() for name, value in outcome.objective.state.items()}
            save_file(tensors, scratch / OBJECTIVE_FILE, {"options": json.dumps(outcome.objective.options)})


def _load_latest(context: Context) -> Models:
    """A resumed run and an unbroken one, on every rank, start a job from the same bytes."""
    folder = context.folder
    start = context.start
    done = len(folder.state["jobs"])
    promoted = folder.state["teacher"]
    if not done:
        return Models(context.teacher, start, None)
    teacher = context.teacher if promoted is None else start.reloaded(folder.result(promoted))
    file = folder.result(done - 1) / OBJECTIVE_FILE
    objective = None
    if file.is_file():
        with safe_open(file, "pt") as opened:
            options = resolve_method(Objective, json.loads(opened.metadata()["options"]))  # fills in newer options
        objective = LearnedObjective(options, load_file(file))
    return Models(teacher, start.reloaded(folder.result(done - 1)), objective)
