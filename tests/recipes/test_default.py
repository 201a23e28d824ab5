"""The plain command: the fastest student that is proved good."""

import json
import shlex
import shutil
from contextlib import nullcontext
from dataclasses import fields

import pytest
import transformers

from hf_speech_compress import CompressionConfig, UserError, compress, log
from hf_speech_compress.cli.parser import build_parser
from hf_speech_compress.pipeline.run_folder import RunFolder
from hf_speech_compress.pipeline.size_search import SizeSearch
from hf_speech_compress.pipeline.stages import train
from hf_speech_compress.report.verdicts import harder_speech_sentence
from hf_speech_compress.training import best_weights
from hf_speech_compress.training.trainer import DistillationTrainer
from tests.support.models import ROOT, size, write_clips, write_lines
from tests.test_format_1 import CLIPS, STORED

pytestmark = pytest.mark.usefixtures("time_follows_macs")


@pytest.fixture(scope="module")
def audio(tmp_path_factory):
    return write_clips(tmp_path_factory.mktemp("audio"), 90, 4.0)


@pytest.fixture
def slow_device(monkeypatch):
    monkeypatch.setattr(train, "PATIENCE_SECONDS", 0.0)


def test_the_plain_command_gives_a_good_student_and_ends_on_one_screen(
    cli, quick_teacher, audio, tmp_path, slow_device
):
    code, output, error = cli("compress", "--teacher", quick_teacher, "--data", audio, "--output_dir", tmp_path)
    report = json.loads((tmp_path / "compression_report.json").read_text())
    (chosen,) = (row for row in report["candidates"] if row["chosen"])
    good = [row for row in report["candidates"] if row["loss"] <= 1 and row["bound"] <= 3]
    assert code == 0 and report["quality"]["verdict"] == "good" and report["training"]["steps"] == 0
    assert chosen["macs"] == report["student"]["macs"] == min(row["macs"] for row in good) < report["teacher"]["macs"]
    assert "fastest student that is still good" in error and "train (" not in error and len(output.splitlines()) <= 12
    assert all(words in output for words in ("Speed:", "Size:", "Verdict: good", "A drop-in", f"Saved in {tmp_path}"))
    assert f"--data {audio} --output_dir {tmp_path}-2 --int8\n" in output
    assert set(report["harder_speech"]) == {"noisy", "8_khz"}
    assert harder_speech_sentence(report) in output and "Its features" in (tmp_path / "README.md").read_text()


@pytest.mark.parametrize(
    ("basis", "noisy", "words"),
    [
        ("confidence", 4.0, "about 4.0 points in noise (95% interval 0.0 to 9.0), and is about 0.5 points at 8 kHz"),
        ("shift", 4.0, "lie further from the teacher's in noise, at a cost"),
        ("shift", 0.5, "stay close to the teacher's in noise and at 8 kHz"),
    ],
)
def test_harder_speech_is_given_in_points_only_where_they_hold(basis, noisy, words):
    losses = {"noisy": noisy, "8_khz": 0.5}
    harder = {kind: {"basis": basis, "loss": loss, "interval": [0, 9]} for kind, loss in losses.items()}
    assert words in harder_speech_sentence({"quality": {"limits": [1, 3]}, "harder_speech": harder})


def test_too_little_audio_is_refused_before_any_pruning(teacher, clips, tmp_path, capsys):
    # Two of the twelve clips are held out, so a minute of them takes a little over six.
    with pytest.raises(UserError, match=r"about 1 minute, .* 7 minutes with --data. A budget in size"):
        compress(teacher, clips, output_dir=tmp_path)
    assert "Measuring" not in capsys.readouterr().err
    assert (
        compress(teacher, clips, output_dir=tmp_path, sparsity=0.3, max_steps=0).report["quality"]["verdict"]
        == "unproven"
    )


def test_after_ctrl_c_the_best_so_far_loads_and_the_command_goes_on(cli, quick_teacher, audio, tmp_path, monkeypatch):
    command = ["compress", "--teacher", quick_teacher, "--data", audio, "--output_dir", tmp_path, "--max_steps", 0]
    keep, kept = RunFolder.keep, []

    def stopping(folder, student, export):
        keep(folder, student, export)
        kept.append(size(student.encoder))
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(RunFolder, "keep", stopping)
        code, _, error = cli(*command)
    assert code == 130 and f"The best student so far is in {tmp_path}" in error
    assert [size(transformers.AutoModel.from_pretrained(tmp_path))] == kept
    assert cli(*command)[0] == 0 and size(transformers.AutoModel.from_pretrained(tmp_path)) <= kept[0]


def test_training_ends_once_the_held_out_error_stops_falling(run, monkeypatch):
    errors = iter([1.0, 0.9, 0.8, 0.79, 0.7])
    monkeypatch.setattr(best_weights, "FIRST_DOUBLING", 3)
    monkeypatch.setattr(train, "_held_out_error", lambda *_: lambda: next(errors))
    monkeypatch.setattr(train, "PATIENCE_SECONDS", 1e9)
    stage = run(sparsity=0.5, max_steps=None).report["stages"][-1]
    assert [step for step, _ in stage["checks"]] == [0, 3, 6, 12, 15] and stage["kept_step"] == 15


def test_the_checks_see_a_change_that_a_count_of_units_would_not(run):
    checks = run(sparsity=0.5, max_steps=6).report["stages"][-1]["checks"]
    assert len({error for _, error in checks}) == len(checks) == 4


def test_a_slow_device_trains_only_when_asked(run, slow_device, student, tmp_path, monkeypatch):
    assert run(sparsity=0.5, max_steps=None).report["training"]["steps"] == 0
    monkeypatch.setattr(DistillationTrainer, "train", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        run(student=student, max_steps=None, output_dir=tmp_path / "more")


def test_whether_to_train_follows_from_real_steps(run, monkeypatch, tmp_path):
    for seconds, trains in ((0.01, True), (10.0, False)):
        monkeypatch.setattr("hf_speech_compress.pipeline.context.time_training_pass", lambda *_, s=seconds: s)
        monkeypatch.setattr(DistillationTrainer, "train", lambda *_, **__: 1 / 0)
        with pytest.raises(ZeroDivisionError) if trains else nullcontext():
            run(sparsity=0.5, max_steps=None, output_dir=tmp_path / str(trains))


def test_long_phases_show_their_progress(run, monkeypatch, capsys):
    monkeypatch.setattr(log, "SECONDS_BETWEEN_LINES", 0.0)
    run(sparsity=0.5, max_steps=0)
    lines = [line.partition(":")[0] for line in capsys.readouterr().err.splitlines() if line.endswith(" left")]
    assert {"Measuring the teacher", "Ranking the units", "Refitting", "Evaluating the student"} <= set(lines)


def test_a_config_declares_each_flag_and_gives_its_command_back(teacher, clips, tmp_path):
    names = {f"--{field.name}" for field in fields(CompressionConfig)} - {"--training_args"}
    parser, commands = build_parser()
    assert set(commands["compress"].flags()) == {*names, "-h", "--help"}
    flags = {"sparsity": [0.3], "max_steps": 0, "timing_seconds": 0.5, "seed": 3, "precision": "fp32", "layers": [2]}
    config = CompressionConfig(str(teacher), [str(clips)], str(tmp_path / "a b"), **flags, hub_token="hf_secret")
    parsed = vars(parser.parse_args(shlex.split(config.command())[1:]))
    del parsed["command"]
    assert CompressionConfig(**parsed).command() == config.command() and "hf_secret" not in config.command() + repr(
        config
    )
    assert compress(config)[0].report["options"]["seed"] == 3


def test_labels_are_part_of_a_runs_identity(run, tmp_path):
    files = sorted(write_clips(tmp_path / "other", 4, seed=50).iterdir())
    rows = [{"audio": str(file)} for file in files]
    run(eval_data=write_lines(tmp_path / "dev.jsonl", rows), max_steps=0)
    with pytest.raises(UserError, match=r"other settings \(labels\)"):
        run(eval_data=write_lines(tmp_path / "dev.jsonl", [{**row, "text": "A"} for row in rows]), max_steps=0)


@pytest.mark.parametrize("name", ["run-folder-2-search", "run-folder-3-search"])
def test_a_stopped_search_of_an_earlier_release_goes_on_with_its_sizes_in_one_measure(tmp_path, monkeypatch, name):
    anything_passes = SizeSearch(1e3, 1e3, most_sizes=1)  # its few clips give no interval
    monkeypatch.setattr("hf_speech_compress.pipeline.to_loss._search_for", lambda *_: anything_passes)
    folder = shutil.copytree(ROOT / "tests/fixtures" / name, tmp_path / "out")
    stored = json.loads((folder / "run/candidates/0/candidate.json").read_text())
    report = compress(
        STORED / "checkpoint", CLIPS, output_dir=folder, max_loss=60, max_steps=0, seconds_per_batch=1
    ).report
    assert report["candidates"][0]["macs"] == stored["macs"] and report["options"]["max_loss"] == 60
    assert report["candidates"][0]["loss"] != round(stored["loss"], 2)


def test_a_stopped_run_without_a_budget_keeps_its_stored_size(tmp_path):
    folder = shutil.copytree(ROOT / "tests/fixtures/run-folder-2-plain", tmp_path / "out")
    report = compress(STORED / "checkpoint", CLIPS, output_dir=folder, max_steps=2, seconds_per_batch=1).report
    assert report["options"]["sparsity"] == 0.75 <= report["sparsity"] and report["training"]["steps"] == 2
