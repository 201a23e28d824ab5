"""One measure on the held-out clips: what its loss rests on, and a student's loss, interval and verdict under it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..data.held_out import MIN_OWNERS, Clip
from ..report.schema import Basis, LabelCheck, Quality, Verdict
from . import estimate
from .bootstrap import Bootstrap, least_items
from .measures import Limits, Measure, Score

MIN_SECONDS = 60.0  # less cannot stand for a kind of speech, however many frames it has
MATCHED_SHARE = 2 / 3  # of a guess's errors. A teacher with more leaves a student too little to lose
Decisions = list[Any]  # one a clip, of whatever type the measure makes


class Criterion:
    """A measure, the clips, and the teacher's decisions on them.

    Args:
        disturbed: Gives the teacher's decisions on harmlessly changed copies of the first clips.
        use_labels: If most clips have fitting labels, errors are counted against those, on those clips.
    """

    def __init__(
        self,
        measure: Measure[Any],
        clips: Sequence[Clip],
        teachers: Decisions,
        disturbed: Callable[[], Decisions],
        use_labels: bool,
    ) -> None:
        self.measure = measure
        self.clips = clips
        self.teachers = teachers
        self.use_labels = use_labels
        self._disturbed = disturbed

    @cached_property
    def references(self) -> dict[int, Any]:
        """The right answer for each clip that has a label which the teacher could give, by the clip's position."""
        pairs = zip(self.clips, self.teachers) if self.use_labels else ()
        found = [self.measure.reference(clip.labels, teachers) for clip, teachers in pairs]
        references = {position: each for position, each in enumerate(found) if each is not None}
        answers = list(references.values())
        return references if answers and self.measure.fits(answers) and self.measure.items(answers) else {}

    def against_labels(self, decisions: Decisions) -> Score:
        """The task's error on the clips that have `references`."""
        return self.measure.score([decisions[n] for n in self.references], list(self.references.values()))

    @cached_property
    def labelled_errors(self) -> float:
        """The teacher's error on the clips that have `references`."""
        return self.against_labels(self.teachers)(np.ones(len(self.references)))

    @property
    def is_labelled(self) -> bool:
        """Whether the loss is counted against labels."""
        return 2 * len(self.references) >= len(self.clips) and self.labels_fit_teacher

    @property
    def labels_fit_teacher(self) -> bool:
        return bool(self.references) and self.labelled_errors <= MATCHED_SHARE * self.measure.chance

    @property
    def basis(self) -> Basis:
        """The source of the loss: labels, an estimate, or raw disagreement."""
        if self.is_labelled:
            return "labels"
        return "disagreement" if self.measure.basis == "confidence" and self._is_unsure else self.measure.basis

    @cached_property
    def disturbed(self) -> Decisions:
        return self._disturbed()

    @cached_property
    def noise(self) -> Any:
        return self.measure.noise(self.teachers[: len(self.disturbed)], self.disturbed)

    @property
    def is_estimate(self) -> bool:
        return self.basis in ("confidence", "shift")

    def least_provable(self) -> float:
        """The loss that an estimate cannot get below, even for a student as close as the disturbed teacher."""
        if not self.is_estimate:
            return 0.0
        count = len(self.disturbed)
        changed = self.measure.disagreement(self.disturbed, self.teachers[:count])(np.ones(count))
        return min(estimate.estimator_error(0.0, self.limits.good), changed)

    @cached_property
    def _sure_share(self) -> float | None:
        """The share of the teacher's decisions that it is sure of; None if they have no margins."""
        margins = self.measure.margins(self.teachers)
        return None if margins is None else estimate.sure_share(margins, self.noise)

    @property
    def _is_unsure(self) -> bool:
        return self._sure_share is not None and self._sure_share < estimate.LEAST_SURE_SHARE

    @property
    def doubt(self) -> str | None:
        """Why no loss can be estimated, if none can."""
        if self.basis != "disagreement":
            return None
        return (
            f"the teacher is sure of only {self._sure_share:.0%} of its own answers on this audio, as in a language or "
            "a task that it does not know"
        )

    @cached_property
    def teacher_errors(self) -> float:
        """The teacher's own error: counted, or roughly estimated; 0 where neither is possible."""
        if self.basis == "labels":
            return self.labelled_errors
        return self.measure.teacher_errors(self.teachers, self.noise) if self.basis == "confidence" else 0.0

    @property
    def limits(self) -> Limits:
        return self.measure.limits(self.teacher_errors)

    @property
    def counted(self) -> Sequence[Clip]:
        return [self.clips[n] for n in self.references] if self.basis == "labels" else self.clips

    @property
    def seconds(self) -> float:
        return sum(clip.seconds for clip in self.counted)

    @property
    def items(self) -> float:
        """How many words, labels or the like the measure counts."""
        return self.measure.items(list(self.references.values()) if self.basis == "labels" else self.teachers)

    def shortfall(self) -> float:
        """How many times as much audio it would take to show a flawless student to be good; at most 1 with enough."""
        owners = len({clip.owner for clip in self.counted})
        return max(least_items(self.limits.good) / max(self.items, 1), MIN_SECONDS / self.seconds, MIN_OWNERS / owners)


class Comparison:
    """One student's decisions under one criterion."""

    def __init__(self, criterion: Criterion, decisions: Decisions) -> None:
        self.criterion = criterion
        self.decisions = decisions

    @cached_property
    def _by_labels(self) -> Bootstrap:
        criterion = self.criterion
        ours = criterion.against_labels(self.decisions)
        theirs = criterion.against_labels(criterion.teachers)
        owners = [criterion.clips[n].owner for n in criterion.references]
        items = criterion.measure.items(list(criterion.references.values()))
        return Bootstrap(lambda weights: ours(weights) - theirs(weights), owners, items)

    @cached_property
    def _disagreement(self) -> Score:
        return self.criterion.measure.disagreement(self.decisions, self.criterion.teachers)

    @property
    def disagreement(self) -> float:
        return self._disagreement(np.ones(len(self.decisions)))

    @cached_property
    def _bootstrap(self) -> Bootstrap:
        criterion = self.criterion
        if criterion.basis == "labels":
            return self._by_labels
        loss = self._disagreement
        if criterion.is_estimate:
            loss = criterion.measure.estimate(self.decisions, criterion.teachers, criterion.noise)
        return Bootstrap(loss, [clip.owner for clip in criterion.clips], criterion.items)

    def _widened_interval(self, misses: int) -> tuple[float, float]:
        """The loss's bootstrap interval, widened by the estimator's error if it is an estimate."""
        loss = self._bootstrap.estimate
        low, high = self._bootstrap.interval(misses)
        if not self.criterion.is_estimate:
            return low, high
        error = min(estimate.estimator_error(loss, self.criterion.limits.good), self.disagreement)
        return loss - math.hypot(loss - low, error), loss + math.hypot(high - loss, error)

    @cached_property
    def check(self) -> LabelCheck | None:
        """The true loss on the few clips that have labels, and whether it contradicts the estimate."""
        criterion = self.criterion
        if not criterion.is_estimate or not criterion.labels_fit_teacher or self._by_labels.owners < MIN_OWNERS:
            return None
        low, high = self._by_labels.interval()
        return {
            "clips": len(criterion.references),
            "loss": round(self._by_labels.estimate, 2),
            "interval": [round(low, 2), round(high, 2)],
            "overrules": bool(low > self._bootstrap.estimate),
        }

    @property
    def _is_overruled(self) -> bool:
        return self.check is not None and self.check["overrules"]

    @property
    def loss(self) -> float:
        return (self._by_labels if self._is_overruled else self._bootstrap).estimate

    def interval(self, misses: int = 0) -> tuple[float, float]:
        """The loss's 95% interval, after so many students failed on the same clips."""
        low, high = self._by_labels.interval(misses) if self._is_overruled else self._widened_interval(misses)
        errors = self.criterion.teacher_errors
        return max(low, -errors), min(high, max(100.0 - errors, self.loss))

    def quality(self, misses: int = 0) -> Quality:
        criterion = self.criterion
        limits = criterion.limits
        low, high = self.interval(misses)
        found: Quality = {
            "measure": criterion.measure.name,
            "estimated": criterion.basis != "labels",
            "basis": criterion.basis,
            "teacher": round(criterion.teacher_errors, 2),
            "student": round(criterion.teacher_errors + self.loss, 2),
            "loss": round(self.loss, 2),
            "interval": [round(low, 2) + 0.0, round(high, 2)],  # without "-0.0"
            "limits": list(limits),
            "disagreement": {"measure": criterion.measure.difference, "percent": round(self.disagreement, 2)},
            "clips": len(criterion.counted),
            "minutes": round(criterion.seconds / 60, 1),
            "unseen_speakers": None,
            "verdict": verdict(self.loss, low, high, limits, criterion.shortfall() <= 1),
        }
        if found["verdict"] == "unproven":
            found["minutes_needed"] = self._minutes_needed(low, high)
        if criterion.doubt is not None and criterion.shortfall() <= 1:
            found["verdict"] = "unproven"
            found["reason"] = criterion.doubt
            found.pop("minutes_needed", None)
        if self.check is not None:
            found["checked"] = self.check
        self._explain_labels(found)
        return found

    def _minutes_needed(self, low: float, high: float) -> int:
        """The held-out audio that would decide. An interval shrinks with the root of the audio."""
        times = self.criterion.shortfall()
        if times <= 1:
            good, fair = self.criterion.limits
            to_pass = (high - self.loss) / max(fair - self.loss, 1e-9)
            to_fail = (self.loss - low) / max(self.loss - good, 1e-9)
            times = min(to_pass, to_fail, 100.0) ** 2
        return math.ceil(max(times, 1.0) * self.criterion.seconds / 60)

    def _explain_labels(self, quality: Quality) -> None:
        criterion = self.criterion
        labelled = [criterion.use_labels and criterion.measure.is_labelled(clip.labels) for clip in criterion.clips]
        if criterion.basis == "labels":
            if left_out := sum(has for position, has in enumerate(labelled) if position not in criterion.references):
                quality["left_out"] = left_out
        elif criterion.references and not criterion.labels_fit_teacher:
            quality["labels_unused"] = f"the teacher itself scores {criterion.labelled_errors:.0f}% on them"
        elif any(labelled) and self.check is None:
            quality["labels_unused"] = "fewer than half of the clips have one that the teacher could give"


def verdict(loss: float, low: float, high: float, limits: Limits, has_enough_audio: bool) -> Verdict:
    """An interval that allows both a good and a poor student shows nothing. Little audio can only show a poor one."""
    if low > limits.fair:
        return "poor"
    if not has_enough_audio or (low <= limits.good and high > limits.fair):
        return "unproven"
    if loss <= limits.good:
        return "good"
    return "fair" if loss <= limits.fair else "poor"
