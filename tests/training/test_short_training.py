"""What makes a short training help: whitened steps, a measured rate, and the best weights."""

import pytest
import torch
from safetensors.torch import load_file

from hf_speech_compress.training import rate
from hf_speech_compress.training.best_weights import BestWeights
from hf_speech_compress.training.trainer import DistillationTrainer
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


@pytest.mark.parametrize("noise_at_small_steps", [-0.03, 0.03])
def test_noise_in_the_loss_does_not_mislead_the_rate(noise_at_small_steps):
    """As on wav2vec 2.0 Base, where 3e-3 added half to the loss and a tenth of that step took 3% off."""
    model, loss = problem()
    optimizer, start = whitened(model, loss, 1.0), model.bias.detach().clone()
    loss().backward()
    optimizer.move(1.0, remember=False)
    unit = (model.bias.detach() - start).norm()
    optimizer.move(-1.0, remember=False)
    optimizer.zero_grad()
    start = model.bias.detach().clone()

    def noisy():
        step = (model.bias - start).norm() / unit
        return 1 + 0.5 * (step / 3e-3) ** 2 + noise_at_small_steps * (step > 0)

    assert rate.find_rate(optimizer, loss, noisy) == pytest.approx(3e-3 * (rate.HARM / 0.5) ** 0.5, rel=0.6)


def test_after_a_ruinous_third_training_goes_on_from_the_best_weights_more_slowly(run, monkeypatch):
    step, seen = DistillationTrainer.training_step, []

    def ruining_once(trainer, *args):
        bias = trainer.student.encoder.layers[0].layer_norm.bias.data
        seen.append((bias.clone(), trainer.lr_scheduler.base_lrs[0]))
        bias += noise(32) * 10 * (len(seen) == 1)
        return step(trainer, *args)

    monkeypatch.setattr(DistillationTrainer, "training_step", ruining_once)
    first, ruined, *later = (loss for _, loss in run(sparsity=0.1, max_steps=6).report["stages"][-1]["checks"])
    assert max(first, *later) < ruined / 2
    assert torch.equal(seen[2][0], seen[0][0]) and seen[2][1] == seen[0][1] / 4


def test_training_that_ruins_the_student_hands_over_the_one_shot_start(run, tmp_path, monkeypatch):
    step = DistillationTrainer.training_step

    def ruining(trainer, *args):
        trainer.student.encoder.layers[0].layer_norm.bias.data += noise(32) * 10
        return step(trainer, *args)

    start = run(sparsity=0.3, max_steps=0, output_dir=tmp_path / "start")
    monkeypatch.setattr(DistillationTrainer, "training_step", ruining)
    result = run(sparsity=0.3, max_steps=6)
    stage = result.report["stages"][-1]
    assert [check[0] for check in stage["checks"]] == [0, 2, 4, 6] and stage["kept_step"] == 0
    assert_close(*(load_file(each.output_dir / "model.safetensors") for each in (result, start)), 0)
    assert "Step 0 of 6 did best" in " ".join(result.report["notes"]) and not list(result.output_dir.rglob("best-*"))


@pytest.mark.parametrize(
    ("losses", "kept"),
    [
        ([26, 24, 23.1, 23.3], 3),
        ([26, 24, 20, 23], 2),
        ([20, 21, 21, 20.1], 0),
        ([0, 0], 1),
        ([-20, -26, -25.9], 2),
        ([-20, -26, -23], 1),
    ],
)
def test_the_last_weights_win_a_near_tie_but_never_lose_to_the_start(tmp_path, losses, kept):
    best = BestWeights(torch.nn.Linear(1, 1), float, 3, None, tmp_path, False)
    best.history = [list(check) for check in enumerate(losses)]
    assert best.kept_step == kept and not best._is_ruined()
