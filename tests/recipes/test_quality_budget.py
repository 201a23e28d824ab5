"""--max_loss, --runtime, and the verdict that ends every run."""

import json
import re
import shutil
import weakref

import pytest
import torch
import transformers

from hf_speech_compress import UserError
from hf_speech_compress.pipeline import compress as pipeline
from hf_speech_compress.pipeline import forecast, to_loss
from hf_speech_compress.pruning.methods.one_shot.search import ShapeSearch
from hf_speech_compress.pruning.refit.cache import ActivationCache
from hf_speech_compress.training.best_weights import BestWeights
from tests.support.models import QUICK_TO_TRACE, ctc_processor, size, stock_model, write_clips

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
    tight, loose = run(data=audio, max_loss=[1, "20%"], max_steps=2)
    for result, allowed in ((tight, 1), (loose, 20)):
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


def test_a_loss_that_nothing_meets_fails_and_says_what_would_do(cli, teacher, clips, tmp_path):
    flags = ["--teacher", teacher, "--data", clips, "--max_loss", 0.51, "--max_steps", 0, "--output_dir", tmp_path]
    code, output, error = cli("compress", *flags)
    assert (code, output) == (2, "") and [path.name for path in tmp_path.iterdir()] == ["run"]
    assert re.match(r"error: Nothing was compressed\. No student was within .* --max_loss \d", error.splitlines()[-1])
    assert "Verdict" not in error and "drop-in" not in error


def test_a_loss_within_the_estimates_own_error_is_refused_before_any_pruning(run, audio, monkeypatch):
    monkeypatch.setattr(to_loss.OneShot, "measure", lambda *_, **__: pytest.fail("It began to prune."))
    with pytest.raises(UserError, match=r"only known to within 0\.5 points.* give labels in --eval_data"):
        run(data=audio, max_loss=0.5, max_steps=0)


def test_a_good_int8_file_of_the_whole_teacher_is_a_result(run, audio, monkeypatch):
    monkeypatch.setattr("hf_speech_compress.deploy.quantise.is_tolerable", lambda *_: True)  # random weights bear none
    monkeypatch.setattr("hf_speech_compress.deploy.quantise.LEAST_COSINE", 0.9)
    monkeypatch.setattr(to_loss.SizeSearch, "next_step", lambda *_: None)
    teacher = stock_model(hidden_size=64, **QUICK_TO_TRACE)
    report = run(teacher=teacher, data=audio, max_loss=2, int8=True, max_steps=0).report
    assert report["export"]["precision"] == "int8" and report["sparsity"] == 0 and "not pruned" in report["notes"][0]


def test_a_search_whose_exporter_fails_saves_its_student(run, audio, tmp_path, monkeypatch):
    monkeypatch.setattr("hf_speech_compress.deploy.export.export_model", lambda *_: 1 / 0)
    with pytest.raises(UserError, match="The export failed: division by zero The student is saved"):
        run(data=audio, max_loss=20, runtime="onnx", max_steps=0)
    assert size(transformers.AutoModel.from_pretrained(tmp_path / "out")) < size(stock_model())


def test_the_forecast_of_disk_covers_the_sizes_tried_and_the_cache(run, audio, tmp_path, monkeypatch):
    used, remove, forecasts, disk_bytes = [], pipeline.remove, [], forecast.disk_bytes
    caches, peaks, append = weakref.WeakSet(), [0], ActivationCache.append

    def measure_first(folder):
        used.append(sum(file.stat().st_size for file in (tmp_path / "out").rglob("*.safetensors")))
        remove(folder)

    def appending(cache, tensor):
        append(cache, tensor)
        caches.add(cache)
        peaks.append(max(peaks.pop(), sum(each._size for each in caches)))

    axes = ["front_end", "frame_rate", "width", "rank"]  # so that the conv layers are pruned, which caches most
    monkeypatch.setattr(pipeline, "remove", measure_first)
    monkeypatch.setattr(ActivationCache, "append", appending)
    monkeypatch.setattr(forecast, "disk_bytes", lambda *both: forecasts.append(disk_bytes(*both)) or forecasts[-1])
    assert len(run(data=audio, max_loss=99, max_steps=0, keep=axes).report["candidates"]) > 1
    in_output, in_cache = forecasts[0].values()
    assert used[0] <= in_output and in_cache / 3 < peaks[0] <= in_cache


def test_a_full_cache_disk_is_named_though_the_outputs_has_room(run, tmp_path, monkeypatch, capsys):
    (cache := tmp_path / "cache").mkdir()
    usage = shutil.disk_usage(tmp_path)
    monkeypatch.setenv("HF_SPEECH_COMPRESS_CACHE", str(cache))
    monkeypatch.setattr(shutil, "disk_usage", lambda folder: usage._replace(free=1000) if folder == cache else usage)
    run(sparsity=0.3, max_steps=0)
    (warning,) = (line for line in capsys.readouterr().err.splitlines() if line.startswith("Warning"))
    assert str(cache) in warning and "HF_SPEECH_COMPRESS_CACHE" in warning


def test_a_killed_search_repeats_no_size_and_ends_alike(run, audio, tmp_path, monkeypatch):
    def rows(**options):
        return run(data=audio, max_loss=[1, 20], max_steps=0, **options)[-1].report["candidates"]

    def dying(search, plan):
        builds.append(plan.record["error"])
        if len(builds) == len(whole):
            raise KeyboardInterrupt
        return build(search, plan)

    monkeypatch.setattr(to_loss, "MAX_SIZES", 2)
    whole, builds, build = rows(), [], ShapeSearch.build
    monkeypatch.setattr(ShapeSearch, "build", dying)
    with pytest.raises(KeyboardInterrupt):
        rows(output_dir=tmp_path / "broken")
    assert rows(output_dir=tmp_path / "broken") == whole and 1 < len(whole) == len(builds) - 1


def test_a_trained_student_that_misses_the_budget_gives_way_to_a_proved_one(run, audio, monkeypatch):
    monkeypatch.setattr(to_loss, "TRAINING_GAIN", 20.0)
    monkeypatch.setattr(BestWeights, "kept_step", 1)
    monkeypatch.setattr(BestWeights, "_load_best", lambda _: None)
    report = run(data=audio, max_loss=2, max_steps=2).report
    notes = " ".join(report["notes"])
    assert not chosen(report)["trained"] and "this one is untrained" in notes and "weights were kept" not in notes
    assert chosen(report)["bound"] <= 2 < max(each["bound"] for each in report["candidates"])
    assert chosen(report)["macs"] == report["student"]["macs"]


@pytest.mark.parametrize(("task", "measure"), [("ForSequenceClassification", "errors"), ("ForXVector", "equal")])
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
    wide = {"hidden_size": 64, "vocab_size": 8, **QUICK_TO_TRACE}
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


def test_the_next_command_of_several_budgets_has_a_folder_beside_theirs(cli, teacher, other_audio, clips, tmp_path):
    flags = ["--teacher", teacher, "--data", clips, "--eval_data", other_audio, "--max_steps", 0]
    output = cli("compress", *flags, "--sparsity", 0.01, 0.02, "--output_dir", f"{tmp_path}/out/")[1]
    assert set(re.findall(r"Try next: .* --output_dir (\S+)", output)) == {f"{tmp_path}/out-2"}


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
