"""--max_minutes is a ceiling, and its plan follows the pace."""

import time

import pytest

from hf_speech_compress import CompressionConfig, UserError
from hf_speech_compress.checkpoints.families import to_compact
from hf_speech_compress.pipeline import clock
from hf_speech_compress.pipeline.clock import Clock
from hf_speech_compress.pruning.methods.one_shot.pruner import OneShotPruner
from hf_speech_compress.pruning.methods.one_shot.search import ShapeSearch, affordable_trials, trial_seconds
from tests.support.models import stock_model, write_clips

WANTED = 1000


def within(seconds, monkeypatch, **work):
    """The clock of a machine that calibrates on a second of audio in a second, and has no fixed costs."""
    monkeypatch.setattr(Clock, "least_seconds", lambda _: 0.0)
    own = Clock(0.0, CompressionConfig("t", "d", "out", max_minutes=seconds / 60), None, 600)
    vars(own).update(pace=1 / (clock.MEASURING_PASSES + clock.REFIT_PASSES), **work)
    return own


@pytest.mark.parametrize(("limit", "seconds"), [(600, 300), (2000, WANTED), (3600, WANTED), (8000, 2000)])
def test_a_refit_gets_its_audio_before_training_gets_over_half_the_time(monkeypatch, limit, seconds):
    assert within(limit, monkeypatch, trains=True).calibration_seconds(WANTED) == pytest.approx(seconds)


def test_a_run_without_training_calibrates_longer(monkeypatch):
    untrained, usual = (within(1000, monkeypatch, trains=own).calibration_seconds(WANTED) for own in (False, True))
    assert untrained > usual


def test_trial_builds_read_no_more_audio_than_the_refit_may(with_trials):
    model = to_compact(stock_model())
    limits = [share * trial_seconds(model) for share in (1.5, 2.5, 100)]
    assert [affordable_trials(model, limit) for limit in (*limits, None)] == [1, 2, 4, 4]


def test_a_limit_that_cannot_hold_is_refused_at_once(run, tmp_path):
    with pytest.raises(UserError, match=r"too short.* about 1 minute"):
        run(max_minutes=0.05)
    assert not (tmp_path / "out").exists()


def test_a_busy_start_does_not_set_the_plan(run, tmp_path, monkeypatch):
    data, prepare, heard, is_busy = write_clips(tmp_path / "data", 60, 4), OneShotPruner.prepare, [], [True]

    def preparing(pruner, model, head, calibration, space):
        ask = calibration.affordable_seconds
        calibration.affordable_seconds = lambda: (ask(), is_busy.clear())[0]
        search = prepare(pruner, model, head, calibration, space)
        heard.append(sum(audio.numel() for audio in search.trace.audio) / 16_000)
        return search

    monkeypatch.setattr(Clock, "retime", lambda own, together=True: setattr(own, "pace", 1.5 if is_busy else 1e-3))
    monkeypatch.setattr(OneShotPruner, "prepare", preparing)
    report = run(data=data, sparsity=0.3, max_steps=0, max_minutes=10).report
    assert heard[0] > 150 and report["quality"]["clips"] >= 11


def test_a_size_that_runs_into_the_limit_is_given_up(run, tmp_path, time_follows_macs, monkeypatch):
    late, now, student = [0.0], time.monotonic, ShapeSearch.student

    def slower_each_time(search, *arguments, **options):
        late[0] += 550 if late[0] else 30
        return student(search, *arguments, **options)

    monkeypatch.setattr(time, "monotonic", lambda: now() + late[0])
    monkeypatch.setattr(ShapeSearch, "student", slower_each_time)
    monkeypatch.setattr(clock, "CLOSING_SECONDS", 60.0)
    monkeypatch.setattr(Clock, "retime", lambda own, together=True: setattr(own, "pace", 1e-3))
    report = run(data=write_clips(tmp_path / "data", 40), max_loss=90, max_steps=0, max_minutes=10.5).report
    assert [row["chosen"] for row in report["candidates"]] == [True] and report["training"]["minutes"] <= 10.5
