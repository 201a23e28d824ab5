"""--max_loss, --runtime, and the verdict that ends every run."""

import json
import re

import pytest
import torch
import transformers

from hf_speech_compress import UserError
from hf_speech_compress.pipeline import compress as pipeline
from hf_speech_compress.pipeline import to_loss
from hf_speech_compress.pipeline.clock import Clock
from hf_speech_compress.pruning.methods.one_shot.search import ShapeSearch
from hf_speech_compress.training.best_weights import BestWeights
from tests.support.models import ctc_processor, size, stock_model, write_clips

pytestmark = pytest.mark.usefixtures("time_follows_macs")


@pytest.fixture(scope="module")
def audio(tmp_path_factory):
    return write_clips(tmp_path_factory.mktemp("audio"), 40)


@pytest.fixture(scope="module")
def other_audio(tmp_path_factory):
    return write_clips(tmp_path_factory.mktemp("other"), 40, seed=100)


def chosen(report):
    (row,) = (each for each in report["candidates"] if each["chosen"])
    return row


def test_a_looser_budget_gives_a_faster_student_and_the_values_share_their_work(run, audio):
    tight, loose = run(data=audio, max_loss=[6, "50%"], max_steps=2)
    for result, allowed in ((tight, 6), (loose, 50)):
        report, row = result.report, chosen(result.report)
        assert (
            row["loss"] == report["quality"]["loss"] < row["bound"] <= allowed
            and row["macs"] == report["student"]["macs"]
        )
        assert row["speedup"] == max(each["speedup"] for each in report["candidates"] if each["bound"] <= allowed)
        assert "sizes_tried.png" in (result.output_dir / "README.md").read_text()
    assert loose.report["student"]["macs"] < tight.report["student"]["macs"] < tight.report["teacher"]["macs"]
    assert loose.report["candidates"][0]["macs"] == tight.report["candidates"][0]["macs"]
    assert not list(tight.output_dir.rglob("candidate.json"))


def test_a_loss_that_nothing_meets_gives_the_teacher_and_says_that_the_audio_is_too_little(run, capsys):
    result = run(max_loss=0.1, max_steps=0)
    assert type(result.model) is transformers.HubertModel and size(result.model) == size(stock_model())
    assert result.report["quality"]["loss"] == 0 and "No smaller model" in " ".join(result.report["notes"])
    assert result.report["speedup"] == 1
    before_pruning = capsys.readouterr().err.partition("Measuring the teacher")[0]
    assert "too little to certify" in before_pruning and "minutes would do" in before_pruning


def test_the_forecast_of_disk_covers_the_sizes_tried(run, audio, tmp_path, capsys, monkeypatch):
    used, remove = [], pipeline.remove

    def measure_first(folder):
        used.append(sum(file.stat().st_size for file in tmp_path.rglob("*.safetensors") if "out" in file.parts))
        remove(folder)

    monkeypatch.setattr(pipeline, "remove", measure_first)
    monkeypatch.setattr("hf_speech_compress.pipeline.stages.one_shot.OneShot.cache_bytes", lambda *_: 0)
    result, said = run(data=audio, max_loss=40, max_steps=0), capsys.readouterr().err
    assert len(result.report["candidates"]) > 2 and "memory for training" not in said
    assert used[0] <= 1e9 * float(re.search(r"(\S+) GB of disk", said)[1])


def test_a_trained_student_that_misses_the_budget_gives_way_to_a_proved_one(run, audio, monkeypatch):
    monkeypatch.setattr(to_loss, "TRAINING_GAIN", 1.9)
    monkeypatch.setattr(BestWeights, "kept_step", 1)
    monkeypatch.setattr(BestWeights, "_load_best", lambda _: None)
    report = run(data=audio, max_loss=15, max_steps=2).report
    notes = " ".join(report["notes"])
    assert not chosen(report)["trained"] and "this one is untrained" in notes and "weights were kept" not in notes
    assert chosen(report)["bound"] <= 15 < max(each["bound"] for each in report["candidates"])
    assert chosen(report)["macs"] == report["student"]["macs"]


def test_a_killed_search_repeats_no_size_and_ends_alike(run, audio, tmp_path, monkeypatch):
    whole, sizes, attempt = run(data=audio, max_loss=25, max_steps=0), [], to_loss.Sizes.try_size

    def dying(own, search, limit, tried):
        sizes.append(limit)
        if len(sizes) == 2:
            raise KeyboardInterrupt
        return attempt(own, search, limit, tried)

    monkeypatch.setattr(to_loss.Sizes, "try_size", dying)
    with pytest.raises(KeyboardInterrupt):
        run(data=audio, max_loss=25, max_steps=0, output_dir=tmp_path / "broken")
    resumed = run(data=audio, max_loss=25, max_steps=0, output_dir=tmp_path / "broken")
    assert resumed.report["candidates"] == whole.report["candidates"] and sizes.count(sizes[0]) == 1


def test_a_run_that_resumes_on_a_slower_machine_judges_on_the_same_clips(
    run, audio, other_audio, tmp_path, monkeypatch
):
    def on_machine(seconds, **options):
        monkeypatch.setattr(Clock, "retime", lambda own, together=True: setattr(own, "pace", seconds))
        return run(data=audio, eval_data=other_audio, max_loss=25, max_steps=0, max_minutes=60, **options).report

    def killed(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(pipeline, "write_report", killed)
        on_machine(1e-3, output_dir=tmp_path / "broken")
    resumed, slow = on_machine(8, output_dir=tmp_path / "broken"), on_machine(8)
    assert resumed["quality"]["loss"] == chosen(resumed)["loss"]
    assert resumed["quality"]["clips"] == 40 > slow["quality"]["clips"]


@pytest.mark.parametrize("measuring_seconds", [0, 2000])
def test_trial_builds_do_not_take_the_place_of_a_second_size(run, audio, with_trials, monkeypatch, measuring_seconds):
    clock, choose, attempt = [measuring_seconds], ShapeSearch.choose, to_loss.Sizes.try_size

    def choosing(search, budget, conservative=None, space=None):
        clock[0] += 2000 * (conservative is None)
        return choose(search, budget, conservative, space)

    def trying(*arguments):
        seconds = attempt(*arguments)
        clock[0] += 600
        return seconds + 600

    monkeypatch.setattr(Clock, "used", lambda _: clock[0])
    monkeypatch.setattr(ShapeSearch, "choose", choosing)
    monkeypatch.setattr(to_loss.Sizes, "try_size", trying)
    report = run(data=audio, max_loss=25, max_steps=0, max_minutes=60).report
    assert len(report["candidates"]) == 2 and report["training"]["minutes"] < 60


@pytest.mark.parametrize(("task", "measure"), [("ForSequenceClassification", "labels"), ("ForXVector", "trials")])
def test_other_heads_meet_a_budget_in_their_own_measure(run, audio, other_audio, task, measure):
    report = run(
        teacher=stock_model("WavLM", task=task), data=audio, eval_data=other_audio, max_loss=30, max_steps=0
    ).report
    assert (
        report["quality"]["measure"].startswith(measure) and chosen(report)["bound"] <= 30 and report["sparsity"] > 0.1
    )


def test_the_export_is_what_is_judged(run, cli, other_audio, tmp_path, monkeypatch):
    monkeypatch.setattr("hf_speech_compress.deploy.quantise.is_tolerable", lambda *_: True)  # random weights bear none
    audio = other_audio
    wide = {"hidden_size": 64, "num_hidden_layers": 1, "vocab_size": 8}
    stock_model("Wav2Vec2", task="ForCTC", **wide).save_pretrained(teacher := tmp_path / "ctc")
    ctc_processor(teacher)
    result = run(teacher=teacher, eval_data=audio, sparsity=0.2, runtime="onnx", int8=True, max_steps=0)
    assert (result.report["export"]["precision"], result.report["timing"]["precision"]) == ("int8", "fp32")
    models = result.output_dir / "export", result.output_dir
    exported, in_float = json.loads(cli("evaluate", *models, "--teacher", teacher, "--data", audio, "--json")[1])
    assert exported["quality"] == result.report["quality"] != in_float["quality"]


def test_a_poor_student_is_saved_called_poor_and_comes_with_the_next_command(cli, teacher, audio, tmp_path):
    kept = "--timing_seconds 0.5 --timing_batch_size 2 --precision fp32 --max_steps 1 --seconds_per_batch 4 --seed 7"
    start = f"compress --teacher {teacher} --data {audio} --output_dir {tmp_path}"
    code, output, _ = cli(*f"{start} --sparsity 0.9 {kept} --weight_decay 0.1".split())
    card = (tmp_path / "README.md").read_text()
    assert code == 0 and transformers.AutoModel.from_pretrained(tmp_path)(torch.zeros(1, 800))[0].isfinite().all()
    assert "Verdict: poor" in output and "Verdict: poor" in card.partition("## Use")[0]
    assert f"Try next: hf-speech-compress {start}-2 --max_loss good {kept} --weight_decay 0.1\n" in output
    assert "drop-in" not in (output + card).lower() and "same interface" in card


def test_only_a_good_student_is_called_a_drop_in(run, other_audio, tmp_path):
    good, unproven = (
        run(eval_data=own, sparsity=0.01, max_steps=0, output_dir=tmp_path / str(n))
        for n, own in enumerate((other_audio, None))
    )
    assert good.report["quality"]["verdict"] == "good" and "A drop-in" in (good.output_dir / "README.md").read_text()
    assert (
        unproven.report["quality"]["verdict"] == "unproven"
        and "drop-in" not in (unproven.output_dir / "README.md").read_text()
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_loss": -1}, "above 0"),
        ({"max_loss": "nan"}, "above 0"),
        ({"max_loss": "little"}, "a number such as 1"),
        ({"max_loss": 1, "macs": "1M"}, "one budget"),
        ({"max_loss": 1, "recipe": "dphubert"}, "prunes in one shot"),
        ({"int8": True, "teacher": None}, "need a --teacher"),
        ({"runtime": "onxx"}, "Did you mean 'onnx'"),
    ],
)
def test_mistakes_are_refused_before_any_work(run, tmp_path, options, message):
    with pytest.raises(UserError, match=message):
        run(**options)
    assert not (tmp_path / "out").exists()
