"""What users stored in format 1 opens in every later release. The fixtures are never regenerated."""

import shutil

import numpy as np
import pytest
import transformers
from safetensors.torch import load_file

from hf_speech_compress import compress
from hf_speech_compress.pipeline.recipe import load_recipe
from hf_speech_compress.training.trainer import DistillationTrainer
from tests.support.models import ROOT, assert_close

STORED = ROOT / "tests/fixtures/format-1"
# Whole numbers, so that the run's fingerprint of its data is the same on every platform.
CLIPS = [(np.arange(8000) * (101 + 37 * number) % 4001 - 2000).astype("int16") for number in range(6)]
OPTIONS = {"recipe": STORED / "recipe.yaml", "sparsity": 0.3, "max_steps": 4, "seconds_per_batch": 1}


@pytest.mark.parametrize("own_code", [False, True])
def test_the_checkpoint_gives_its_outputs(own_code):
    wanted = load_file(STORED / "outputs.safetensors")
    model = transformers.AutoModel.from_pretrained(STORED / "checkpoint", trust_remote_code=own_code)
    assert_close(model(wanted["audio"]).last_hidden_state, wanted["last_hidden_state"])


def test_the_recipe_keeps_its_values():
    prune, train = load_recipe(STORED / "recipe.yaml").stages
    assert (prune.pruner["name"], prune.kept_share) == ("magnitude", 0.9)
    assert (train.steps, train.gates.units, train.objective["l2"]) == (100, ["heads", "ffn"], 0.5)


def test_the_run_goes_on_from_its_second_step(tmp_path, monkeypatch):
    folder, step, started = (
        shutil.copytree(STORED / "unfinished", tmp_path / "out"),
        DistillationTrainer.training_step,
        [],
    )

    def counted(trainer, *args, **kwargs):
        started.append(trainer.state.global_step)
        return step(trainer, *args, **kwargs)

    monkeypatch.setattr(DistillationTrainer, "training_step", counted)
    report = compress(STORED / "checkpoint", CLIPS, output_dir=folder, **OPTIONS).report
    assert started == [2, 3] and report["sparsity"] >= 0.3
