import pytest
import torch
import transformers
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from hf_speech_compress import Budget, DistillPruneArguments, DistillPruneTrainer, UserError, add_gates
from hf_speech_compress.checkpoints.families import to_compact
from hf_speech_compress.distillation.ffn_average import FfnAverageObjective
from hf_speech_compress.distillation.masked_distillation import MaskedDistillationObjective
from hf_speech_compress.training.lagrangian import Lagrangian
from hf_speech_compress.training.weight_pruning import WeightSchedule
from tests.support.models import assert_close, noise, size, stock_model, tones

STILL = dict.fromkeys(["hidden_dropout", "attention_dropout", "activation_dropout", "feat_proj_dropout"], 0.0)
CLIPS = [tones(1, seed) for seed in range(8)]


def make(folder, gated=True, data=CLIPS, **options):
    teacher = stock_model(**STILL)
    defaults = {"max_steps": 4, "seconds_per_batch": 2, "logging_steps": 1, "use_cpu": True, "disable_tqdm": True}
    student = add_gates(teacher) if gated else to_compact(stock_model(seed=1, **STILL))
    budget = Budget.from_sparsity(teacher.config, 0.6) if gated else None
    args = DistillPruneArguments(str(folder), **{**defaults, "learning_rate": 1e-3, **options})
    return DistillPruneTrainer(student, teacher, args, data, data, budget=budget)


def weights(trainer):
    return torch.cat([parameter.detach().flatten() for parameter in trainer.learner.parameters()])


def test_gates_reach_the_target_and_everything_is_logged(tmp_path):
    trainer = make(tmp_path, max_steps=150, gate_learning_rate=0.1, warmup_steps=0.05, report_to="tensorboard")
    before = {name: value.clone() for name, value in trainer.teacher.encoder.state_dict().items()}
    trainer.train()
    rows = [row for row in trainer.state.log_history if "loss" in row]
    assert isinstance(trainer, transformers.Trainer) and rows[0]["target_sparsity"] < 0.1
    assert rows[-1]["target_sparsity"] == pytest.approx(0.6, abs=1e-3)
    reached = [row["expected_sparsity"] for row in rows]
    assert reached[0] < 0.4 and max(reached) > 0.6 and reached[-1] == pytest.approx(0.6, abs=0.1)  # it swings about it
    assert rows[9]["loss"] == pytest.approx(sum(rows[9][f"loss_{n}"] for n in ("l1", "cosine", "budget")), abs=1e-3)
    events = EventAccumulator(str(next(tmp_path.rglob("events.*")).parent)).Reload()
    assert {"train/lambda1", "train/lambda2", "train/loss_l1"} <= set(events.Tags()["scalars"])
    assert_close(trainer.teacher.encoder.state_dict(), before, 0)
    assert not trainer.teacher.encoder.training
    trainer.save_model(tmp_path / "saved")
    assert 0.395 <= size(transformers.AutoModel.from_pretrained(tmp_path / "saved")) / size(stock_model()) <= 0.4


def test_the_multipliers_ascend():
    gated = add_gates(stock_model())
    lagrangian = Lagrangian(Budget.from_sparsity(gated.config, 0.8), gated.config)
    lagrangian.multipliers.data[:] = torch.tensor([2.0, 3.0])
    gap = lagrangian.expected_sparsity(gated.gates).item() - lagrangian.target(1.0)
    penalty = lagrangian(gated.gates, 1.0)
    penalty.backward()
    assert penalty.item() == pytest.approx(2 * gap + 3 * gap**2)
    assert lagrangian.multipliers.grad.tolist() == pytest.approx([-gap, -(gap**2)])


def test_gates_have_their_own_rate_and_no_decay(tmp_path):
    trainer = make(tmp_path, weight_decay=0.1)
    group = trainer.create_optimizer().param_groups[-1]
    assert (group["lr"], group["weight_decay"], len(group["params"])) == (2e-2, 0, 2)


SGD = {"optim": "sgd", "learning_rate": 0.1, "max_steps": 1, "warmup_steps": 0}


@pytest.mark.parametrize(
    "options",
    [
        {"seconds_per_batch": 4, "gradient_accumulation_steps": 2},
        {"seconds_per_batch": 8, "gradient_checkpointing": True},
    ],
)
def test_accumulation_and_checkpointing_give_the_plain_step(tmp_path, options):
    plain, other = make(tmp_path, seconds_per_batch=8, **SGD), make(tmp_path, **options, **SGD)
    start = weights(plain)
    plain.train()
    other.train()
    assert (weights(plain) - start).norm() > 0.01
    assert_close(weights(other), weights(plain), 1e-5)


@pytest.mark.parametrize("precision", ["bf16", "fp16"])
def test_half_precision_is_close_to_fp32_and_not_equal(tmp_path, precision):
    losses, seen = [], set()
    for options in ({}, {precision: True}):
        trainer = make(tmp_path, **options)
        trainer.student.encoder.layers[0].attention.register_forward_hook(lambda *call: seen.add(call[2][0].dtype))
        losses.append(trainer.train().training_loss)
    assert len(seen) == 2 and losses[1] == pytest.approx(losses[0], abs=0.05)
    assert trainer.student.gates.log_alpha.dtype == torch.float32


def test_evaluation_needs_no_labels_and_improves(tmp_path):
    trainer = make(tmp_path, gated=False, max_steps=20, eval_strategy="steps", eval_steps=10)
    start = trainer.evaluate()["eval_loss"]
    trainer.train()
    later = [row["eval_loss"] for row in trainer.state.log_history if "eval_loss" in row]
    assert len(later) >= 2 and later[-1] < start


def test_cached_targets_change_nothing_and_stay_bounded(tmp_path):
    results = []
    for gigabytes in (1, 1e-4, 1e-9):
        trainer = make(tmp_path, gated=False, max_steps=12, teacher_cache_gb=gigabytes)
        trainer.student.feature_extractor.requires_grad_(False)
        trainer.train()
        cache = trainer.learner.teacher.cache
        assert cache.size <= gigabytes * 1e9
        results.append((cache.hits, weights(trainer)))
    assert results[0][0] == 16 and results[2][0] == 0
    assert all(torch.equal(results[0][1], other) for _, other in results)


def masking_trainer(folder, objective_class, held_out=None, **options):
    teacher, student = stock_model(**STILL), to_compact(stock_model(seed=1, **STILL))
    args = DistillPruneArguments(str(folder), seconds_per_batch=4, logging_steps=1, use_cpu=True, **options)
    objective = objective_class(to_compact(teacher).config, student.config)
    return DistillPruneTrainer(student, teacher, args, [tones(4, seed) for seed in range(2)], held_out, objective)


@pytest.mark.parametrize("objective_class", [MaskedDistillationObjective, FfnAverageObjective])
def test_easing_in_ends_at_the_papers_task(tmp_path, objective_class):
    trainer, shares = masking_trainer(tmp_path, objective_class, max_steps=8, ease_in_hours=16 / 3600), []
    trainer.objective.register_forward_pre_hook(lambda _, inputs: shares.append(float(inputs[2].float().mean())))
    trainer.train()
    assert shares[0] < 0.2 and min(shares[4:]) > 0.35  # four steps hear those 16 s
    if objective_class is FfnAverageObjective:
        counted = ["loss_unmasked" in line for line in trainer.state.log_history if "loss" in line]
        assert counted == [True] * 4 + [False] * 4


def test_held_out_losses_are_of_the_full_task_and_a_timed_run_ends_with_one(tmp_path):
    evaluated = {"eval_on_start": True, "eval_strategy": "steps", "eval_steps": 10**6}
    options = {"max_minutes": 1e-4, "ease_in_hours": 1, "learning_rate": 0.0}
    trainer = masking_trainer(tmp_path, FfnAverageObjective, [tones(4, 5)], **evaluated, **options)
    trainer.train()
    start, end = (line for line in trainer.state.log_history if "eval_loss" in line)
    assert end["step"] > 0 and end["eval_loss"] == pytest.approx(start["eval_loss"])


def test_the_masked_teacher_reuses_its_front_end_and_gives_the_stock_states(tmp_path):
    trainer, calls = masking_trainer(tmp_path, MaskedDistillationObjective, max_steps=1, teacher_cache_gb=1), []
    teacher, audio, mask = trainer.learner.teacher, noise(2, 8000), torch.arange(24).expand(2, -1) % 3 == 0
    teacher.encoder.feature_extractor.register_forward_hook(lambda *_: calls.append(1))
    wanted = stock_model(**STILL)(audio, mask_time_indices=mask.clone())[0]
    for _ in range(2):
        assert_close(teacher.targets(audio, 24, 320, mask, key=0)["masked 3"], wanted)
    assert len(calls) == 1


def test_the_teacher_runs_only_as_deep_as_needed(tmp_path):
    trainer = make(tmp_path)
    trainer.objective.__init__(trainer.student.config, trainer.student.config, layers=[1, 2])
    trainer.teacher.encoder.encoder.layers[2].register_forward_hook(lambda *_: pytest.fail("layer 3 ran"))
    targets = trainer.learner.teacher.targets(noise(1, 4000), 12, 320, None)
    assert list(targets) == ["1", "2"] and not targets["2"].requires_grad


def test_silence_gives_no_nan(tmp_path):
    trainer = make(tmp_path, data=[torch.zeros(16_000)] * 4)
    trainer.train()
    assert weights(trainer).isfinite().all()


def test_gates_need_a_budget(tmp_path):
    with pytest.raises(UserError, match="go together"):
        DistillPruneTrainer(
            add_gates(stock_model()), stock_model(), transformers.TrainingArguments(str(tmp_path)), CLIPS
        )


def test_the_density_schedule_is_the_papers():
    levels = [round(100 * level, 1) for level in WeightSchedule().densities(0.05)]
    assert levels == [80, 70, 60, 50, 45, 40, 35, 32.5, 30, *range(29, 9, -1), *(n / 2 for n in range(19, 9, -1))]
