"""A budget in quality: build and judge a few sizes, train a near miss, and hand over the fastest that is proved."""

from __future__ import annotations

import math
import time
from dataclasses import replace
from functools import cached_property
from pathlib import Path

from .. import processes
from ..checkpoints.speech_model import SpeechModel
from ..data.speech import Speech
from ..evaluation.bootstrap import items_needed
from ..evaluation.profile import config_figures
from ..evaluation.quality import Decisions
from ..files import remove
from ..log import OutOfTime, given_up_at, logger
from ..options import require
from ..pruning.budget.budget import Budget
from ..pruning.groups import widths
from ..report.schema import Candidate
from ..report.wording import MERGES, minutes, points
from . import evaluator
from .candidates import Tried, fastest_within, one_a_size, rated, stored_in
from .config import GOOD
from .context import Context
from .evaluator import Result
from .size_search import SizeSearch
from .speech import TEST_SHARE
from .stages.one_shot import KEPT_SECONDS, OneShot
from .stages.prune import Prune
from .stages.stage import Outcome
from .targets import Target
from .to_size import finish_job, holds_states, run_jobs

MAX_CANDIDATES = 6  # sizes, for each value of --max_loss
MERGED_FRAMES = (2, 4, 8)  # into one, at most: what a recogniser's export tries in turn
SHARE_BEFORE_TRAINING = 0.55  # of a time limit
TRIALS_UNTIL = 0.3  # of it: later, trial builds of other shapes would take the place of a size
TRAINING_GAIN = 1.3  # training is trusted to divide the loss by this; the judge then says whether it did
LOSS_IN_BOUND = 0.6  # on half an hour of speech, about so much of a bound is the loss, and the rest its margin
CLOSE_ENOUGH = {False: 0.8, True: 0.7}  # of a budget. The loss that `good` goes by is too noisy to aim closer


def shrink(context: Context, target: Target) -> Result | None:
    """None on all processes but the first."""
    sizes = Sizes(context, target)
    if not target.folder.state["jobs"]:
        began = time.monotonic()
        sizes.try_in_turn()
        tried = sizes.tried()
        best = fastest_within(tried, sizes.gain) or min(tried, key=lambda each: each.spent, default=None)
        outcome = Outcome(sizes.student(best), None, {"shape": best.shape} if best else {})
        finish_job(context, target.jobs[0], outcome if processes.is_main() else None, began)
    if sizes.should_train():
        student = run_jobs(context, target.jobs)
        if student is not None and any(own.get("kept_step", own.get("steps")) for own in target.folder.state["jobs"]):
            sizes.add_trained(student)
    return sizes.hand_over() if processes.is_main() else None


class Sizes:
    """The students that are tried for one value of --max_loss. A command's values share the untrained ones.

    Attributes:
        most_loss, most_bound: What a student's loss, and the upper end of its interval, may be.
        times_good: The first size's aim. It should pass, since a miss widens the intervals of all that follow.
    """

    def __init__(self, context: Context, target: Target) -> None:
        self.context, self.target, self.clock = context, target, context.clock
        self.gain = TRAINING_GAIN if self.clock.trains else 1.0
        self.decisions: dict[object, Decisions] = {}  # by folder, of those that this process has judged
        good, fair, lacking = processes.largest(*(self._scale() if processes.is_main() else (0, 0, 0)))
        self.most_loss, self.most_bound, self.times_good = good, fair, 1.0
        if target.value != GOOD:
            self.most_loss = self.most_bound = float(target.value)
            self.times_good = LOSS_IN_BOUND * self.most_bound / good
        require(target.value != GOOD or not lacking, _too_little_audio(context.speech, int(lacking)))
        if processes.is_main():
            for earlier in stored_in(context.first_folder.candidates):
                if not earlier.bounds:
                    self._judge(earlier, self.student(earlier))
            self._keep_best()
        processes.barrier()

    def _scale(self) -> tuple[float, float, int]:
        """The limits of a good and a fair loss, and the minutes that any proof needs if the audio is less."""
        judge = evaluator.judge_of(self.context, self.context.start)
        scale, held = judge.scale, judge.seconds / 60
        if self.target.value == GOOD:
            logger.info("Good means: %s, at most %s lost.", scale.name, points(scale.good))
        elif judge.items < (needed := items_needed(float(self.target.value))):
            wanted, there = math.ceil(held * needed / max(judge.items, 1)), self.context.speech.test.seconds / 60
            steps = []
            if there < wanted:
                steps.append("give them with --eval_data")
            if there > 1.2 * held:
                steps.append("allow more --max_minutes")
            logger.warning(
                f"Warning: {held:.2g} minutes of held-out audio are too little to certify a loss of "
                f"{points(float(self.target.value))} closely, so the student will be larger than it need be. "
                f"About {wanted} minutes would do: {', and '.join(steps) or 'give a little more'}."
            )
        return scale.good, scale.fair, math.ceil(held * judge.shortfall()) if judge.shortfall() > 1 else 0

    def tried(self) -> list[Tried]:
        stored = [*stored_in(self.context.first_folder.candidates), *stored_in(self.target.folder.trained)]
        return rated(stored, self.most_loss, self.most_bound)

    def best(self) -> Tried | None:
        return fastest_within(each for each in self.tried() if each.speedup > 1)

    def student(self, tried: Tried | None) -> SpeechModel:
        return self.context.start if tried is None else self.context.start.reloaded(tried.folder)

    @cached_property
    def one_shot(self) -> OneShot:
        stage = self.target.jobs[0].stage
        assert isinstance(stage, Prune) and stage.one_shot is not None
        return stage.one_shot

    def try_in_turn(self) -> None:
        """Until no other size would gain much, or the time is up. All processes share the building."""
        context, config, duration = self.context, self.context.start.encoder.config, 0.0
        most = MAX_CANDIDATES * (1 + self.target.position)
        try:
            with processes.sharing():
                with given_up_at(self._deadline()):
                    logger.info("Timing the teacher's parts.")
                    whole = Budget("latency", context.meter.fit_table(config)(widths(config)), 1.0, context.meter)
                    whole = replace(whole, is_exact=False)
                    shapes = self.one_shot.measure(context.start, self.target.jobs[0], context)
                search = SizeSearch(shapes, whole, self.gain, CLOSE_ENOUGH[self.target.value == GOOD])
                while True:
                    self.merge_further()
                    if len(tried := one_a_size(self.tried())) >= most:
                        break
                    end = SHARE_BEFORE_TRAINING * self.clock.limit if search.is_worth_training(tried) else self._end()
                    if processes.largest(self.clock.used() + duration - end)[0] > 0:
                        break
                    with given_up_at(self._deadline()):
                        limit = search.next_limit(tried) if tried else search.first_limit(self.times_good)
                        if limit is None:
                            break
                        duration = self.try_size(search, limit, tried)
        except OutOfTime:
            logger.info("The time for trying sizes is up.")

    def _end(self) -> float:
        """In seconds of the run. Until a student is proved, the teacher's own export may be yet to come."""
        return self.clock.limit - self.clock.closing_seconds(is_judged=self.best() is not None)

    def _deadline(self) -> float:
        """Several processes would not give up at the same point."""
        return self.clock.began + self._end() if processes.sharers() == 1 else math.inf

    def try_size(self, search: SizeSearch, limit: float, tried: list[Tried]) -> float:
        """Returns the seconds that the next size should take too."""
        is_early = processes.largest(self.clock.used())[0] <= TRIALS_UNTIL * self.clock.limit
        budget, shape, record = search.shape_at(limit, tried, may_compare=is_early)
        began, seconds = self.clock.used(), min(KEPT_SECONDS, self.clock.refit_seconds())
        outcome = self.one_shot.build(search.shapes, shape, budget, seconds, self.context.start, self.context)
        with processes.sharing(False):
            if outcome is not None:
                frames = self._merged_frames(outcome.student, like=self.best())
                self._add(Tried(self._next_folder(), budget.limit, record, merged_frames=frames), outcome.student)
        processes.barrier()
        return self.clock.used() - began

    def _next_folder(self) -> Path:
        folder = self.context.first_folder.candidates
        return folder / str(len(stored_in(folder)))

    def _merged_frames(self, student: SpeechModel, like: Tried | None) -> int | None:
        """A new student begins where another has got to."""
        if not evaluator.may_merge(self.context, student):
            return None
        return (like and like.merged_frames) or 1

    def merge_further(self) -> None:
        """In the best student's export. That takes no build, and costs fewer words than further thinning."""
        with given_up_at(self._deadline()), processes.sharing(False):
            while processes.is_main() and (best := self.best()) and (frames := self._more_frames(best)):
                logger.info("Merging up to %d frames in its export.", frames)
                merged = Tried(self._next_folder(), best.limit, best.shape, merged_frames=frames)
                self._add(merged, self.student(best), milder=best)
        processes.barrier()

    def _more_frames(self, best: Tried) -> int | None:
        """The next step for this size, unless one has failed."""
        exports = [each for each in self.tried() if each.limit == best.limit]
        if best.merged_frames is None or any(each.spent > 1 or each.trained for each in exports):
            return None
        reached = max(each.merged_frames or 1 for each in exports)
        return next((frames for frames in MERGED_FRAMES if frames > reached), None)

    def should_train(self) -> bool:
        """Unless steps were asked for, only a size that came close to the budget, and missed it."""
        tried = self.tried()
        if not tried or not self.clock.trains or any(each.trained for each in tried):
            return False
        is_asked = self.context.config.max_steps is not None or len(self.target.folder.state["jobs"]) > 1
        return is_asked or fastest_within(tried, self.gain) != fastest_within(tried)

    def add_trained(self, student: SpeechModel) -> None:
        shape, tried = self.target.folder.state["jobs"][0]["shape"], self.tried()
        alike = [each for each in tried if each.shape == shape] or tried
        before = fastest_within(alike, self.gain) or alike[0]
        trained = Tried(self.target.folder.trained / "0", before.limit, shape, before.speedup, trained=True)
        self._add(replace(trained, merged_frames=self._merged_frames(student, like=before)), student)

    def _add(self, tried: Tried, student: SpeechModel, milder: Tried | None = None) -> None:
        """With `milder`, it is that student, and only its export merges more frames."""
        remove(tried.folder)
        student.save(tried.folder)
        if milder is not None:
            gain = evaluator.copy_export(self.context, milder.folder / "export", self._result(tried, student))
            tried = replace(tried, speedup=gain * milder.speedup)
        self._judge(tried, student)
        self.context.folder.update(seconds=self.clock.used())
        own = self.tried()[-1]
        outcome = "within the budget" if own.spent <= 1 else "too much"
        logger.info(
            "At %.2fx the speed, it loses %.2f points, and at most %.2f: %s.", own.speedup, own.loss, own.bound, outcome
        )
        if own == self.best():
            self._keep_best()

    def _result(self, tried: Tried, student: SpeechModel) -> Result:
        same_space = holds_states(self.context, self.target.jobs[: None if tried.trained else 1], student)
        return Result(
            student, same_space, tried.folder / "export", merged_frames=tried.merged_frames, misses=tried.misses
        )

    def _judge(self, tried: Tried, student: SpeechModel) -> None:
        result = self._result(tried, student)
        self.decisions[tried.folder] = decisions = evaluator.judge(self.context, result)
        spread = evaluator.judge_of(self.context, student).bootstrap(decisions)
        bounds = tuple(min(spread.interval(misses)[1], 100.0) for misses in range(2 * MAX_CANDIDATES))
        speedup = tried.speedup or evaluator.speed_of(self.context, result)[1]
        macs = config_figures(student.encoder.config)["macs"]
        replace(tried, speedup=speedup, macs=macs, loss=spread.estimate, bounds=bounds).record()

    def _keep_best(self) -> None:
        if (best := self.best()) is not None:
            self.target.folder.keep(self.student(best), best.folder / "export")
            logger.info("That is the best so far. It is safe in %s, and loads.", self.target.folder.output_dir)

    def hand_over(self) -> Result:
        """The fastest proved student; else the model that the run began with."""
        tried, best = self.tried(), self.best()
        rows = [_row(each, each == best) for each in tried]
        if best is not None:
            result = self._result(best, self.student(best))
            result.decisions, result.candidates, result.shape = self.decisions.get(best.folder), rows, best.shape
            if (best.merged_frames or 1) > 1:
                result.notes.append(MERGES.format(best.merged_frames))
            if tried[-1].trained and not best.trained:
                result.notes.append("The trained student was not proved any better, so this one is untrained.")
            return result
        wanted = "to be good" if self.target.value == GOOD else f"to lose at most {points(self.most_loss)}"
        start = self.context.start
        result = Result(
            start, holds_states(self.context, (), start), self.target.folder.path / "export", candidates=rows
        )
        result.notes.append(f"No smaller model was proved {wanted}, so this one is not pruned.")
        self.target.folder.keep(result.student)
        spread = evaluator.judge_of(self.context, result.student).bootstrap(evaluator.judge(self.context, result))
        is_within = spread.estimate <= self.most_loss and spread.interval()[1] <= self.most_bound
        if evaluator.is_int8(self.context, result) and not is_within:
            evaluator.fall_back_to_float(self.context, result)
        return result


def _too_little_audio(speech: Speech, lacking: int) -> str:
    corpus, test = speech.corpus, speech.test
    share = min(TEST_SHARE, test.seconds / corpus.seconds) if test.corpus is corpus else TEST_SHARE
    return (
        f"No student can be proved good on {test.seconds / 60:.1f} minutes of held-out audio. That takes about "
        f"{minutes(lacking)}, in at least four recordings: give them with --eval_data, or "
        f"{minutes(math.ceil(lacking / share))} with --data. A budget in size, such as --speedup 2 or "
        "--sparsity 0.3, works without."
    )


def _row(tried: Tried, chosen: bool) -> Candidate:
    bound = math.ceil(100 * tried.bound) / 100  # so that one just over the budget does not seem within it
    speedup, loss = round(tried.speedup, 2), round(tried.loss, 2)
    return {
        "speedup": speedup,
        "macs": tried.macs,
        "loss": loss,
        "bound": bound,
        "trained": tried.trained,
        "merged_frames": tried.merged_frames or 1,
        "chosen": chosen,
    }
