"""The search over sizes for a budget in quality. It knows nothing of models, disks or axes."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ..deploy.runtimes import MERGED_FRAMES
from .candidates import Candidate

MAX_SIZES = 6
# On wav2vec 2.0 Base, near a point of loss, the loss about doubles with each such factor in cost. For another model
# that only sets how far the search strides before it has a size on either side of the budget.
DOUBLING = 1.12
MOST_DOUBLINGS = 4.0
MIN_STEP = 1.05  # between any two sizes
AIM = 0.8  # the share of the budget that the next size should take


class Step(NamedTuple):
    """The next thing to try: a new size, or more merging in the export of a size that exists."""

    limit: float
    merged_frames: int | None


class Rating(NamedTuple):
    """A candidate against a budget.

    Attributes:
        misses: The students that failed on the same audio before it. Each gave luck a try, and widens its interval.
        spent: The share of the budget that it takes. It is within the budget at 1 or less.
    """

    candidate: Candidate
    misses: int
    bound: float
    spent: float


@dataclass(frozen=True)
class SizeSearch:
    """Strides from the first size until it has one on either side of the budget, and then bisects.

    Attributes:
        most_loss, most_bound: What a student's loss, and the upper end of its interval, may be.
        close_enough: A student that has this share of the loss that it could have ends the search.
        least_gain: A smaller size is tried only if it cuts the cost by this factor.
        training_gain: What training is trusted to divide the loss by; 1 without training.
    """

    most_loss: float
    most_bound: float
    close_enough: float = 0.7
    training_gain: float = 1.0
    most_sizes: int = MAX_SIZES
    least_gain: float = 1.0

    def rate(self, candidates: Sequence[Candidate]) -> list[Rating]:
        """Test the candidates in the order in which they were tried."""
        ratings = []
        misses = 0
        for candidate in candidates:
            bound = candidate.bounds[min(misses, len(candidate.bounds) - 1)]
            spent = max(candidate.loss / self.most_loss, bound / self.most_bound)
            ratings.append(Rating(candidate, misses, bound, spent))
            misses += spent > 1 and candidate.folder is not None
        return ratings

    def fastest(self, candidates: Sequence[Candidate], share: float = 1.0) -> Rating | None:
        """The fastest student that beats the teacher's speed and takes at most this share of the budget."""
        within = [
            rating
            for rating in self.rate(candidates)
            if rating.candidate.folder is not None and rating.spent <= share and rating.candidate.speedup > 1
        ]
        return max(within, key=lambda rating: (rating.candidate.speedup, -rating.spent), default=None)

    def near_miss(self, candidates: Sequence[Candidate]) -> Rating | None:
        """The student that is worth training: faster than any within the budget, and close enough to get there."""
        rating = self.fastest(candidates, self.training_gain)
        return rating if rating is not None and rating.spent > 1 else None

    def next_step(self, candidates: Sequence[Candidate], first: float, largest: float) -> Step | None:
        """Choose the step after these results; None once nothing would gain much.

        Args:
            first, largest: The size to begin with, and the largest that is worth building.
        """
        if not candidates:
            return Step(first, None)
        ratings = self.rate(candidates)
        best = self.fastest(candidates)
        if best is not None and (frames := _more_merging(best.candidate, ratings)):
            return Step(best.candidate.limit, frames)
        sizes = {candidate.limit for candidate in candidates}
        if len(sizes) >= self.most_sizes:
            return None
        wants_near_miss = self.training_gain > 1 and self.near_miss(candidates) is None
        limit = self._next_limit(ratings, largest, wants_near_miss)
        if limit is None or any(1 / MIN_STEP < limit / size < MIN_STEP for size in sizes):
            return None
        return Step(limit, best.candidate.merged_frames if best else None)

    def _next_limit(self, ratings: Sequence[Rating], largest: float, wants_near_miss: bool) -> float | None:
        passed = [rating for rating in ratings if rating.spent <= 1]
        if not passed:
            mildest = max(ratings, key=lambda rating: rating.candidate.limit)
            return min(mildest.candidate.limit * _stride(mildest.spent / AIM), largest)
        boldest = min(passed, key=lambda rating: (rating.candidate.limit, -rating.spent))
        loss = boldest.candidate.loss
        most_loss = min(self.most_loss, self.most_bound - (boldest.bound - loss))  # with its interval as wide
        if loss >= self.close_enough * most_loss and not wants_near_miss:
            return None
        aim = (1 + self.training_gain) / 2 if wants_near_miss else AIM
        limit = boldest.candidate.limit
        halfway = [math.sqrt(limit * rating.candidate.limit) for rating in ratings if rating.candidate.limit < limit]
        smaller = max([limit / _stride(aim / max(boldest.spent, 1e-9)), *halfway])
        return smaller if limit / smaller >= self.least_gain or wants_near_miss else None

    def run(
        self,
        candidates: list[Candidate],
        first: float,
        largest: float,
        attempt: Callable[[Step], Candidate],
        has_time: Callable[[], bool],
    ) -> None:
        """Add to `candidates` until no step is left, or no time for one."""
        while (step := self.next_step(candidates, first, largest)) is not None and has_time():
            candidates.append(attempt(step))


def _stride(loss_ratio: float) -> float:
    """The factor in cost that should change the loss by this factor."""
    return float(DOUBLING ** min(max(math.log2(loss_ratio), 0.5), MOST_DOUBLINGS))


def _more_merging(best: Candidate, ratings: Sequence[Rating]) -> int | None:
    """The next merging for the best size, unless one has failed. It takes no build, so it goes before another size."""
    exports = [rating for rating in ratings if rating.candidate.limit == best.limit]
    if best.merged_frames is None or any(rating.spent > 1 for rating in exports):
        return None
    reached = max(rating.candidate.merged_frames or 1 for rating in exports)
    return next((frames for frames in MERGED_FRAMES if frames > reached), None)
