"""A student that takes its teacher's place: the same space, chosen layers, the stock class, a finished start."""

import json

import numpy as np
import pytest
import torch
import transformers
from safetensors.torch import load_file
from scipy.cluster.vq import vq

from hf_speech_compress import UserError
from hf_speech_compress.checkpoints.speech_model import load_model
from hf_speech_compress.evaluation import kmeans
from hf_speech_compress.evaluation.fidelity import compare_with_teacher
from hf_speech_compress.report.schema import AXES
from tests.support.models import STYLES, assert_close, ctc_processor, noise, size, stock_model, tones

AUDIO = torch.from_numpy(tones(2, 99))[None]


def states(model):
    with torch.no_grad():
        return torch.cat(model(AUDIO, output_hidden_states=True).hidden_states)


def errors(model, teacher):
    ours = states(model)
    return (ours - states(teacher)[: len(ours)]).square().mean((1, 2))


@pytest.mark.parametrize(("family", "style"), [("Hubert", "large"), ("WavLM", "base"), ("Wav2Vec2", "large")])
def test_a_tight_budget_keeps_the_interface_and_the_head(run, family, style):
    teacher = stock_model(family, style, "ForCTC", vocab_size=8, conv_dim=[32] * 7, num_conv_pos_embeddings=32)
    result = run(teacher=teacher, macs="0.8M", max_steps=2)
    model, card = result.model, (result.output_dir / "README.md").read_text()
    assert result.report["student"]["macs"] <= 0.8e6 and result.report["stages"][0]["shape"]["chosen"]
    assert states(model).shape == states(teacher).shape and model(AUDIO).logits.shape == teacher(AUDIO).logits.shape
    assert "the teacher at its task head" in card and "without its" in card and not result.report["drop_in"]


def test_keeping_everything_gives_the_teachers_shape_in_format_1(run):
    config = run(macs="1.5M", keep=AXES, max_steps=0).model.config
    assert (config.compact_format_version, config.num_conv_pos_embeddings, config.front_end) == (1, 8, "conv")


def test_training_brings_every_saved_state_closer_to_the_teachers_own(run, tmp_path):
    before = run(sparsity=0.8, max_steps=0, keep=AXES, output_dir=tmp_path / "before")
    after = run(student=before.output_dir, max_steps=150)
    assert size(after.model) == size(before.model) and after.report["drop_in"]
    assert (errors(after.model, stock_model()) < errors(before.model, stock_model()))[1:].all()


@pytest.mark.parametrize(("first_recipe", "steps"), [("fast", 0), ("ffn-pruning", 2)])
def test_a_later_run_does_not_claim_states_that_only_a_head_guided(run, tmp_path, first_recipe, steps):
    teacher = stock_model(task="ForCTC", vocab_size=8)
    before = run(teacher=teacher, recipe=first_recipe, sparsity=0.2, max_steps=0, output_dir=tmp_path / "before")
    after = run(teacher=teacher, student=before.output_dir, max_steps=steps)
    assert before.report["drop_in"] == (first_recipe != "fast") and not after.report["drop_in"]


def test_other_recipes_say_that_they_are_no_drop_in(run):
    assert "Not a drop-in" in (run(recipe="dphubert").output_dir / "README.md").read_text()


@torch.no_grad()
def test_unit_agreement_equals_a_direct_count():
    models, fitting, audio = [stock_model(), stock_model()], noise(8, 16_000, seed=1), noise(4, 16_000)
    models[0].encoder.layers[0].feed_forward.output_dense.weight.mul_(0.5)
    found = compare_with_teacher(*map(load_model, models), [audio], [fitting])["layers"]
    (centroids,) = kmeans.fit_centroids([[models[1](fitting)[0]]])
    ours, theirs = (vq(model(audio)[0].flatten(0, 1).numpy(), centroids.numpy())[0] for model in models)
    assert (
        found[0]["unit_agreement"]
        == 100
        > found[-1]["unit_agreement"]
        == pytest.approx(100 * (ours == theirs).mean(), abs=1)
    )


@pytest.mark.parametrize("style", STYLES)
def test_chosen_layers_keep_their_indices_and_beat_a_general_student(run, cli, clips, tmp_path, style):
    stock_model(style=style).save_pretrained(folder := tmp_path / "teacher")
    options = {"teacher": folder, "sparsity": 0.7, "max_steps": 0, "keep": ["front_end", "positions"]}
    general, chosen = run(**options, output_dir=tmp_path / "general"), run(**options, layers=[1])
    model, teacher = chosen.model, stock_model(style=style)
    assert len(states(model)) == 2 and size(model) <= 0.3 * size(teacher)
    assert_close(model(AUDIO)[0][0], states(model)[1])
    assert errors(model, teacher)[1] < errors(general.model, teacher)[1]
    (result,) = json.loads(cli("evaluate", chosen.output_dir, "--teacher", folder, "--data", clips, "--json")[1])
    assert [layer["teacher_layer"] for layer in result["similarity"]["layers"]] == [0, 1]
    assert result["similarity"]["layers"][1]["unit_agreement"] > 50


@pytest.mark.parametrize(("family", "style"), [("Hubert", "base"), ("WavLM", "large"), ("Wav2Vec2", "base")])
def test_a_stock_student_needs_no_remote_code_and_its_head_is_refitted(run, tmp_path, family, style):
    teacher = stock_model(family, style, "ForCTC", vocab_size=8)
    teacher.save_pretrained(tmp_path / "ctc")
    ctc_processor(tmp_path / "ctc")
    result = run(teacher=tmp_path / "ctc", stock=True, sparsity=0.8, max_steps=2, learning_rate=1e-5)
    model = getattr(transformers, f"{family}ForCTC").from_pretrained(result.output_dir)
    assert not list(result.output_dir.glob("*.py")) and size(model.base_model) <= 0.2 * size(teacher.base_model)
    assert set(model.state_dict()) == set(load_file(result.output_dir / "model.safetensors"))
    assert model.config.hidden_size < 32 and "refitted" in (result.output_dir / "README.md").read_text()
    assert result.report["similarity"]["layers"][-1]["cka"] > 0.5


def test_a_stock_student_gives_the_same_logits_in_ctranslate2(run, tmp_path):
    ctranslate2 = pytest.importorskip("ctranslate2")
    usual = {"num_conv_pos_embeddings": 128, "num_conv_pos_embedding_groups": 16, "hidden_size": 64}
    stock_model("Wav2Vec2", "large", "ForCTC", vocab_size=8, **usual).save_pretrained(tmp_path / "ctc")
    ctc_processor(tmp_path / "ctc")
    folder, audio = run(teacher=tmp_path / "ctc", stock=True, sparsity=0.7, max_steps=0).output_dir, noise(1, 16_000)
    ctranslate2.converters.TransformersConverter(str(folder)).convert(str(tmp_path / "ct2"))
    inputs = ctranslate2.StorageView.from_array(audio[None].numpy())
    found = ctranslate2.models.Wav2Vec2(str(tmp_path / "ct2")).encode(inputs)
    assert_close(
        torch.as_tensor(np.array(found)), transformers.AutoModelForCTC.from_pretrained(folder)(audio).logits, 1e-3
    )


def test_a_finished_student_is_pruned_further_against_the_original(run, tmp_path):
    first = run(macs="1.5M", max_steps=0, output_dir=tmp_path / "first")
    second = run(student=first.output_dir, macs="1.2M", max_steps=2).report
    assert second["student"]["macs"] <= 1.2e6 and second["teacher"]["parameters"] == size(stock_model())
    with pytest.raises(UserError, match="not made from this teacher"):
        run(teacher=stock_model("WavLM"), student=first.output_dir, output_dir=tmp_path / "other")
