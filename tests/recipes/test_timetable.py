"""How a time limit is shared out."""

from types import SimpleNamespace

import pytest

from hf_speech_compress.checkpoints.families import to_compact
from hf_speech_compress.distillation.outputs import OutputObjective
from hf_speech_compress.pruning.methods.one_shot.search import affordable_trials, trial_seconds
from hf_speech_compress.run.candidates import Tried
from hf_speech_compress.run.size_guide import SizeGuide
from hf_speech_compress.run.size_search import _deadline
from hf_speech_compress.stages import timetable
from hf_speech_compress.stages.timetable import Timetable, Workload
from tests.support.models import stock_model

WANTED = 1000


@pytest.fixture
def within(monkeypatch):
    """The timetable of a machine that calibrates on a second of audio in a second."""
    seconds = timetable.PROBE_SECONDS / timetable.PASSES_IN_CALIBRATION
    monkeypatch.setattr(timetable, "time_in_turn", lambda *_, **__: {0: seconds})
    held_out = SimpleNamespace(seconds=600)
    speech = SimpleNamespace(test=held_out, validation=held_out, corpus=held_out)

    def make(limit, trains=True, searches=False, exports=False):
        return Timetable(0.0, limit / 60, stock_model(), Workload(1, trains, searches, exports, True), speech)

    return make


@pytest.mark.parametrize(("limit", "seconds"), [(600, 300), (2000, WANTED), (3600, WANTED), (8000, 2000)])
def test_a_refit_gets_its_audio_before_training_gets_over_half_the_time(within, limit, seconds):
    assert within(limit).calibration_seconds(WANTED) == pytest.approx(seconds)


def test_a_run_without_training_calibrates_longer_and_a_search_for_a_size_less(within):
    untrained, usual, searching = (
        within(1000, **work).calibration_seconds(WANTED) for work in ({"trains": False}, {}, {"searches": True})
    )
    assert untrained > usual > 2 * searching


def test_a_search_gets_its_audio_too_where_that_leaves_time_for_several_sizes(within):
    seconds = [within(limit, searches=True).calibration_seconds(WANTED) for limit in (3600, 4500, 6000)]
    assert seconds[0] < WANTED and seconds[1:] == pytest.approx([WANTED, WANTED])


def test_trial_builds_read_no_more_audio_than_the_refit_may():
    model = to_compact(stock_model())
    limits = [share * trial_seconds(model) for share in (1.5, 2.5, 100)]
    assert [affordable_trials(model, limit) for limit in (*limits, None)] == [1, 2, 4, 4]


def test_a_search_leaves_time_to_train_a_near_miss_or_else_to_export_the_teacher(within):
    guide, plan = SizeGuide(None, None, 1.0, 1.3), within(3600, searches=True, exports=True)
    safe, near, far = (Tried(0, 0.5, {}, speed, 0, 0, bound) for speed, bound in ((2, 0.9), (3, 1.2), (4, 2)))
    assert _deadline(guide, [safe, near], plan) < 2000 < 3200 < _deadline(guide, [safe, far], plan) < 3600
    assert _deadline(guide, [far], plan) < _deadline(guide, [safe], plan) - plan.export_seconds() < 3200


def test_a_stage_without_time_to_train_prepares_nothing(run, monkeypatch):
    monkeypatch.setattr(OutputObjective, "prepare", lambda *_: pytest.fail("It was prepared."))
    assert run(sparsity=0.3, max_steps=None, max_minutes=0.001).report["training"]["steps"] == 0
