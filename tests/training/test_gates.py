"""Gates in runs that are far shorter than the paper's."""

import pytest
import torch

from hf_speech_compress import Budget, DistillPruneArguments, DistillPruneTrainer, add_gates, demo, finalize
from hf_speech_compress.checkpoints.families import to_compact
from hf_speech_compress.pruning.groups import KINDS
from hf_speech_compress.pruning.methods.gates.warm_start import start_from
from hf_speech_compress.pruning.methods.one_shot.pruner import OneShotPruner
from hf_speech_compress.pruning.pruner import Calibration
from hf_speech_compress.pruning.reshape.shape import SearchSpace
from hf_speech_compress.recipes.catalog import read_recipe
from hf_speech_compress.training.lagrangian import Lagrangian
from tests.support.models import FAMILIES, STYLES, assert_close, noise, stock_model


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("family", FAMILIES)
@torch.no_grad()
def test_a_warm_start_computes_what_the_one_shot_student_does(family, style):
    teacher, pruner, audio = to_compact(stock_model(family, style)), OneShotPruner(), noise(2, 9000, seed=1)
    budget, gated = Budget.from_sparsity(teacher.config, 0.7), add_gates(teacher)
    search = pruner.prepare(teacher, None, Calibration(lambda _: noise(8, 32_000).split(2)), SearchSpace((), KINDS))
    student, plan = pruner.with_plan(search, budget)
    start_from(gated, student, plan)
    assert_close(gated(audio)[0], student(audio)[0])
    assert_close(finalize(gated)(audio)[0], student(audio)[0])
    assert float(Lagrangian(budget, teacher.config).expected_sparsity(gated.gates)) == pytest.approx(0.7, abs=0.01)


def test_gates_reach_their_target_in_a_short_run_only_when_they_are_hurried(run, quick_teacher, tmp_path):
    recipe, ends = read_recipe("dphubert")[0], []
    recipe["stages"] = recipe["stages"][:1]
    for least in (3000, 0):
        recipe["stages"][0]["train"]["gates"]["least_steps"] = least
        options = {"sparsity": 0.6, "max_steps": 200, "seconds_per_batch": 1, "output_dir": tmp_path / str(least)}
        ends.append(
            run(teacher=quick_teacher, recipe=recipe, data=demo.SPEECH, **options).report["stages"][0]["curve"][-1]
        )
    assert ends[0]["expected_sparsity"] == pytest.approx(0.6, abs=0.02) and ends[1]["expected_sparsity"] < 0.45


@pytest.mark.parametrize("task", ["ForCTC", "ForSequenceClassification"])
def test_gates_the_trainer_and_finalize_take_a_model_with_a_head(task, clips, tmp_path):
    teacher, audio = stock_model("Wav2Vec2", task=task), noise(1, 8000)
    student, budget = add_gates(teacher), Budget.from_sparsity(teacher.config, 0.5)
    head = {name: value.clone() for name, value in teacher.state_dict().items() if not name.startswith("wav2vec2.")}
    args = DistillPruneArguments(str(tmp_path), max_steps=3, seconds_per_batch=4, use_cpu=True, disable_tqdm=True)
    trainer = DistillPruneTrainer(student, teacher, args, clips, budget=budget)
    trainer.train()
    assert all(not torch.equal(student.state_dict()[name], value) for name, value in head.items())
    assert all(torch.equal(teacher.state_dict()[name], value) for name, value in head.items())
    torch.testing.assert_close(finalize(student)(audio).logits, student.eval()(audio).logits, atol=1e-4, rtol=1e-4)
    trainer.save_model(tmp_path / "saved")
    sliced = trainer.finalized()
    assert sliced.base_model.num_parameters() <= budget.limit
    torch.testing.assert_close(type(sliced).from_pretrained(tmp_path / "saved")(audio).logits, sliced(audio).logits)
