"""The search over sizes, on made-up losses and timings."""

import math
from pathlib import Path

import numpy as np
import pytest

from hf_speech_compress.pipeline.candidates import Candidate
from hf_speech_compress.pipeline.size_search import MAX_SIZES, MERGED_FRAMES, SizeSearch, Step

LARGEST = 0.97


def candidate(limit, loss, speedup=None, merged_frames=None):
    bounds = tuple(loss + 0.2 * (1 + misses) for misses in range(12))
    speedup = speedup or 1 / limit
    return Candidate(Path(), limit, None, 0, False, merged_frames, speedup, 1.0, loss, bounds)


def searched(search, attempt, first=0.5, has_time=lambda: True):
    candidates = []
    search.run(candidates, first, LARGEST, attempt, has_time)
    return candidates


@pytest.mark.parametrize("seed", range(300))
def test_it_ends_builds_no_size_twice_and_hands_over_the_fastest_within_the_budget(seed):
    random = np.random.default_rng(seed)
    edge, steepness, smallest = random.uniform(0.02, 1.3), random.uniform(0, 12), random.choice([0, 0.1, 0.4])
    noise, merges, steps = random.choice([0, 0.3, 2]), random.random() < 0.4, []

    def attempt(step):
        steps.append(step)
        assert len(steps) <= MAX_SIZES * (1 + len(MERGED_FRAMES))
        if step.limit < smallest:
            return Candidate(None, step.limit)
        frames = (step.merged_frames or 1) if merges else None
        loss = (edge / step.limit) ** steepness * random.lognormal(0, noise) + random.normal(0, noise / 3)
        return candidate(step.limit, loss, random.lognormal(0, noise / 2) * (frames or 1) ** 0.1 / step.limit, frames)

    search = SizeSearch(1.0, 3.0, random.choice([0.5, 0.7]), random.choice([1.0, 1.3]))
    candidates = searched(search, attempt, random.uniform(0.05, LARGEST))
    assert len({(each.limit, each.merged_frames) for each in candidates}) == len(candidates)
    sizes = sorted({each.limit for each in candidates})
    assert len(sizes) <= MAX_SIZES and sizes[-1] <= LARGEST and all(np.diff(np.log(sizes)) > 0.04)
    within, misses = [], 0
    for each in (each for each in candidates if each.folder):
        passes = each.loss <= 1 and each.bounds[min(misses, 11)] <= 3
        within += [each.speedup] * (passes and each.speedup > 1)
        misses += not passes
    best = search.fastest(candidates)
    assert (best and best.candidate.speedup) == max(within, default=None)
    for done, step in enumerate(steps):  # so a resumed search goes on as an unbroken one would
        assert search.next_step(candidates[:done], steps[0].limit, LARGEST) == step


@pytest.mark.parametrize("edge", [0.15, 0.3, 0.5, 0.8])
def test_on_a_smooth_curve_it_lands_near_the_edge(edge):
    search = SizeSearch(1.0, 3.0)
    candidates = searched(search, lambda step: candidate(step.limit, (edge / step.limit) ** 5))
    assert edge <= search.fastest(candidates).candidate.limit < 1.12 * edge


def test_a_first_size_that_takes_most_of_the_budget_is_the_only_one():
    assert len(searched(SizeSearch(1.0, 3.0), lambda step: candidate(step.limit, 0.8))) == 1


@pytest.mark.parametrize(("bound", "sizes"), [(1.5, 1), (0.6, 2)])
def test_another_size_must_promise_enough_speed(bound, sizes):
    def attempt(step):
        return Candidate(Path(), step.limit, None, 0, False, None, 1 / step.limit, 1.0, 0.4, (bound,))

    assert len(searched(SizeSearch(2.0, 3.0, 0.25, most_sizes=2, least_gain=1.1), attempt)) == sizes


def test_where_even_the_smallest_student_is_good_it_still_ends():
    def attempt(step):
        return candidate(step.limit, 0.0) if step.limit > 0.3 else Candidate(None, step.limit)

    search = SizeSearch(1.0, 3.0)
    assert 0.3 < search.fastest(searched(search, attempt)).candidate.limit < 0.33


def test_merging_goes_before_another_size_and_stops_at_its_first_failure():
    losses = {None: 0.1, 2: 0.2, 4: 5.0}
    tried = searched(
        SizeSearch(1.0, 3.0, most_sizes=2),
        lambda step: candidate(
            step.limit, losses[step.merged_frames], 2 + (step.merged_frames or 1), step.merged_frames or 1
        ),
    )
    assert [(each.limit == 0.5, each.merged_frames) for each in tried[:4]] == [
        (True, 1),
        (True, 2),
        (True, 4),
        (False, 2),
    ]


def test_with_training_it_also_looks_for_a_near_miss():
    search = SizeSearch(1.0, 3.0, training_gain=1.3)
    candidates = searched(search, lambda step: candidate(step.limit, 0.8 * (0.5 / step.limit) ** 6))
    assert 1 < search.near_miss(candidates).candidate.loss <= 1.3 and search.fastest(candidates).candidate.limit == 0.5


def test_without_time_nothing_is_tried():
    search = SizeSearch(1.0, math.inf)
    assert searched(search, None, has_time=lambda: False) == [] and search.next_step([], 0.5, 1) == Step(0.5, None)
