"""--max_minutes is a ceiling. Here the clock moves only with the audio that the models hear."""

import json
import time

import pytest

from hf_speech_compress import UserError
from hf_speech_compress.modeling.compact_backbone import CompactBackbone
from hf_speech_compress.pipeline import compress as pipeline
from hf_speech_compress.pipeline import report
from hf_speech_compress.pruning.methods.one_shot.search import ShapeSearch
from hf_speech_compress.pruning.refit.trace import Trace
from tests.support.models import write_clips

pytestmark = pytest.mark.usefixtures("time_follows_macs")


@pytest.fixture(scope="module")
def teacher(quick_teacher):
    return quick_teacher


@pytest.fixture(scope="module")
def audio(tmp_path_factory):
    return write_clips(tmp_path_factory.mktemp("audio"), 100, 4.0)


@pytest.fixture
def machine(monkeypatch):
    """Its `pace` is the seconds for a pass over a second of audio. Measuring takes three passes, and a build too."""
    state = {"now": 0.0, "pace": 1.0, "builds": 0, "measured": 0.0}
    encode, add, build = CompactBackbone.encode, Trace.add, ShapeSearch.build

    def hear(audio, passes):
        state["now"] += passes * state["pace"] * audio.numel() / 16_000

    def building(search, plan):
        state["builds"] += 1
        state["measured"] = sum(audio.numel() for audio in search.trace.audio) / 16_000
        state["now"] += 3 * state["pace"] * state["measured"]
        return build(search, plan)

    monkeypatch.setattr(time, "monotonic", lambda: state["now"])
    monkeypatch.setattr(CompactBackbone, "encode", lambda own, x, *a, **k: hear(x, 1) or encode(own, x, *a, **k))
    monkeypatch.setattr(Trace, "add", lambda own, x: hear(x, 3 if own.branches else 0.3) or add(own, x))
    monkeypatch.setattr(ShapeSearch, "build", building)
    return state


@pytest.mark.parametrize("budget", [{"sparsity": 0.3}, {"max_loss": 90}], ids=str)
def test_a_slow_machine_hears_less_audio_and_keeps_the_limit(run, audio, machine, budget):
    report = run(data=audio, max_steps=0, max_minutes=12, **budget).report
    assert machine["now"] <= 12 * 60 and not any("took longer" in note for note in report["notes"])
    assert 10 < machine["measured"] < 100 and report["student"]["macs"] < report["teacher"]["macs"]


def test_a_quick_machine_hears_no_more_than_without_a_limit(run, audio, machine, tmp_path):
    machine["pace"] = 1e-3
    limited = run(data=audio, sparsity=0.3, max_steps=0, max_minutes=12).output_dir / "model.safetensors"
    free = run(data=audio, sparsity=0.3, max_steps=0, output_dir=tmp_path / "free").output_dir / "model.safetensors"
    assert limited.read_bytes() == free.read_bytes()


def test_a_limit_that_cannot_hold_is_refused_at_once(run, tmp_path):
    with pytest.raises(UserError, match=r"too short.* about 1 minute"):
        run(max_minutes=0.05)
    assert not (tmp_path / "out").exists()


def test_without_time_for_a_size_nothing_is_handed_over_and_more_time_goes_on(cli, teacher, audio, machine, tmp_path):
    command = ["compress", "--teacher", teacher, "--data", audio, "--output_dir", tmp_path, "--max_loss", 90]
    code, output, error = cli(*command, "--max_steps", 0, "--max_minutes", 2)
    assert (code, output, machine["builds"]) == (2, "", 0) and [path.name for path in tmp_path.iterdir()] == ["run"]
    assert error.splitlines()[-1].startswith("error: Nothing was compressed. --max_minutes 2 left no time")
    assert cli(*command, "--max_steps", 0, "--max_minutes", 30)[0] == 0


def test_a_run_that_resumes_on_a_slower_machine_keeps_its_measure(run, audio, machine, tmp_path, monkeypatch):
    def killed(*_):
        raise KeyboardInterrupt

    options = {"data": audio, "max_loss": 90, "max_steps": 0, "max_minutes": 60}
    machine["pace"] = 1e-3
    monkeypatch.setattr("hf_speech_compress.pipeline.to_loss.MAX_SIZES", 2)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(pipeline, "finish", killed)
        run(**options)
    stored = [json.loads(file.read_text())["loss"] for file in (tmp_path / "out").rglob("candidate.json")]
    machine["pace"] = 8.0
    monkeypatch.setattr(report.measuring, "on_harder_speech", lambda *_: {})
    resumed = run(**options).report["quality"]
    assert resumed["loss"] in [round(loss, 2) for loss in stored] and resumed["clips"] >= 19
