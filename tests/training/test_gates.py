"""Gates in runs that are far shorter than the paper's."""

import pytest
import torch

from hf_speech_compress import Budget, add_gates, demo, finalize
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


def test_gates_reach_their_target_in_a_short_run_only_when_they_are_hurried(run, tmp_path):
    recipe, ends = read_recipe("dphubert")[0], []
    recipe["stages"] = recipe["stages"][:1]
    for least in (3000, 0):
        recipe["stages"][0]["train"]["gates"]["least_steps"] = least
        options = {"sparsity": 0.6, "max_steps": 200, "seconds_per_batch": 1, "output_dir": tmp_path / str(least)}
        ends.append(run(recipe=recipe, data=demo.SPEECH, **options).report["stages"][0]["curve"][-1])
    assert ends[0]["expected_sparsity"] == pytest.approx(0.6, abs=0.02) and ends[1]["expected_sparsity"] < 0.45
