"""What every packaged recipe must do. A new YAML file joins by itself."""

import os
import signal
from contextlib import suppress
from functools import partial

import pytest
import torch
import transformers
import yaml
from safetensors.torch import load_file
from torch.utils.flop_counter import FlopCounterMode

from hf_speech_compress.checkpoints.families import compact_config
from hf_speech_compress.checkpoints.speech_model import load_model
from hf_speech_compress.deploy.export import export_model
from hf_speech_compress.pipeline.recipe import load_recipe
from hf_speech_compress.pipeline.stages.stage import Configs
from hf_speech_compress.pipeline.stages.student import Student, student_config
from hf_speech_compress.pipeline.targets import check_stages
from hf_speech_compress.pruning.budget.cost import parameter_cost
from hf_speech_compress.pruning.groups import widths
from hf_speech_compress.pruning.methods.supernet import Space, Subnet
from hf_speech_compress.recipes.catalog import packaged, read_recipe
from hf_speech_compress.training.trainer import DistillationTrainer
from tests.support.models import FAMILIES, THREE_CONVS, assert_close, noise, size, stock_model
from tests.support.quick import DISTINCT_RECIPES

RECIPES = list(packaged())


@pytest.mark.parametrize("recipe", sorted(set(RECIPES) - set(DISTINCT_RECIPES)))
def test_any_other_recipe_plans_all_its_stages_and_takes_a_step(run, recipe, monkeypatch):
    """Its stages, objectives and pruners run to their end in the distinct recipes."""
    losses, step = [], DistillationTrainer.training_step

    def first_step(*args, **kwargs):
        losses.append(step(*args, **kwargs))
        raise KeyboardInterrupt

    turn = RECIPES.index(recipe)
    teacher = stock_model(FAMILIES[turn % 3], ["base", "large"][turn % 2], num_hidden_layers=4, conv_dim=[20] * 7)
    monkeypatch.setattr(DistillationTrainer, "training_step", first_step)
    with suppress(KeyboardInterrupt):
        run(teacher=teacher, recipe=recipe, max_steps=100)
    assert len(losses) == (recipe != "truncate") and all(loss.isfinite() for loss in losses)
    assert load_recipe(load_recipe(recipe).to_dict()) == load_recipe(recipe)


@pytest.mark.parametrize("recipe", DISTINCT_RECIPES)
def test_runs_loads_shrinks_and_resumes_exactly(run, recipe, tmp_path, monkeypatch):
    turn = RECIPES.index(recipe)
    teacher = stock_model(FAMILIES[turn % 3], ["base", "large"][turn % 2], num_hidden_layers=4, conv_dim=[20] * 7)
    options = {"teacher": teacher, "recipe": recipe, "max_steps": 24 if recipe == "weight-pruning" else 8}
    result = run(**options)
    model = transformers.AutoModel.from_pretrained(result.output_dir)
    states = model(noise(2, 8000), output_hidden_states=True).hidden_states
    assert len(states) == model.config.num_hidden_layers + 1 and states[-1].isfinite().all()
    assert result.report["student"]["parameters"] == size(model)
    assert sum(int(parameter.count_nonzero()) for parameter in model.parameters()) < 0.95 * size(teacher)
    assert load_recipe(result.output_dir / "recipe.yaml") == load_recipe(recipe)
    assert result.report["training"]["steps"] == options["max_steps"]
    resumed = stopped_twice(partial(run, **options, output_dir=tmp_path / "broken"), monkeypatch)
    assert_close(*(load_file(each.output_dir / "model.safetensors") for each in (resumed, result)), 0)


def stopped_twice(run, monkeypatch):
    steps, step = iter(range(1, 1000)), DistillationTrainer.training_step

    def interrupting_step(*args, **kwargs):
        if next(steps) in (3, 7):
            os.kill(os.getpid(), signal.SIGTERM)
        return step(*args, **kwargs)

    monkeypatch.setattr(DistillationTrainer, "training_step", interrupting_step)
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt, match="saved at step"):
            run()
    return run()


def test_the_distinct_recipes_have_every_stage_objective_and_pruner():
    def parts(names):
        stages = [stage for name in names for stage in load_recipe(name).stages]
        trainings = [stage.training for stage in stages if stage.training]
        ways = {
            (own.gates and own.gates.start, bool(own.weights), bool(own.subnets), bool(own.checks)) for own in trainings
        }
        return (
            {stage.name for stage in stages},
            {stage.title for stage in stages if stage.name == "prune"},
            ways,
            {own.objective["name"] for own in trainings},
        )

    assert parts(DISTINCT_RECIPES) == parts(RECIPES)


def edited(name, old, new):
    text = packaged()[name].read_text()
    assert old in text
    return yaml.safe_load(text.replace(old, new))


@pytest.mark.parametrize(
    ("name", "old", "new", "millions"),
    [
        ("distilhubert", "", "", 23.49),
        ("dicehubert", "", "", 26),
        ("dicehubert", "width: 1/2", "width: 1/4", 9),
        ("dicehubert", "width: 1/2", "layers: 2", 23),
        ("dicehubert", "width: 1/2", "layers: 3", 30),
        ("masked-distillation", "", "", 26),
        ("star", "", "", 26),
        ("half-width", "", "", 26.87),
        ("fithubert", "", "", 22.03 - 0.46 - 0.46 - 0.37 + 0.01),  # two convs for the frame rate, and the last head
        ("armhubert", "", "", 26.45 + 0.23 + 0.37),  # an input linear, and a read-out for hidden state 0
        ("masked-distillation", "  # - student", "  - student", 26.64 + 0.23 + 0.37),
        ("star", "  # - student", "  - student", 22.31 + 0.19),  # an input linear
        ("melhubert", "", "", 89.8),  # HuBERT Base without its 4.6M of front end and projection
        ("kl-distillation", "", "", 51.8),  # six of Base's layers, at 7.09M each, are gone
        ("truncate", "", "", 51.8),
    ],
)
def test_student_sizes_at_base_scale(name, old, new, millions):
    stage = next(stage for stage in load_recipe(edited(name, old, new)).stages if isinstance(stage, Student))
    config = student_config(compact_config(transformers.HubertConfig()), stage, None)
    found = parameter_cost(config)(widths(config)) / 1e6
    assert int(found) == millions if isinstance(millions, int) else found == pytest.approx(millions, abs=0.05)


@pytest.mark.parametrize(
    ("name", "kept"),
    [("head-pruning", [48] * 8), ("ffn-pruning", [12 * 1536] * 12), ("combined", [36] * 2 + [6 * 512] * 5)],
)
def test_pruning_rounds_at_base_scale(name, kept):
    jobs = check_stages(load_recipe(name), Configs(*[compact_config(transformers.HubertConfig())] * 3), None, False)
    assert [job.budget.limit for job in jobs if job.budget] == kept


def test_distilhubert_saves_the_stock_class_or_keeps_its_heads(run, tmp_path):
    assert type(run(recipe="distilhubert").model) is transformers.HubertModel
    kept = run(recipe=edited("distilhubert", "keep_heads: false", "keep_heads: true"), output_dir=tmp_path / "heads")
    assert len(kept.model(noise(1, 4000)).predictions) == 3


@pytest.mark.parametrize("frame_ms", [10, 20])
def test_melhubert_is_a_teacher_for_other_recipes(run, tmp_path, frame_ms):
    mel = run(recipe=edited("melhubert", "frame_ms: 20", f"frame_ms: {frame_ms}"), output_dir=tmp_path / "mel")
    assert mel.model.feature_extractor.mean.min() > 1
    for recipe in ("fast", "dphubert", "dicehubert"):
        student = run(teacher=mel.output_dir, recipe=recipe, sparsity=0.5, output_dir=tmp_path / recipe).model
        assert student(noise(1, 16_000))[0].shape[1] == 980 // frame_ms and size(student) <= size(mel.model) / 2


def test_melhubert_needs_no_teacher(run):
    small = edited("melhubert", "init: random", "init: random, layers: 1, width: 48")
    result = run(teacher=None, recipe=small)
    assert result.report["teacher"] is None and result.model.config.front_end == "log_mel"


def test_a_10_ms_student_learns_from_a_20_ms_teacher(run):
    result = run(recipe=edited("log-mel-student", "frame_ms: 20", "frame_ms: 10"))
    assert (
        result.model(noise(1, 16_000))[0].shape[1] == 98 and result.report["similarity"]["layers"][-1]["cosine"] > 0.3
    )


def test_weight_pruning_reports_zeros_bytes_and_speed_apart(run):
    recipe = read_recipe("weight-pruning")[0]
    recipe["stages"][0]["train"].update(objective="layerwise", weights={"tolerance": 10, "window": 8})
    report = run(recipe=recipe, sparsity=0.3, max_steps=120).report
    ours, theirs = report["student"], report["teacher"]
    assert ours["parameters"] == theirs["parameters"] and 0.695 <= ours["nonzeros"] / theirs["parameters"] <= 0.7
    assert ours["compressed_bytes"] < 0.9 * theirs["compressed_bytes"] and "nothing runs faster" in report["notes"][-1]
    assert report["stages"][0]["plateaus"] > 0


@torch.no_grad()
def test_truncate_gives_the_teachers_own_states(run):
    wanted = stock_model()(noise(1, 8000), output_hidden_states=True).hidden_states[2]
    assert_close(run(recipe="truncate").model(noise(1, 8000))[0], wanted)


def test_lighthuberts_small_subnet_at_base_scale():
    supernet = student_config(compact_config(transformers.HubertConfig()), load_recipe("lighthubert").stages[0], None)
    sizes = []
    for subnet in (
        Space().subnet(supernet, min),
        Subnet(384, tuple(range(12)), (6,) * 12, (1536,) * 12),
        Space().subnet(supernet, max),
    ):
        config = subnet.config(supernet)
        sizes.append(parameter_cost(config)(widths(config)) / 1e6)
    assert sizes == pytest.approx([11.5, 26.87, 44.5], abs=0.15)  # the paper's: 11M, 27.00M and 44M
    assert Space().subnet(supernet, min).layers == (0, 1, 2, 3, 4, 5, 6, 8, 9, 10)


def test_one_supernet_serves_every_budget_and_later_commands(run, tmp_path, monkeypatch):
    steps, step = [], DistillationTrainer.training_step
    monkeypatch.setattr(DistillationTrainer, "training_step", lambda *args: steps.append(1) or step(*args))
    large, small = run(recipe="lighthubert", sparsity=[0.6, 0.8], max_steps=5)
    supernet = large.output_dir / "run" / "supernet"
    later = run(recipe="lighthubert", student=supernet, sparsity=0.7, max_steps=0, output_dir=tmp_path / "later")
    assert (
        len(steps) == 5
        and 0.6 <= large.report["sparsity"] < 0.7 <= later.report["sparsity"] < 0.8 <= small.report["sparsity"]
    )
    whole = load_file(supernet / "model.safetensors")["encoder.layers.0.attention.q_proj.weight"]
    for result in (large, small, later):
        part = result.model.encoder.layers[0].attention.q_proj.weight
        assert torch.equal(part, whole[: part.shape[0], : part.shape[1]])


def test_reused_maps_skip_their_arithmetic_and_export(run, tmp_path):
    result = run(recipe="armhubert", teacher=stock_model(num_hidden_layers=2, **THREE_CONVS))
    model = result.model.requires_grad_(False)
    with FlopCounterMode(display=False) as counter:
        maps = model(noise(1, 160_000), output_attentions=True).attentions
    assert maps[1] is maps[0] and not hasattr(model.encoder.layers[1].attention, "q_proj")
    assert counter.get_total_flops() / 20 == pytest.approx(result.report["student"]["macs"], rel=0.01)
    report = export_model(load_model(model), tmp_path / "onnx", [noise(1, 8000)])
    assert report["largest_relative_error"] < 1e-3


@pytest.mark.parametrize("recipe", ["fithubert", "lighthubert"])
def test_the_baselines_export(run, tmp_path, recipe):
    model = run(recipe=recipe, teacher=stock_model(num_hidden_layers=1), sparsity=0.6, max_steps=0).model
    assert export_model(load_model(model), tmp_path / "onnx", [noise(1, 8000)])["largest_relative_error"] < 1e-3


def test_a_random_students_mask_vector_is_as_large_as_its_features(run):
    model = run(recipe="dicehubert", max_steps=0).model
    features = load_model(model).encoder.encode(noise(1, 8000)).features
    assert 0.5 < model.masked_spec_embed.norm() / features.norm(dim=-1).mean() < 2


def test_a_recipes_adam_settings_reach_the_optimiser(run, monkeypatch):
    seen, train = [], DistillationTrainer.train
    monkeypatch.setattr(DistillationTrainer, "train", lambda own, **options: seen.append(own) or train(own, **options))
    run(recipe="dicehubert", max_steps=1)
    group = seen[0].optimizer.param_groups[0]
    assert (tuple(group["betas"]), group["eps"], group["weight_decay"]) == ((0.9, 0.98), 1e-6, 0.01)
