"""One command's runs, a budget each, and the work that they share."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import replace

from .. import processes
from ..data.speech import Speech
from ..evaluation.subjects import OUTPUT
from ..files import remove
from ..log import logger
from ..stages.judges import Judges
from ..stages.stage import Measurements, Models, Resources
from ..stages.timetable import Timetable, Workload
from .candidates import Candidates
from .finish import finish
from .forecast import announce
from .judging import Examiner
from .plan import Run, Setup, identity
from .runner import run_jobs, take_trained_supernet
from .size_search import MAX_CANDIDATES, SizeSearch, reshaping_of


class Command:
    def __init__(self, setup: Setup, speech: Speech) -> None:
        self.setup, self.request, self.speech = setup, setup.request, speech
        self.first = self.request.targets[0].folder
        self.candidates = Candidates(self.first.candidates)
        self.measurements = Measurements() if len(self.request.targets) > 1 else None
        self.judges: Judges | None = None

    def carry_out(self, runs: Sequence[Run]) -> None:
        settings, equivalents = identity(self.setup, self.speech)
        for done, run in enumerate(runs):
            folder = run.target.folder
            with folder.opened({**settings, **run.options}, equivalents):
                if folder.is_finished:
                    logger.info("%s is already finished, with these settings.", folder.output_dir)
                else:
                    self._run(run, done, self._resources(run, self._timetable(run, done)))
                    processes.barrier()
        if processes.is_main():
            remove(self.candidates.folder)

    def _timetable(self, run: Run, done: int) -> Timetable:
        """The time that is left is shared equally, unless one supernet serves all runs."""
        request, minutes = self.request, self.request.max_minutes
        began = time.monotonic() if done else request.began
        if minutes is not None:
            sharing = 1 if any(job.stage.keeps_input for job in run.jobs) else len(request.targets) - done
            minutes = max(minutes - (began - request.began) / 60, 1e-3) / sharing
        work = Workload(
            calibrations=sum(job.stage.calibrates for job in run.jobs),
            trains=any(job.steps for job in run.jobs),
            searches=run.max_loss is not None,
            exports=request.runtime is not None,
            sets_steps=request.max_steps is None and minutes is not None,
        )
        timetable = Timetable(began, minutes, self.setup.teacher.encoder, work, self.speech)
        shared = self.first.state.get("measured_seconds", timetable.measured_seconds)  # the runs share their judges
        timetable.measured_seconds = run.target.folder.settle_measured_seconds(shared)
        return timetable

    def _resources(self, run: Run, timetable: Timetable) -> Resources:
        if self.judges is None:
            states = self.request.constraints.layers or (
                (OUTPUT,) if self.request.runtime else ()
            )  # all that a file gives
            self.judges = Judges(self.setup.teacher, self.speech, timetable, states)
        arguments = self.setup.settings.for_job
        return Resources(self.speech, timetable, self.judges, run.target.folder.path, arguments, self.measurements)

    def _run(self, run: Run, done: int, resources: Resources) -> None:
        setup, request, folder, jobs = self.setup, self.request, run.target.folder, list(run.jobs)
        export = request.runtime, request.int8, request.constraints.layers
        examiner, sizes = Examiner(setup.original, resources.judges, setup.timing, resources.audio, *export), None
        if run.max_loss is not None:
            reshape, most = reshaping_of(setup.recipe), MAX_CANDIDATES * (1 + done)
            sizes = SizeSearch(reshape, run.max_loss, examiner, self.candidates, most, folder.note_seconds)
            jobs[0] = replace(jobs[0], stage=sizes)
        self.speech.corpus.on_skip = folder.note_skipped
        announce(setup, run, resources.timetable)
        take_trained_supernet(jobs, folder, self.first)
        student = run_jobs(jobs, Models(setup.teacher, setup.teacher, setup.start, None), folder, resources)
        if student is not None:
            finish(setup, run, student, resources, examiner, sizes)
