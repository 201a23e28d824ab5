"""Programs written against earlier releases keep working: the hooks that their docs describe, and their runs."""

import shutil
from dataclasses import dataclass

import pytest
import torch
from safetensors.torch import load_file

from hf_speech_compress import Objective, compress
from hf_speech_compress.pruning.pruner import Pruner
from hf_speech_compress.training.trainer import DistillationTrainer
from tests.support.models import ROOT, assert_close, noise
from tests.test_format_1 import CLIPS, STORED


def test_a_users_objective_gets_every_hook(run):
    called = set()

    class EveryHook(Objective):
        name = "every-hook"

        @dataclass
        class Options:
            beta: float = 1.0

        def build(self, teacher, student):
            self.projection = torch.nn.Linear(student.hidden_size, teacher.hidden_size)
            self.teacher_depth = 2

        def prepare(self, teacher, student, audio):
            batch = next(iter(audio(1.0)))
            assert teacher(batch).last_hidden_state.shape == student.encode(batch).last.shape
            called.add("prepare")

        def targets(self, teacher):
            assert len(teacher.hidden_states) == 3 and teacher.features.shape == teacher.last.shape
            assert teacher.extract_features.shape == (*teacher.last.shape[:2], 12)
            return {"last": teacher.last}

        def draw_mask(self, batch, frames):
            return (torch.arange(frames) % 4 == 0).expand(batch, -1)

        def masked_targets(self, run_teacher):
            return {"masked": run_teacher().last}

        def forward(self, student, targets, mask):
            assert not torch.equal(targets["last"], targets["masked"]) and mask.any()
            return {"own": self.options.beta * (self.projection(student.last) - targets["last"]).abs().mean()}

        def finish(self, student):
            called.add("finish")
            return student

        def describe(self):
            return {"beta": self.options.beta}

    stages = [{"student": {"layers": 2}}, {"train": {"steps": 4, "objective": {"name": "every-hook", "beta": 0.5}}}]
    stage = run(recipe={"stages": stages}).report["stages"][-1]
    assert called == {"prepare", "finish"} and stage["objective"] == {"beta": 0.5} and "loss_own" in stage["curve"][0]


def test_a_users_pruner_chooses_the_units(run):
    class FirstUnits(Pruner):
        name = "first-units"

        @dataclass
        class Options:
            sign: float = 1.0

        def score(self, model, groups, calibration):
            assert next(iter(calibration.batches(1.0))).dim() == 2
            heads = -self.options.sign * torch.arange(float(model.config.num_attention_heads))
            return [heads if chosen else None for chosen in groups]

    stages = [{"prune": {"pruner": {"name": "first-units", "sign": 2}, "units": ["heads"], "keep": "1/2"}}]
    assert run(recipe={"stages": stages}).model.config.kept_heads == [[0, 1]] * 3


@pytest.mark.parametrize(
    ("name", "flags"),
    [("format-1-fast", {}), ("release-0.2-fast", {"keep": ["front_end"]}), ("run-folder-2", {"keep": ["front_end"]})],
)
def test_a_stopped_run_of_the_default_recipe_ends_as_that_release_ended_it(tmp_path, monkeypatch, name, flags):
    stored = ROOT / "tests/fixtures" / name
    folder, step, started = (
        shutil.copytree(stored / "unfinished", tmp_path / "out"),
        DistillationTrainer.training_step,
        [],
    )

    def counted(trainer, *args, **kwargs):
        started.append(trainer.state.global_step)
        return step(trainer, *args, **kwargs)

    monkeypatch.setattr(DistillationTrainer, "training_step", counted)
    # On so little held-out audio, rounding could decide which step is kept. The stored runs kept their last.
    monkeypatch.setattr("hf_speech_compress.pipeline.stages.train._held_out_error", lambda *_: lambda: 0.0)
    options = {"output_dir": folder, "sparsity": 0.3, "max_steps": 4, "seconds_per_batch": 1, **flags}
    result = compress(STORED / "checkpoint", CLIPS, **options)
    assert started == [2, 3]
    theirs = type(result.model).from_pretrained(folder)
    theirs.load_state_dict(load_file(stored / "finished.safetensors"))
    assert_close(result.model(noise(1, 8000))[0], theirs(noise(1, 8000))[0], 2e-3)
    assert compress(STORED / "checkpoint", CLIPS, **options).report == result.report
