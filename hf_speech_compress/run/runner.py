"""Takes one budget through its jobs. Each job's model goes to disk, and the next job starts from there."""

from __future__ import annotations

import json
import math
import time
from dataclasses import replace
from typing import Any

from safetensors import safe_open
from safetensors.torch import load_file, save_file
from transformers import set_seed

from ..checkpoints.families import count_parameters
from ..checkpoints.speech_model import SpeechModel, load_model
from ..files import atomic, remove
from ..recipes.schema import Promote, Prune, Student, Train
from ..training import ranks
from ..training.clock import ENDLESS
from ..training.progress import logger
from . import stages
from .jobs import Job
from .run_folder import RunFolder
from .stages import Bench

OBJECTIVE_FILE = "objective.safetensors"


def run_jobs(bench: Bench, jobs: list[Job], folder: RunFolder, by_clock_alone: bool) -> None:
    """Do the jobs that `folder` has not recorded yet. On the first rank, `bench.student` is then the result."""
    bench.time.add_earlier(folder.state["seconds"])
    bench.calibration_limit = bench.time.calibration_seconds(sum(isinstance(job.stage, Prune) for job in jobs))
    if folder.state["jobs"]:
        logger.info("Resuming after stage %d of %d.", len(folder.state["jobs"]), len(jobs))
    for position in range(len(folder.state["jobs"]), len(jobs)):
        _load_latest(bench, folder)
        job, began = jobs[position], time.monotonic()
        logger.info("Stage %d of %d: %s", position + 1, len(jobs), job.title)
        set_seed((bench.settings.base.seed * 1000 + position) % 2**32)
        facts = _do(bench, jobs, position, folder, by_clock_alone)
        ranks.barrier()  # recording deletes the files that this job started from, which a slow rank may be reading
        if ranks.is_main():
            _save(bench, folder, position)
            size, seconds = count_parameters(bench.student.encoder), round(time.monotonic() - began, 1)
            facts = {"stage": job.title, "parameters": size, "seconds": seconds, **facts}
            folder.record(facts, bench.time.used(), isinstance(job.stage, Promote))
        folder.refresh()
    if ranks.is_main():  # it goes on to publish, and deletes these files
        _load_latest(bench, folder)


def _do(bench: Bench, jobs: list[Job], position: int, folder: RunFolder, by_clock_alone: bool) -> dict[str, Any]:
    job, stage = jobs[position], jobs[position].stage
    if isinstance(stage, Train):
        share = job.steps / max(1, sum(later.steps for later in jobs[position:]))
        job = replace(job, steps=ENDLESS) if by_clock_alone and job.steps else job
        share = share if math.isfinite(bench.time.limit) else 1.0
        return stages.train(bench, stage, job, folder.training(position), share, position == len(jobs) - 1)
    if not ranks.is_main():
        return {}
    if isinstance(stage, Student):
        return stages.make_student(bench, stage, job.budget)
    return stages.prune(bench, stage, job, position == 0) if isinstance(stage, Prune) else stages.promote(bench)


def _save(bench: Bench, folder: RunFolder, position: int) -> None:
    remove(folder.result(position))  # left by a kill between this save and its record
    with atomic(folder.result(position)) as scratch:
        bench.student.save(scratch)
        if bench.objective is not None:
            options, state = bench.objective
            tensors = {name: value.contiguous() for name, value in state.items()}
            save_file(tensors, scratch / OBJECTIVE_FILE, {"options": json.dumps(options)})


def _load_latest(bench: Bench, folder: RunFolder) -> None:
    """A resumed run and an unbroken one, on every rank, start a job from the same bytes."""
    original, device, done = bench.original, bench.settings.base.device, len(folder.state["jobs"])

    def load(job: int) -> SpeechModel:
        loaded = load_model(folder.result(job))
        return replace(original, encoder=loaded.encoder, head=loaded.head).to(device)

    bench.teacher = original if folder.state["teacher"] is None else load(folder.state["teacher"])
    # The student's head trains, so it must not be the teacher's own.
    head = original.head and original.head.fitted_to(original.encoder.config)
    bench.student, bench.objective = load(done - 1) if done else replace(original, head=head).to(device), None
    if done and (file := folder.result(done - 1) / OBJECTIVE_FILE).is_file():
        with safe_open(file, "pt") as opened:
            bench.objective = (json.loads(opened.metadata()["options"]), load_file(file))
