"""What the benchmark of the papers' recipes adds to a run must not change the run."""

from contextlib import nullcontext

import pytest
import torch
from safetensors.torch import load_file

from benchmarks.emulated_bf16 import EmulatedBf16
from benchmarks.papers import HELD_OUT_LOSSES, WithUntrainedLoss
from hf_speech_compress.recipes.catalog import read_recipe
from tests.support.models import noise


def held_out_losses(result):
    return [row["eval_loss"] for row in result.report["stages"][0]["curve"] if "eval_loss" in row]


def test_emulated_products_are_torchs_own_in_bf16():
    def gradient(mode, dtype):
        inputs = noise(2, 8, 40).to(dtype).requires_grad_()
        with mode:
            frames = torch.conv1d(inputs, noise(16, 8, 3, seed=1).to(dtype)).mT
            (frames @ noise(16, 16, seed=2).to(dtype)).square().sum().backward()
        return inputs.grad.float()

    native = gradient(nullcontext(), torch.bfloat16)
    emulated, unrounded = gradient(EmulatedBf16(), torch.bfloat16), gradient(nullcontext(), torch.float32)
    assert (emulated - native).norm() < (unrounded - native).norm()


def test_an_emulated_run_has_the_losses_of_one_in_torchs_own_bf16(run, tmp_path):
    options = {"recipe": "weight-pruning", "sparsity": 0.3, "max_steps": 3, "precision": "bf16", **HELD_OUT_LOSSES}
    native = run(output_dir=tmp_path / "native", **options)
    with EmulatedBf16():
        emulated = run(output_dir=tmp_path / "emulated", **options)
    assert len(held_out_losses(native)) == 2
    assert held_out_losses(emulated) == pytest.approx(held_out_losses(native), rel=0.02)


def test_the_untrained_loss_is_measured_pruned_and_leaves_the_student_as_it_would_be(run, monkeypatch, tmp_path):
    recipe = read_recipe("weight-pruning")[0]
    recipe["stages"][0]["train"].update(objective="layerwise")
    options = {"recipe": recipe, "sparsity": 0.3, "max_steps": 6, **HELD_OUT_LOSSES}
    plain = run(output_dir=tmp_path / "plain", **options)
    monkeypatch.setattr("hf_speech_compress.pipeline.stages.train.WeightPruning", WithUntrainedLoss)
    measured = run(output_dir=tmp_path / "measured", **options)

    unpruned, untrained, _ = held_out_losses(measured)
    assert untrained > unpruned
    found, wanted = (load_file(result.output_dir / "model.safetensors") for result in (measured, plain))
    assert all(torch.equal(found[name], wanted[name]) for name in wanted)
