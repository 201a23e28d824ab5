import json
import subprocess
import sys
from pathlib import Path

import pytest

from hf_speech_compress import demo
from hf_speech_compress.pipeline.recipe import load_recipe
from hf_speech_compress.recipes.catalog import packaged
from hf_speech_compress.training import safety
from tests.support.models import run_python, write_clips

COMMAND = Path(sys.executable).with_name("hf-speech-compress")


@pytest.mark.parametrize("arguments", [["--help"], ["compress", "--help"], ["recipes"]])
def test_help_and_recipes_do_not_import_torch(arguments):
    done = run_python("-X", "importtime", COMMAND, *arguments)
    assert "fast" in done.stdout and "torch" not in done.stderr


def test_a_printed_recipe_is_the_recipe(cli, tmp_path):
    listing = cli("recipes")[1]
    assert all(name in listing for name in packaged())
    (tmp_path / "mine.yaml").write_text(cli("recipes", "skill")[1])
    assert load_recipe(tmp_path / "mine.yaml") == load_recipe("skill")


def test_dashes_repeated_data_and_trainer_flags(cli, teacher, clips, tmp_path):
    other = write_clips(tmp_path / "other", 4, seed=100)
    flags = ["--data", clips, "--data", clips / "00.wav", "--eval-data", other, "--params=20k", "--max-steps", 2]
    flags += ["--gradient-accumulation-steps", 2, "--gradient_checkpointing"]
    flags += ["--seconds-per-batch", 3, "--bf16", "false"]
    code, output, _ = cli("compress", "--teacher", teacher, "--output-dir", tmp_path / "my-out", *flags)
    report = json.loads((tmp_path / "my-out" / "compression_report.json").read_text())
    assert code == 0 and report["data"]["entries"] == 13 and report["training"]["seconds_per_step"] == 6
    assert f"Speed: {report['speedup']:.2f}x the teacher's" in output and "parameters in the encoder" in output
    assert "Verdict: " in output and f"Saved in {tmp_path / 'my-out'}." in output and len(output.splitlines()) <= 12


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--sparsty", "0.5"], "Did you mean '--sparsity'"),
        (["--weight_decy", "0.1"], "Did you mean '--weight_decay'"),
        (["--max_steps", "ten"], "invalid int value"),
        (["--lr", "1e-4"], "Did you mean '--learning_rate'"),
        (["--batch_size", "8"], "Did you mean '--seconds_per_batch'"),
        (["--model", "m"], "Did you mean '--teacher'"),
        (["--device", "cuda:99"], "cannot be used"),
        (["--seed", "x"], "invalid int value"),
        (["--sparsity", "75%"], "such as 0.3"),
        (["--recipe", "dphubrt"], "Did you mean 'dphubert'"),
        (["--seconds_per_batch", "0"], "0.25 or more"),
        (["--max_minutes", "nan"], "above 0"),
        (["--report_to", "nowhere"], "nowhere"),
    ],
)
def test_a_mistake_is_one_message(cli, teacher, clips, tmp_path, flags, message):
    code, output, error = cli(
        "compress", "--teacher", teacher, "--data", clips, "--output_dir", tmp_path / "out", *flags
    )
    assert (code, output) == (2, "") and message in error and error.count("\n") == 1
    assert not (tmp_path / "out").exists()


def test_the_demo_runs_offline_without_a_warning(tmp_path, monkeypatch):
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    program = """if True:
        from hf_speech_compress.cli.main import main
        from hf_speech_compress.pruning.methods.one_shot import pruner as one_shot
        one_shot.MIN_SECONDS, one_shot.FRAMES_PER_FFN_UNIT = 64, 0
        main(["demo"])"""
    done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True, check=True)
    report = json.loads((tmp_path / "demo-student" / "compression_report.json").read_text())
    assert "warn" not in done.stderr.lower() and "not HuBERT" in done.stderr
    assert report["student"]["macs"] <= 90e6 and report["similarity"]["layers"][-1]["cosine"] > 0.8
    assert sum(file.stat().st_size for file in demo.SPEECH.iterdir()) <= 2e6


def test_evaluate_says_that_models_take_no_flag(cli, clips):
    assert "without a flag" in cli("evaluate", "m", "--model", "m", "--data", clips)[2]


def test_flags_work_or_say_that_they_do_not_and_the_run_says_what_it_takes(cli, teacher, clips, tmp_path, monkeypatch):
    saved, commit = [], safety.commit
    monkeypatch.setattr(safety, "commit", lambda folder, *rest: saved.append(folder.name) or commit(folder, *rest))
    recipe = tmp_path / "short.yaml"
    recipe.write_text("seconds_per_step: 8\nstages: [{train: {steps: 18}}]")
    flags = [
        "--recipe",
        recipe,
        "--save_steps",
        8,
        "--device",
        "cpu",
        "--seconds_per_batch",
        2,
        "--use_liger_kernel",
        "false",
    ]
    code, _, error = cli("compress", "--teacher", teacher, "--data", clips, "--output_dir", tmp_path / "out", *flags)
    assert code == 0 and saved[:2] == ["checkpoint-8", "checkpoint-16"] and "--use_liger_kernel has no effect" in error
    for words in ("18 steps", "GB of memory", "GB of disk", "--max_minutes 30", "take about", "accumulation_steps 4"):
        assert words in error
