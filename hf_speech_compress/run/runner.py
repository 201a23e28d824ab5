"""Takes one plan through its jobs. Each job's model goes to disk, and the next job starts from there."""

from __future__ import annotations

import json
import shutil
import time
from dataclasses import replace
from pathlib import Path

from safetensors import safe_open
from safetensors.torch import load_file, save_file
from transformers import set_seed

from .. import processes
from ..checkpoints.families import count_parameters
from ..checkpoints.speech_model import SpeechModel, load_model
from ..distillation.objective import Objective
from ..evaluation.report import StageRecord
from ..files import atomic, read_json, remove, write_json
from ..log import logger
from ..recipes.schema import Promote, Prune, Search, Student, Train, resolve_method
from . import stages
from .quality_budget import choose_size
from .stages import Context, LearnedObjective, Models, Outcome
from .train_stage import train

OBJECTIVE_FILE, STAGES_FILE = "objective.safetensors", "stages.json"


def run_jobs(context: Context) -> SpeechModel | None:
    """Do the jobs that the folder has not recorded yet. The first rank gets the student."""
    jobs, folder = context.plan.jobs, context.plan.target.folder
    _take_trained_supernet(context)
    context.time.add_earlier(folder.state["seconds"])
    if folder.state["jobs"]:
        logger.info("Resuming after stage %d of %d.", len(folder.state["jobs"]), len(jobs))
    for position in range(len(folder.state["jobs"]), len(jobs)):
        models, job, began = _load_latest(context), jobs[position], time.monotonic()
        logger.info("Stage %d of %d: %s", position + 1, len(jobs), job.title)
        set_seed((context.setup.settings.base.seed * 1000 + position) % 2**32)
        outcome = _do(context, models, position)
        processes.barrier()  # recording deletes the files that this job started from, which a slow rank may be reading
        if outcome is not None:
            _save(outcome, folder.result(position))
            size, seconds = count_parameters(outcome.student.encoder), round(time.monotonic() - began, 1)
            record: StageRecord = {"stage": job.title, "parameters": size, "seconds": seconds}
            record.update(outcome.record)
            folder.record(record, context.time.used(), isinstance(job.stage, Promote))
        folder.refresh()
    return _load_latest(context).student if processes.is_main() else None


def _keep_supernet(context: Context, supernet: SpeechModel) -> None:
    """It outlives the run, for this command's other budgets and for later ones."""
    folder = context.plan.target.folder
    if not folder.supernet.is_dir():
        with atomic(folder.supernet) as scratch:
            supernet.save(scratch)
            write_json(scratch / STAGES_FILE, folder.state["jobs"])


def _take_trained_supernet(context: Context) -> None:
    """No stage before a search depends on the budget, so the first budget's supernet serves the others."""
    folder, first = context.plan.target.folder, context.setup.request.targets[0].folder
    searches = [position for position, job in enumerate(context.plan.jobs) if isinstance(job.stage, Search)]
    if not searches or any(job.budget for job in context.plan.jobs[: searches[0]]) or folder.state["jobs"]:
        return
    if processes.is_main() and searches[0] and first.supernet.is_dir():
        shutil.copytree(first.supernet, folder.result(searches[0] - 1), dirs_exist_ok=True)
        folder.adopt(read_json(first.supernet / STAGES_FILE))
    folder.refresh()


def _do(context: Context, models: Models, position: int) -> Outcome | None:
    job = context.plan.jobs[position]
    if isinstance(job.stage, Train):
        return train(context, models, job.stage, position)
    if isinstance(job.stage, Prune) and context.plan.max_loss is not None:
        return choose_size(context, models, job.stage, job)
    if isinstance(job.stage, Prune):
        return stages.prune(context, models, job.stage, job, position == 0)
    if not processes.is_main():
        return None
    if isinstance(job.stage, Student):
        return stages.make_student(context, models, job.stage, job)
    if isinstance(job.stage, Search):
        _keep_supernet(context, models.student)
        return stages.search(context, models, job.stage, job)
    return stages.promote(context, models)


def _save(outcome: Outcome, target: Path) -> None:
    remove(target)  # left by a kill between this save and its record
    with atomic(target) as scratch:
        outcome.student.save(scratch)
        if outcome.objective is not None:
            tensors = {name: value.cpu().contiguous() for name, value in outcome.objective.state.items()}
            save_file(tensors, scratch / OBJECTIVE_FILE, {"options": json.dumps(outcome.objective.options)})


def _load_latest(context: Context) -> Models:
    """A resumed run and an unbroken one, on every rank, start a job from the same bytes."""
    setup, folder, device = context.setup, context.plan.target.folder, context.speech.device
    done, promoted = len(folder.state["jobs"]), folder.state["teacher"]

    def load(job: int) -> SpeechModel:
        loaded = load_model(folder.result(job))
        return replace(setup.start, encoder=loaded.encoder, head=loaded.head).to(device)

    teacher = setup.teacher if promoted is None else load(promoted)
    if not done:  # the student's head trains, so it must be a copy
        head = setup.start.head and setup.start.head.fitted_to(setup.start.encoder.config)
        return Models(teacher, replace(setup.start, head=head).to(device), None)
    file, objective = folder.result(done - 1) / OBJECTIVE_FILE, None
    if file.is_file():
        with safe_open(file, "pt") as opened:
            options = resolve_method(Objective, json.loads(opened.metadata()["options"]))  # fills in newer options
        objective = LearnedObjective(options, load_file(file))
    return Models(teacher, load(done - 1), objective)
