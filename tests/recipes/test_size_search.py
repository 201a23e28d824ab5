"""Which size --max_loss tries next, given predictions and the sizes that were judged."""

from types import SimpleNamespace

import pytest

from hf_speech_compress import Budget
from hf_speech_compress.pipeline.candidates import Tried, rated
from hf_speech_compress.pipeline.size_search import SizeSearch
from hf_speech_compress.pruning.reshape.shape import SearchSpace


def search(predicted):
    shapes = SimpleNamespace(space=SearchSpace(("front_end", "rank"), ()), predicted_error=predicted)
    return SizeSearch(shapes, Budget("latency", 1.0, 1.0), 1.0)


def sizes(figures, allowed):
    tried = [Tried(None, limit, {"chosen": shape}, 1 / limit, bounds=(bound,)) for limit, shape, bound in figures]
    return rated(tried, allowed, allowed)


def next_limit(figures, allowed, predicted):
    return search(predicted).next_limit(sizes(figures, allowed))


def test_a_size_that_a_smaller_one_beat_does_not_mislead_the_search():
    def predicted(shape, budget):
        return 0.01 * (1 - budget.limit) / budget.limit / (10 if shape.frame_rate else 1)

    figures = [(0.65, {"frame_rate": 1}, 6.6), (0.83, {}, 9.0), (0.91, {}, 5.4)]
    assert next_limit(figures, 12, predicted) < 0.5


def test_a_size_that_leaves_much_of_the_budget_is_followed_by_a_smaller_one_whatever_is_predicted():
    def steep(shape, budget):
        return 1e-12 * budget.limit**-40

    assert next_limit([(0.6, {}, 1.1)], 2, steep) < 0.55
    assert 0.5 < next_limit([(0.6, {}, 1.1), (0.5, {}, 9.0)], 2, steep) < 0.57
    assert next_limit([(0.6, {}, 1.1), (0.54, {}, 9.0)], 2, steep) is None  # a size between would gain too little
    assert next_limit([(0.6, {}, 1.8)], 2, steep) is None


def with_a_costly_front_end(shape, budget):
    return 1 + max(0, 0.7 - budget.limit) if shape.front_end else 10 * (1 - budget.limit)


@pytest.mark.parametrize(
    ("limit", "bound", "is_given_up"), [(0.7, 17, True), (0.3, 17, False), (0.7, 14, False), (0.85, 17, False)]
)
def test_a_front_end_that_alone_breaks_the_budget_is_given_up_for_larger_sizes(limit, bound, is_given_up):
    space = search(with_a_costly_front_end).space_at(0.8, sizes([(limit, {"front_end": 128}, bound)], 15))
    assert space.axes == (("rank",) if is_given_up else ("front_end", "rank"))


def test_the_size_after_that_is_placed_by_the_error_of_the_teachers_shape():
    error = (0.85 * 15 / 17) ** (1 / 0.8)
    found = next_limit([(0.7, {"front_end": 128}, 17)], 15, with_a_costly_front_end)
    assert found == pytest.approx(1 - error / 10, abs=0.01)
