from dataclasses import replace

import pytest
import torch
import transformers

from hf_speech_compress import Budget, UserError
from hf_speech_compress.checkpoints.families import compact_config
from hf_speech_compress.data.speech import Speech
from hf_speech_compress.devices import Timing
from hf_speech_compress.evaluation.profile import config_figures
from hf_speech_compress.evaluation.subjects import InPyTorch
from hf_speech_compress.pipeline.context import Context
from hf_speech_compress.pipeline.memory import default_batch
from hf_speech_compress.pipeline.recipe import load_recipe
from hf_speech_compress.pipeline.stages.student import student_config
from hf_speech_compress.pruning.methods.one_shot.pruner import OneShotPruner
from hf_speech_compress.recipes.catalog import read_recipe
from hf_speech_compress.training.trainer import DistillationTrainer
from tests.support.models import ROOT, size, stock_model, write_clips

TEACHER_SIZE = size(stock_model())


@pytest.mark.parametrize("recipe", ["fast", "dphubert"])
@pytest.mark.parametrize("steps", [0, 3])
def test_the_budget_holds_however_short_the_run(run, recipe, steps):
    assert 0.295 <= size(run(recipe=recipe, max_steps=steps, sparsity=0.7).model) / TEACHER_SIZE <= 0.3


def test_a_new_student_is_the_widest_that_fits_a_budget_in_macs(run):
    report, teacher = run(recipe="dicehubert", macs="4M").report, compact_config(stock_model().config)
    stage = load_recipe("dicehubert").stages[0]
    sizes = [
        config_figures(student_config(teacher, replace(stage, width=width), None))["macs"] for width in range(4, 33, 4)
    ]
    assert report["student"]["macs"] == max(macs for macs in sizes if macs <= 4e6)


@pytest.mark.parametrize("recipe", ["fast", "dphubert"])
def test_a_budget_in_macs(run, recipe):
    report = run(recipe=recipe, macs="4M").report
    assert report["student"]["macs"] <= 4e6 < report["teacher"]["macs"]
    assert 4e6 - report["student"]["macs"] <= 0.005 * report["teacher"]["macs"]


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_a_caller_without_gradients_gets_the_same_student(run, tmp_path, mode):
    def weights(name):
        return (run(output_dir=tmp_path / name, sparsity=0.5).output_dir / "model.safetensors").read_bytes()

    with mode():
        inside = weights("inside")
        assert not torch.is_grad_enabled()
    assert inside == weights("outside")


def test_whoever_may_read_the_config_may_read_the_weights(run):
    folder = run(sparsity=0.3, max_steps=0).output_dir
    assert (folder / "model.safetensors").stat().st_mode == (folder / "config.json").stat().st_mode


@pytest.mark.parametrize("measured", [3.0, 1.5])
def test_a_speed_budget_is_timed_and_a_miss_is_explained(run, time_follows_macs, monkeypatch, measured):
    whole = Budget.from_macs(stock_model().config, 1).reference
    monkeypatch.setattr("hf_speech_compress.pipeline.measuring.speed_of", lambda *_: (measured, 1.0))
    report = run(speedup=3, max_steps=0).report
    assert report["student"]["macs"] == pytest.approx(whole / 3, rel=0.04)
    assert ("timed at 1.50x, and 3.00x was asked for" in " ".join(report["notes"])) == (measured == 1.5)


def test_the_timing_flags_say_what_is_timed(run, monkeypatch):
    seen, timed = set(), Timing.in_turn

    def watching(timing, rivals, rounds, seconds):
        with timing.applied():
            seen.add((torch.get_num_threads(), timing.noise().shape))
        return timed(timing, rivals, 1, 0)

    def calls(subject, batches, device):
        seen.update((2, audio.shape) for audio in batches)
        return timed_calls(subject, batches, device)

    timed_calls = InPyTorch.timed_calls
    monkeypatch.setattr(InPyTorch, "timed_calls", calls)
    monkeypatch.setattr(Timing, "in_turn", watching)
    monkeypatch.setattr(Budget, "require_reachable", lambda *_: None)  # one round of timing is mostly noise
    flags = {"timing_device": "cpu", "timing_threads": 2, "timing_seconds": 0.5, "timing_batch_size": 3}
    report = run(speedup=1.2, max_steps=0, **flags).report
    assert seen == {(2, (3, 8000))} and torch.get_num_threads() == 1
    assert report["timing"] == {
        "hardware": "CPU, 2 threads",
        "precision": "fp32",
        "seconds": 0.5,
        "batch_size": 3,
        "whole_clips": False,
    }


def test_several_budgets_share_one_calibration(run, monkeypatch):
    calls, score = [], OneShotPruner.prepare
    monkeypatch.setattr(OneShotPruner, "prepare", lambda *args: calls.append(1) or score(*args))
    results = run(sparsity=[0.4, 0.7])
    assert [result.output_dir.name for result in results] == ["sparsity-0.4", "sparsity-0.7"] and len(calls) == 1
    assert [round(size(result.model) / TEACHER_SIZE, 2) for result in results] == [0.6, 0.3]


@pytest.mark.parametrize(
    ("recipe", "rates"),
    [
        (ROOT / "tests/fixtures/release-0.2-fast/fast.yaml", [4e-3, 2e-3, 1.25e-4]),
        (ROOT / "tests/fixtures/format-1-fast/fast.yaml", [4e-3, 2e-3, 5e-4]),
    ],
)
def test_the_rate_follows_the_width_and_a_saved_recipe_keeps_its_rates(recipe, rates):
    stage = load_recipe(recipe).stages[1]
    assert [stage.rate({}, stage.learning_rate, width) for width in (96, 192, 768)] == pytest.approx(rates)


def test_steps_and_rates_scale_in_proportion(run):
    stages = run(recipe="dphubert", max_steps=9, learning_rate=1e-3).report["stages"]
    assert [(stage["steps"], stage["learning_rate"]) for stage in stages] == [(6, 1e-3), (3, 5e-4)]


def test_minutes_are_shared_between_stages_by_the_clock(run, monkeypatch):

    now, step = [0.0], DistillationTrainer.training_step

    def slow_step(*args, **kwargs):
        now[0] += 20
        return step(*args, **kwargs)

    monkeypatch.setattr(DistillationTrainer, "training_step", slow_step)
    monkeypatch.setattr("time.monotonic", lambda: now[0])
    monkeypatch.setattr(Context, "step_seconds", 20.0)
    report = run(recipe="dphubert", max_steps=None, max_minutes=10).report
    assert [stage["steps"] for stage in report["stages"]] == [18, 9] and report["training"]["minutes"] <= 10


def test_step_two_goes_on_with_the_learned_projections(run, monkeypatch):

    starts, train = [], DistillationTrainer.train

    def note_start(trainer, **options):
        starts.append(torch.equal(trainer.objective.projections["1"].weight, torch.eye(32)))
        return train(trainer, **options)

    monkeypatch.setattr(DistillationTrainer, "train", note_start)
    run(recipe="dphubert")
    assert starts == [True, False]


def test_a_pruned_model_is_pruned_again(run, student):
    result = run(teacher=student, recipe="dphubert", sparsity=0.3)
    assert size(result.model) <= 0.7 * result.report["teacher"]["parameters"] <= 0.35 * TEACHER_SIZE


def test_skipped_files_are_in_the_report(run, tmp_path):
    data = write_clips(tmp_path / "data")
    (data / "broken.wav").write_text("no audio")
    facts = run(data=data).report["data"]
    assert facts["skipped"] == 1 and facts["skipped_files"][0]["file"] == "data/broken.wav"


def test_a_file_that_vanishes_during_the_run_is_skipped(run, tmp_path, monkeypatch):
    data, score = write_clips(tmp_path / "data"), OneShotPruner.prepare
    monkeypatch.setattr(OneShotPruner, "prepare", lambda *args: (data / "03.wav").unlink() or score(*args))
    assert run(data=data).report["data"]["skipped_files"] == [{"file": "data/03.wav", "reason": "missing"}]


@pytest.mark.parametrize("processes", [1, 4])
def test_gpus_reach_the_papers_batch_by_accumulation(processes):
    base, recipe = compact_config(transformers.HubertConfig()), load_recipe("dphubert")
    seconds, passes = default_batch(
        base, recipe.seconds_per_step, recipe.max_clip_seconds, torch.device("cuda"), processes
    )
    assert seconds * passes * processes == pytest.approx(640) and 15.6 <= seconds <= 100


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sparsity": 0.99}, "smallest reachable"),
        ({"recipe": "head-pruning", "sparsity": 0.75}, "by pruning heads"),
        ({"recipe": "truncate", "speedup": 2}, "needs a recipe that prunes"),
        ({"recipe": "weight-pruning", "macs": "1M"}, "Zeros save no time"),
        ({"sparsity": 75}, "such as 0.3"),
        ({"sparsity": 0.5, "params": "1M"}, "one budget"),
        ({"params": "1G"}, "above the teacher's"),
        ({"learning_rat": 1}, "Did you mean 'learning_rate'"),
        ({"per_device_train_batch_size": 8}, "--seconds_per_batch"),
        ({"keep": ["frontend"]}, "Did you mean 'front_end'"),
        ({"layers": [4]}, "hidden states 0 to 3"),
        ({"stock": True, "recipe": "dphubert"}, "stock class cannot express"),
        ({"keep": "width", "recipe": "dicehubert"}, "--keep forbids"),
        ({"lr": 1}, "Did you mean 'learning_rate'"),
        ({"teacher": None}, "needs --teacher"),
        ({"data": "./nowhere"}, "does not exist"),
        ({"push_to_hub": True}, "--hub_model_id"),
        ({"recipe": {**read_recipe("fast")[0], "max_loss": None}}, "needs a budget"),
    ],
)
def test_mistakes_are_refused_before_anything_is_written(run, tmp_path, options, message):
    with pytest.raises(UserError, match=message):
        run(**options)
    assert not (tmp_path / "out").exists()


def test_each_training_stage_hears_other_audio(run, monkeypatch):
    heard, step = [], DistillationTrainer.training_step

    def listening(trainer, model, inputs, *args):
        heard.append(inputs["input_values"].sum().item())
        return step(trainer, model, inputs, *args)

    monkeypatch.setattr(DistillationTrainer, "training_step", listening)
    run(recipe={"stages": [{"train": {"steps": 1}}] * 3}, max_steps=3)
    assert len(set(heard)) == 3


@pytest.mark.parametrize(("task", "wanted"), [("Model", (0.15, 4, 4)), ("ForCTC", (0.4, 2, 8))])
def test_a_bare_encoder_hears_shorter_and_cleaner_clips(run, tmp_path, monkeypatch, task, wanted):
    seen, train, shares, sample = [], DistillationTrainer.train, [], Speech.sample
    monkeypatch.setattr(Speech, "sample", lambda own, s, augment=0: shares.append(augment) or sample(own, s, augment))
    monkeypatch.setattr(DistillationTrainer, "train", lambda own, **k: seen.append(own.batches) or train(own, **k))
    getattr(transformers, f"Hubert{task}")(stock_model().config).save_pretrained(tmp_path / "teacher")
    data = write_clips(tmp_path / "long", 8, 7.9)
    run(teacher=tmp_path / "teacher", data=data, sparsity=0.3, max_steps=1, seconds_per_batch=16)
    assert (seen[0].augment, seen[0].repeats, seen[0].windows[:, 2].max() / 16_000) == wanted
    assert max(shares) == wanted[0]  # in calibration
