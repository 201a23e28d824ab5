"""A budget in quality: build and evaluate a few sizes, train a near miss, and hand over the fastest within it."""

from __future__ import annotations

import math
import time
from dataclasses import replace
from functools import cached_property
from pathlib import Path

from .. import processes
from ..checkpoints.families import count_parameters
from ..checkpoints.speech_model import SpeechModel
from ..devices import release_host_memory
from ..errors import NothingCompressed
from ..evaluation.bootstrap import items_needed
from ..evaluation.profile import config_figures
from ..files import remove
from ..log import logger
from ..pruning.budget.budget import Budget
from ..pruning.groups import widths
from ..pruning.methods.one_shot.search import OutOfReach, ShapeSearch
from ..report.schema import CandidateRecord, StageRecord
from ..report.wording import minutes, points
from . import measuring
from .candidates import Candidate, stored_in
from .config import GOOD
from .context import Context
from .measuring import ExportFailed
from .size_search import MAX_SIZES, Rating, SizeSearch, Step
from .speech import TEST_SHARE
from .stages.one_shot import HEAD_REFITTED, OneShot, needs_new_head
from .stages.stage import Outcome
from .targets import Target
from .to_size import Result, holds_states, record_job, run_jobs

SHARE_BEFORE_TRAINING = 0.55  # of a time limit
TRAINING_GAIN = 1.3  # training is trusted to divide the loss by this; the evaluation then says whether it did
# The smallest first size, and the largest size, as shares of the whole model's cost.
SMALLEST_FIRST = 0.35
LARGEST = 0.97
# The predicted error at which the search begins for a loss of one point: at a task head, and in hidden states. Set on
# wav2vec 2.0 Base. For another model, a wrong guess costs a step of the search and nothing else.
FIRST_ERROR_AT_HEAD = 1.6e-3
FIRST_ERROR = 1.3e-2
LOSS_IN_BOUND = 0.6  # on half an hour of speech, about so much of a bound is the loss, and the rest its margin
# Without a budget of the user's own, another size must be worth the third that it adds to the run's time.
CLOSE_ENOUGH_TO_GOOD = 0.25
LEAST_GAIN_IF_GOOD = 1.1


def shrink(context: Context, target: Target, trains: bool) -> Result | None:
    """Search on the first process, train on all, and give the first one the result.

    Raises:
        NothingCompressed: On every process.
    """
    run = processes.on_main(_Run, context, target, trains)
    if not target.folder.state["jobs"]:
        began = time.monotonic()
        outcome = processes.on_main(_Run.try_sizes, run)
        record_job(context, target.jobs[0], outcome, began)
    if processes.largest(run is not None and run.should_train())[0]:
        student = run_jobs(context, target.jobs)
        processes.on_main(_Run.add_trained, run, student)
    return processes.on_main(_Run.result, run)


class _Run:
    """The students that are tried for one value of --max_loss. A command's values share the untrained ones."""

    def __init__(self, context: Context, target: Target, trains: bool) -> None:
        self.context = context
        self.target = target
        self.trains = trains
        self.search = _search_for(context, target, trains)
        self.step_seconds = 0.0  # of the last step, which the next should take too
        self.is_out_of_time = False
        self.candidates = [*stored_in(context.first_folder.candidates), *stored_in(target.folder.trained)]
        for candidate in self.candidates:
            if not candidate.is_measured:
                logger.info("Evaluating a stored student again, since this release measures loss in another way.")
                self._measure(candidate, self._student(candidate))
        self._keep_best()

    def _student(self, candidate: Candidate) -> SpeechModel:
        return self.context.start.reloaded(candidate.weights)

    @property
    def one_shot(self) -> OneShot:
        one_shot = self.target.jobs[0].stage.one_shot
        assert one_shot is not None
        return one_shot

    @cached_property
    def whole(self) -> Budget:
        """The budget that the unpruned model just meets. Its table of latencies is trusted, and no shape is timed."""
        logger.info("Timing the teacher's parts.")
        config = self.context.start.encoder.config
        cost = self.context.meter.fit_table(config)(widths(config))
        return Budget("latency", cost, cost, self.context.meter, is_exact=False)

    @cached_property
    def measured(self) -> ShapeSearch:
        began = time.monotonic()
        measured = self.one_shot.measure(self.context.start, self.context, is_start=True)
        self.step_seconds = time.monotonic() - began  # a build reads the same audio, and takes about as long
        return measured

    def try_sizes(self) -> Outcome:
        """Run the search. Returns the student that training would start from."""
        largest = LARGEST * self.whole.limit
        first = self.candidates[0].limit if self.candidates else min(self._first_limit(), largest)
        self.search.run(self.candidates, first, largest, self._attempt, self._has_time)
        rating = self.search.fastest(self.candidates, self.search.training_gain)
        built = [rating for rating in self.search.rate(self.candidates) if rating.candidate.folder]
        rating = rating or min(built, key=lambda rating: rating.spent, default=None)
        if rating is None or (self.is_out_of_time and rating.spent > self.search.training_gain):
            self.result()  # this fails, unless the model that the run began with will do; more time may then follow
        if rating is None:
            return Outcome(self.context.start, None, {})
        shape = rating.candidate.shape
        student = self._student(rating.candidate)
        record: StageRecord = {"notes": [HEAD_REFITTED] * needs_new_head(student, self.context.start)}
        return Outcome(student, None, {**record, "shape": shape} if shape else record)

    def _first_limit(self) -> float:
        """The size whose predicted error suits the budget. It should pass, since a miss widens later intervals."""
        evaluator = measuring.evaluator_of(self.context, self.context.start)
        times_good = (
            1.0 if self.target.value == GOOD else LOSS_IN_BOUND * self.search.most_bound / evaluator.limits.good
        )
        error = FIRST_ERROR if self.measured.error.head is None else FIRST_ERROR_AT_HEAD
        smallest = replace(self.whole, limit=SMALLEST_FIRST * self.whole.limit)
        return self.measured.limit_for(times_good * error, smallest)

    def _has_time(self) -> bool:
        clock = self.context.clock
        left = clock.left() - self.context.closing_seconds(is_evaluated=True)
        if self.search.near_miss(self.candidates):
            left = min(left, SHARE_BEFORE_TRAINING * clock.limit - clock.used())
        first_export = 0.0 if self.candidates else self.context.export_seconds()
        self.is_out_of_time = left < self.step_seconds + first_export
        if self.is_out_of_time:
            logger.info("The time that is left is too short for another size.")
        return not self.is_out_of_time

    def _attempt(self, step: Step) -> Candidate:
        same_size = next((each for each in self.candidates if each.limit == step.limit), None)
        if same_size is not None:
            return self._with_more_merging(same_size, step)
        measured = self.measured
        began = time.monotonic()
        try:
            plan = measured.plan(replace(self.whole, limit=step.limit))
        except OutOfReach:
            return Candidate(None, step.limit)
        macs = config_figures(plan.config)["macs"]
        # A light front end alone may save more than a size asks for, and then several sizes have one student.
        if twin := next((each for each in self.candidates if each.macs == macs), None):
            return replace(twin, folder=None, limit=step.limit)
        release_host_memory()
        student = self.one_shot.prune(measured, plan, self.context.start, self.context)
        candidate = Candidate(self._next_folder(), step.limit, plan.record, macs)
        if measuring.may_merge(self.context, student):
            candidate.merged_frames = step.merged_frames or 1
        self._add(candidate, student)
        self.step_seconds = time.monotonic() - began
        return candidate

    def _with_more_merging(self, source: Candidate, step: Step) -> Candidate:
        logger.info("Merging up to %d frames in its export.", step.merged_frames)
        candidate = Candidate(self._next_folder(), source.limit, source.shape, source.macs, False, step.merged_frames)
        self._add(candidate, self._student(source), source.export)
        return candidate

    def _next_folder(self) -> Path:
        count = sum(each.folder is not None and not each.trained for each in self.candidates)
        return self.context.first_folder.candidates / str(count)

    def _add(self, candidate: Candidate, student: SpeechModel, export: Path | None = None) -> None:
        """Save and measure a new candidate. With an `export`, its own is that graph with other merging."""
        remove(candidate.weights)
        student.save(candidate.weights)
        if export is not None:
            measuring.copy_export(export, candidate)
        self._measure(candidate, student)
        self.target.folder.update(seconds=self.context.clock.used())
        candidates = [*self.candidates, candidate]
        logger.info("%s", self._result_line(self.search.rate(candidates)[-1]))
        if (best := self.search.fastest(candidates)) and best.candidate is candidate:
            self._keep(candidate, student)

    def _measure(self, candidate: Candidate, student: SpeechModel) -> None:
        try:
            measuring.measure(self.context, candidate, student, self._holds_states(candidate, student))
        except ExportFailed:
            if self.search.fastest(self.candidates) is None:
                self.target.folder.keep(student)
            raise
        candidate.store()
        release_host_memory()  # of a runtime's session, which would else add up over the candidates

    def _holds_states(self, candidate: Candidate, student: SpeechModel) -> bool:
        return holds_states(self.context, self.target.jobs[: None if candidate.trained else 1], student)

    def _result_line(self, rating: Rating) -> str:
        candidate = rating.candidate
        line = f"At {candidate.speedup:.2f}x the speed, the loss is {candidate.loss:.2f} points"
        if rating.spent <= 1:
            return f"{line}: within the budget."
        if candidate.loss > self.search.most_loss:
            return f"{line}: over the budget of {self.search.most_loss:g}."
        return (
            f"{line}, but its 95% interval reaches {rating.bound:.2f}, and may reach only {self.search.most_bound:g}."
        )

    def _keep_best(self) -> None:
        if best := self.search.fastest(self.candidates):
            self._keep(best.candidate, self._student(best.candidate))

    def _keep(self, candidate: Candidate, student: SpeechModel) -> None:
        self.target.folder.keep(student, candidate.export)
        logger.info("That is the best so far. It is safe in %s, and loads.", self.target.folder.output_dir)

    def should_train(self) -> bool:
        """Whether a size came close to the budget and missed it, or the user asked for steps."""
        built = [each for each in self.candidates if each.folder]
        if not built or not self.trains or any(each.trained for each in built):
            return False
        is_asked = self.context.config.max_steps is not None or len(self.target.folder.state["jobs"]) > 1
        return is_asked or self.search.near_miss(self.candidates) is not None

    def add_trained(self, student: SpeechModel) -> None:
        """Let the trained student compete, unless training kept the weights that it began with."""
        jobs = self.target.folder.state["jobs"]
        if not any(job.get("kept_step", job.get("steps")) for job in jobs):
            return
        macs = config_figures(student.encoder.config)["macs"]
        alike = [each for each in self.candidates if each.macs == macs and each.folder]
        before = max(alike, key=lambda each: each.speedup, default=Candidate(None))
        trained = Candidate(self.target.folder.trained / "0", before.limit, before.shape, macs, True)
        trained.merged_frames = before.merged_frames
        self._add(trained, student)
        self.candidates.append(trained)

    def result(self) -> Result:
        """The fastest student within the budget; else the model that the run began with, if that gains anything."""
        best = self.search.fastest(self.candidates)
        rows = [_row(rating, best) for rating in self.search.rate(self.candidates) if rating.candidate.folder]
        if best is None:
            return replace(self._unpruned, rows=rows)
        candidate = best.candidate
        if self.candidates[-1].trained and not candidate.trained:
            candidate.notes.append("The trained student was no better, so this one is untrained.")
        student = self._student(candidate)
        return Result(candidate, student, self._holds_states(candidate, student), best.misses, rows)

    @cached_property
    def _unpruned(self) -> Result:
        """An int8 file of the whole teacher is a result, and so is a teacher that --layers has cut short."""
        context = self.context
        config = self.context.config
        start = context.start
        is_cut = config.student is None and count_parameters(start.encoder) < count_parameters(context.original.encoder)
        has_time = context.clock.left() > context.closing_seconds(is_evaluated=False)
        if is_cut or (config.int8 and has_time):
            candidate = Candidate(self.target.folder.path / "unpruned")
            same_space = holds_states(context, (), start)
            remove(candidate.weights)
            measuring.measure(context, candidate, start, same_space)
            if self.search.rate([candidate])[0].spent <= 1 and (is_cut or measuring.is_int8(context, candidate)):
                candidate.notes.append("No pruned student was within the budget, so this model is not pruned.")
                return Result(candidate, start, same_space)
        raise NothingCompressed(self._why_nothing())

    def _why_nothing(self) -> str:
        built = [rating for rating in self.search.rate(self.candidates) if rating.candidate.folder]
        more_time = ""
        if self.is_out_of_time:
            enough = math.ceil(2.5 * self.context.clock.limit / 60)
            more_time = f"Run the command again with --max_minutes {enough} or more."
        if not built and self.is_out_of_time:
            return f"--max_minutes {self.context.config.max_minutes:g} left no time to build a student. {more_time}"
        if not built:
            return "No size could be built. A budget in size, such as --sparsity 0.3, says which one can be reached."
        closest = min(built, key=lambda rating: rating.spent)
        if closest.spent <= 1:
            return "No student within the budget was faster than the teacher. Try one in size, such as --sparsity 0.3."
        reason = f"No student was within the budget. {self._result_line(closest)}"
        if self.is_out_of_time:
            return f"{reason} There was no time for another size. {more_time}"
        looser = math.ceil(closest.bound * 10) / 10
        return (
            f"{reason} In another --output_dir, allow that student with --max_loss {looser:g}, "
            "or narrow the interval with more held-out speakers in --eval_data."
        )


def _search_for(context: Context, target: Target, trains: bool) -> SizeSearch:
    """The search for this target's budget. Where no student could be shown to meet it, nothing is built."""
    evaluator = measuring.evaluator_of(context, context.start)
    gain = TRAINING_GAIN if trains else 1.0
    most_sizes = MAX_SIZES * (1 + target.position)
    held_out = evaluator.seconds / 60
    if target.value != GOOD:
        loss = float(target.value)
        least = max(criterion.least_provable() for criterion in evaluator.deciding)
        if loss <= least:
            raise NothingCompressed(
                f"Without labels, a loss on this audio is only known to within {points(round(least, 1))}, so no "
                f"student can be shown to meet --max_loss {loss:g}. Allow more, or give labels in --eval_data."
            )
        if evaluator.items < items_needed(loss):
            _warn_of_little_audio(context, loss, held_out, held_out * items_needed(loss) / max(evaluator.items, 1))
        return SizeSearch(loss, loss, training_gain=gain, most_sizes=most_sizes)
    if evaluator.shortfall() > 1:
        raise NothingCompressed(_too_little_audio(context, held_out, math.ceil(held_out * evaluator.shortfall())))
    if evaluator.doubt is not None:
        raise NothingCompressed(
            f"No student can be shown to be good: {evaluator.doubt}. "
            "Give labelled audio with --eval_data, or a budget in size, such as --speedup 2."
        )
    good, fair = evaluator.limits
    logger.info("%s", f"A good student loses at most {points(good)} ({evaluator.description}).")
    return SizeSearch(good, fair, CLOSE_ENOUGH_TO_GOOD, gain, most_sizes, LEAST_GAIN_IF_GOOD)


def _warn_of_little_audio(context: Context, loss: float, used: float, wanted: float) -> None:
    """Warn that `used` minutes of held-out audio are too few for this loss, and `wanted` would do."""
    available = context.speech.test.seconds / 60
    steps = []
    if available < wanted:
        steps.append("give them with --eval_data")
    if available > 1.2 * used:
        steps.append("allow more --max_minutes")
    logger.warning(
        f"Warning: {used:.2g} minutes of held-out audio are too little to certify a loss of {points(loss)} closely, so "
        f"the student will be larger than it need be. About {minutes(math.ceil(wanted))} would do: "
        f"{', and '.join(steps) or 'give a little more'}."
    )


def _too_little_audio(context: Context, used: float, wanted: int) -> str:
    """The message for a run with `used` minutes of held-out audio, where it needs `wanted`."""
    corpus = context.speech.corpus
    test = context.speech.test
    if context.clock.is_limited and test.seconds / 60 > max(wanted, 1.2 * used):
        return (
            f"--max_minutes {context.config.max_minutes:g} leaves time to evaluate on {used:.1f} minutes of audio, and "
            f"a good student takes about {minutes(wanted)} to show. Allow more --max_minutes."
        )
    share = min(TEST_SHARE, test.seconds / corpus.seconds) if test.corpus is corpus else TEST_SHARE
    return (
        f"No student can be shown to be good on {test.seconds / 60:.1f} minutes of held-out audio. That takes about "
        f"{minutes(wanted)}, in at least four recordings: give them with --eval_data, or "
        f"{minutes(math.ceil(wanted / share))} with --data. A budget in size, such as --speedup 2 or "
        "--sparsity 0.3, works without."
    )


def _row(rating: Rating, best: Rating | None) -> CandidateRecord:
    candidate = rating.candidate
    return {
        "speedup": round(candidate.speedup, 2),
        "macs": candidate.macs,
        "loss": round(candidate.loss, 2),
        "bound": math.ceil(100 * rating.bound) / 100,  # so that one just over the budget does not seem within it
        "trained": candidate.trained,
        "merged_frames": candidate.merged_frames or 1,
        "chosen": best is not None and candidate is best.candidate,
    }
