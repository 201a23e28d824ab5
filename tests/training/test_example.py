"""The example script, and the end that it shares with anyone's own script on the Trainer."""

import json
import os
import runpy
import shutil
import signal

import pytest
import transformers
from huggingface_hub import ModelCard

from hf_speech_compress import Budget, DistillPruneArguments, DistillPruneTrainer, add_gates
from hf_speech_compress.evaluation import pictures
from tests.support import quick
from tests.support.hub import WRITE_TOKEN
from tests.support.models import ROOT, size, stock_model, write_clips

SCRIPT = ROOT / "examples/run_distill_prune.py"


@pytest.fixture
def script(teacher, clips, tmp_path, capsys):
    """Runs the script, or a copy. Returns its exit status, standard output and standard error."""

    def call(*flags, file=SCRIPT):
        usual = ["--teacher", teacher, "--data", clips, "--max_steps", 6, "--seconds_per_batch", 4]
        capsys.readouterr()
        try:
            runpy.run_path(file)["main"](list(map(str, [*usual, "--output_dir", tmp_path / "out", *flags])))
        except SystemExit as stop:
            return (stop.code, *capsys.readouterr())
        return (0, *capsys.readouterr())

    return call


@pytest.fixture
def edited(tmp_path):
    old = "LayerwiseObjective(teacher.config, student.config"
    (tmp_path / "mine.py").write_text(SCRIPT.read_text().replace(old, f"{old}, layers=[1, 2], l1=0, l2=1"))
    return tmp_path / "mine.py"


def stop_at(monkeypatch, step, number=signal.SIGTERM):
    steps, training_step = iter(range(1, 1000)), DistillPruneTrainer.training_step

    def stopping(*args, **kwargs):
        if next(steps) == step:
            os.kill(os.getpid(), number)
        return training_step(*args, **kwargs)

    monkeypatch.setattr(DistillPruneTrainer, "training_step", stopping)


def test_an_edited_copy_runs_its_edits_to_any_budget_and_ends_as_compress_does(script, edited, tmp_path, monkeypatch):
    monkeypatch.setattr(pictures, "curves_picture", quick.curves_picture)
    code, output, _ = script("--params", "20k", "--logging_steps", 1, "--report_to", "tensorboard", file=edited)
    out = tmp_path / "out"
    report, card = json.loads((out / "compression_report.json").read_text()), (out / "README.md").read_text()
    assert code == 0 and 19_000 < size(transformers.AutoModel.from_pretrained(out)) <= 20_000
    assert all("loss_l2" in stage["curve"][0] and "loss_l1" not in stage["curve"][0] for stage in report["stages"])
    assert all(words in output for words in ("Speed:", "Size:", "Verdict:")) and report["training"]["steps"] == 6
    assert (
        "Peng et al." in card and "training_curves.png" in card and (out / "training_curves.png").stat().st_size > 5000
    )
    logged = [line for line in output.splitlines() if "lambda1" in line]
    assert len(logged) == 4 and all(name in logged[0] for name in ("lambda2", "expected_sparsity", "target_sparsity"))
    assert any(b"lambda2" in file.read_bytes() for file in out.rglob("events.*"))
    assert script("--params", "20k", file=edited)[1].endswith(output[output.index("Speed:") :])


def test_any_other_flag_gives_the_command_that_has_it(script, edited, tmp_path):
    message = script("--int8", "--hub_token", "hf_secret", file=edited)[0]
    assert "no --int8" in message and "hf-speech-compress compress --recipe dphubert --teacher" in message
    assert "hf_secret" not in message and not (tmp_path / "out").exists()


def test_the_users_files_are_neither_replaced_nor_uploaded(script, hub, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "vocab.json").write_text("mine")
    code, _, error = script("--push_to_hub", "--hub_model_id", "tester/mine", "--hub_token", WRITE_TOKEN)
    assert code == 2 and "vocab.json" in error and ("models", "tester/mine") not in hub.repos
    assert os.listdir(tmp_path / "out") == ["vocab.json"]


@pytest.mark.parametrize(("step", "number"), [(2, signal.SIGTERM), (5, signal.SIGINT)])
def test_it_stops_in_one_line_and_resumes_only_under_the_same_settings(
    script, edited, tmp_path, monkeypatch, step, number
):
    assert script("--sparsity", 0.2, "--output_dir", tmp_path / "unbroken")[0] == 0
    stop_at(monkeypatch, step, number)
    code, _, error = script("--sparsity", 0.2)
    assert code == 128 + number and error.splitlines()[-1].startswith("Stopped and saved at step")
    assert "sparsity was 0.2" in script("--sparsity", 0.75)[2]
    assert "learning_rate was 0.0002" in script("--sparsity", 0.2, "--learning_rate", 1e-3)[2]
    assert "objective was" in script("--sparsity", 0.2, file=edited)[2]
    assert script("--sparsity", 0.2)[0] == 0
    assert len({(tmp_path / name / "model.safetensors").read_bytes() for name in ("out", "unbroken")}) == 1


def test_missing_data_is_one_line(script):
    code, _, error = script("--data", "nowhere/at/all")
    assert code == 2 and error.count("\n") == 1 and "does not exist" in error


def test_the_steps_that_the_script_of_release_0_6_left_go_on(script, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        stop_at(patch, 5)
        script("--output_dir", tmp_path / "new")
    for old, new in (("step-2", "training-2"), ("sliced", "model-1")):
        shutil.copytree(tmp_path / "new" / "run" / new, tmp_path / "out" / old)
    (tmp_path / "out" / "step-1").mkdir()
    stop_at(monkeypatch, 2)  # one step is left
    code, output, _ = script()
    assert code == 0 and "Verdict: unproven" in output


def test_any_trainer_writes_its_card_and_pushes_only_the_student(teacher, clips, hub, cli, tmp_path):
    model, other = transformers.AutoModel.from_pretrained(teacher), write_clips(tmp_path / "other", 6, seed=50)
    pushing = {"push_to_hub": True, "hub_model_id": "tester/own", "hub_token": WRITE_TOKEN}
    args = DistillPruneArguments(tmp_path / "out", max_steps=2, seconds_per_batch=4, save_minutes=0, **pushing)
    trainer = DistillPruneTrainer(
        add_gates(model), model, args, clips, other, budget=Budget.from_sparsity(model.config, 0.5)
    )
    trainer.train()
    trainer.save_model()
    (tmp_path / "out" / "processing.py").write_text("mine")
    assert hub.repos["models", "tester/own"] == {}
    trainer.create_model_card()
    assert ModelCard.load(tmp_path / "out" / "README.md").data.license == "cc-by-4.0"
    assert trainer.push_to_hub() == f"{hub.url}/tester/own" and trainer.finish().report["quality"]["clips"] == 6
    pushed = hub.repos["models", "tester/own"]
    assert "compression_report.json" in pushed and not [
        name for name in pushed if "checkpoint" in name or name == "processing.py"
    ]
    assert size(transformers.AutoModel.from_pretrained("tester/own")) <= size(stock_model()) / 2
    assert cli("evaluate", tmp_path / "out", "--teacher", teacher, "--data", other, "--update_card")[0] == 0


def test_a_trainer_without_evaluation_data_proves_nothing(teacher, clips, tmp_path):
    trainer = DistillPruneTrainer(
        teacher, teacher, DistillPruneArguments(tmp_path, max_steps=1, seconds_per_batch=4), clips
    )
    trainer.train()
    result = trainer.finish("My method", "My paper")
    assert result.report["quality"]["verdict"] == "unproven" and "learnt from the held-out audio" in str(result)
    assert "My paper" in (tmp_path / "README.md").read_text()
