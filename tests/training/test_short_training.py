"""What makes a short training help: whitened steps, a measured rate, and the best weights."""

import pytest
import torch
from safetensors.torch import load_file

from hf_speech_compress import DistillPruneTrainer
from hf_speech_compress.training import rate
from hf_speech_compress.training.whitened_adam import WhitenedAdam
from tests.support.models import assert_close, noise


def problem(scale=1.0):
    """A linear map whose inputs have a large mean and a few large directions, a little off its best weights."""
    inputs = noise(4096, 24) @ (noise(24, 24, seed=1) * torch.logspace(0, 2, 24)[:, None]) * scale + 30 * scale
    model = torch.nn.Linear(24, 8)
    model.load_state_dict({"weight": noise(8, 24, seed=2) / scale, "bias": torch.zeros(8)})
    targets = (model(inputs) + (inputs - inputs.mean(0)) @ noise(24, 8, seed=3) * 0.3 / scale).detach()
    return model, lambda rows=slice(None): (model(inputs[rows]) - targets[rows]).square().mean()


def whitened(model, loss, lr):
    optimizer = WhitenedAdam(model, model.parameters(), lr, (0.9, 0.98))
    optimizer.calibrate(loss)
    return optimizer


def trained(make_optimizer, scale=1.0):
    model, loss = problem(scale)
    optimizer, start = make_optimizer(model, loss), float(loss().detach())
    for _ in range(60):
        loss().backward()
        optimizer.step()
        optimizer.zero_grad()
    return float(loss().detach()) / start


def test_whitened_steps_beat_plain_adam_at_any_rate_and_ignore_the_inputs_scale():
    plain = min(
        trained(lambda model, loss, lr=lr: torch.optim.Adam(model.parameters(), lr)) for lr in (1e-4, 1e-3, 1e-2)
    )
    ours, scaled = (trained(lambda model, loss: whitened(model, loss, 0.02), scale) for scale in (1, 64))
    assert ours < plain / 3 and scaled == pytest.approx(ours, rel=0.2)


def test_the_measured_rate_does_the_stated_harm_and_leaves_the_weights():
    model, loss = problem()
    optimizer, start = whitened(model, loss, 1.0), {name: value.clone() for name, value in model.state_dict().items()}
    found = rate.find_rate(optimizer, lambda: loss(slice(2048)), lambda: loss(slice(2048, None)))
    assert_close(model.state_dict(), start, 0)
    loss(slice(2048)).backward()
    before, after = loss(slice(2048, None)).item(), []
    for step in (found, -2 * found):
        optimizer.move(step, remember=False)
        after.append(loss(slice(2048, None)).item())
    assert sum(after) / 2 / before - 1 == pytest.approx(rate.HARM, rel=0.1)


def test_training_that_ruins_the_student_hands_over_the_one_shot_start(run, tmp_path, monkeypatch):
    step = DistillPruneTrainer.training_step

    def ruining(trainer, *args):
        trainer.student.encoder.layers[0].layer_norm.bias.data += noise(32) * 10
        return step(trainer, *args)

    start = run(sparsity=0.3, max_steps=0, output_dir=tmp_path / "start")
    monkeypatch.setattr(DistillPruneTrainer, "training_step", ruining)
    result = run(sparsity=0.3, max_steps=6)
    stage = result.report["stages"][-1]
    assert [check[0] for check in stage["checks"]] == [0, 2, 4, 6] and stage["kept_step"] == 0
    assert_close(*(load_file(each.output_dir / "model.safetensors") for each in (result, start)), 0)
    assert "Step 0 of 6 did best" in " ".join(result.report["notes"]) and not list(result.output_dir.rglob("best-*"))
