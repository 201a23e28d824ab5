"""Takes a run through its jobs. Each job's model goes to disk, and the next job starts from there."""

from __future__ import annotations

import json
import shutil
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from safetensors import safe_open
from safetensors.torch import load_file, save_file
from transformers import set_seed

from .. import processes
from ..checkpoints.families import count_parameters
from ..checkpoints.speech_model import SpeechModel
from ..distillation.objective import Objective
from ..files import atomic, read_json, remove, write_json
from ..log import logger
from ..report.schema import StageRecord
from ..stages.methods import resolve_method
from ..stages.stage import Job, LearnedObjective, Models, Outcome, Resources
from .run_folder import RunFolder

OBJECTIVE_FILE, STAGES_FILE = "objective.safetensors", "stages.json"


def run_jobs(jobs: Sequence[Job], start: Models, folder: RunFolder, resources: Resources) -> SpeechModel | None:
    """Do the jobs that the folder has not recorded yet. The first rank gets the student."""
    resources.timetable.add_earlier(folder.state["seconds"])
    if folder.state["jobs"]:
        logger.info("Resuming after stage %d of %d.", len(folder.state["jobs"]), len(jobs))
    for position in range(len(folder.state["jobs"]), len(jobs)):
        models, job, began = _load_latest(start, folder), jobs[position], time.monotonic()
        logger.info("Stage %d of %d: %s", position + 1, len(jobs), job.stage.title)
        set_seed((resources.speech.seed * 1000 + position) % 2**32)
        if job.stage.keeps_input and processes.is_main():
            _keep_supernet(models.student, folder)
        outcome = None
        if job.stage.runs_on_all_processes or processes.is_main():
            outcome = job.stage.run(models, job, replace(resources, folder=folder.training(position)))
        processes.barrier()  # recording deletes the files that this job started from, which a slow rank may be reading
        if outcome is not None:
            _save(outcome, folder.result(position))
            size, seconds = count_parameters(outcome.student.encoder), round(time.monotonic() - began, 1)
            record: StageRecord = {"stage": job.stage.title, "parameters": size, "seconds": seconds}
            record.update(outcome.record)
            folder.record(record, resources.timetable.used(), job.stage.promotes)
        folder.refresh()
    return _load_latest(start, folder).student if processes.is_main() else None


def _keep_supernet(supernet: SpeechModel, folder: RunFolder) -> None:
    """It outlives the run, for this command's other budgets and for later ones."""
    if not folder.supernet.is_dir():
        with atomic(folder.supernet) as scratch:
            supernet.save(scratch)
            write_json(scratch / STAGES_FILE, folder.state["jobs"])


def take_trained_supernet(jobs: Sequence[Job], folder: RunFolder, first: RunFolder) -> None:
    """No stage before a search depends on the budget, so the `first` budget's supernet serves the others."""
    search = next((position for position, job in enumerate(jobs) if job.stage.keeps_input), 0)
    if not search or any(job.budget for job in jobs[:search]) or folder.state["jobs"]:
        return
    if processes.is_main() and first.supernet.is_dir():
        shutil.copytree(first.supernet, folder.result(search - 1), dirs_exist_ok=True)
        folder.adopt(read_json(first.supernet / STAGES_FILE))
    folder.refresh()


def _save(outcome: Outcome, target: Path) -> None:
    remove(target)  # left by a kill between this save and its record
    with atomic(target) as scratch:
        outcome.student.save(scratch)
        if outcome.objective is not None:
            tensors = {name: value.cpu().contiguous() for name, value in outcome.objective.state.items()}
            save_file(tensors, scratch / OBJECTIVE_FILE, {"options": json.dumps(outcome.objective.options)})


def _load_latest(start: Models, folder: RunFolder) -> Models:
    """A resumed run and an unbroken one, on every rank, start a job from the same bytes."""
    done, promoted = len(folder.state["jobs"]), folder.state["teacher"]
    if not done:
        return start
    teacher = start.teacher if promoted is None else start.student.reloaded(folder.result(promoted))
    file, objective = folder.result(done - 1) / OBJECTIVE_FILE, None
    if file.is_file():
        with safe_open(file, "pt") as opened:
            options = resolve_method(Objective, json.loads(opened.metadata()["options"]))  # fills in newer options
        objective = LearnedObjective(options, load_file(file))
    return Models(start.original, teacher, start.student.reloaded(folder.result(done - 1)), objective)
