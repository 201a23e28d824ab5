"""One-shot pruning, as the `prune` stage, warm-started gates and a budget in quality all call it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

from ...checkpoints.speech_model import SpeechModel
from ...checkpoints.task_head import TaskHead
from ...distillation.objective import Audio
from ...pruning.methods.one_shot.pruner import OneShotPruner
from ...pruning.methods.one_shot.search import Plan, ShapeSearch
from ...pruning.pruner import Calibration
from ...pruning.refit.head import refitted_head
from ...pruning.reshape.shape import SearchSpace
from ..context import Context

HEAD_REFIT_SECONDS = 300.0
HEAD_REFITTED = "The task head was refitted, by regression, to the student's width and depth."
# Of a time limit, for the passes that measure the teacher. Ranking, a front end and a refit take about thrice that.
MEASURING_SHARE = 0.12


@dataclass
class OneShot:
    pruner: OneShotPruner
    space: SearchSpace

    def cache_bytes(self, context: Context) -> float:
        """The disk that its cached activations take."""
        return self.pruner.cache_bytes(context.teacher.encoder, context.speech.corpus.seconds)

    def measure(self, model: SpeechModel, context: Context, is_start: bool, rounds: int = 1) -> ShapeSearch:
        """Measure the model, on as much audio as a time limit allows for each of so many `rounds`.

        Args:
            is_start: It is the model that the run began with, whose measurements serve all the command's budgets.
        """
        if is_start and context.measured is not None:
            return context.measured
        audio = partial(context.speech.sample, augment=self.pruner.augment_for(model.head))
        in_time = partial(context.clock.within, share=MEASURING_SHARE / rounds)
        space = self.space
        if space.stock and isinstance(model.head, TaskHead) and model.head.has_adapter:
            # The stock class has no read-outs, and a down-sampling adapter cannot be refitted to another width.
            space = replace(space, axes=tuple(axis for axis in space.axes if axis != "width"))
        measured = self.pruner.prepare(model.encoder, model.head, Calibration(audio, None, in_time), space)
        if is_start and context.has_several_budgets:
            context.measured = measured
        return measured

    def prune(self, measured: ShapeSearch, plan: Plan, model: SpeechModel, context: Context) -> SpeechModel:
        """Build the planned student of `model`, with a task head that fits it."""
        student = replace(model, encoder=measured.build(plan))
        return with_refitted_head(student, model, context.audio) if needs_new_head(student, model) else student


def needs_new_head(student: SpeechModel, before: SpeechModel) -> bool:
    return before.head is not None and bool(before.head.fitted_to(student.encoder.config).fresh)


def with_refitted_head(student: SpeechModel, before: SpeechModel, audio: Audio) -> SpeechModel:
    """The student with the head of `before`, refitted to its width and depth."""
    assert isinstance(before.head, TaskHead)  # a head of the user's own is left out where the shape may change
    head = refitted_head(before.head, before.encoder, student.encoder, audio(HEAD_REFIT_SECONDS))
    return replace(student, head=head)
