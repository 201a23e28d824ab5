"""Each axis on trained weights and speech, and the search that chooses among them."""

from dataclasses import replace

import pytest
import torch

from hf_speech_compress import Budget, demo
from hf_speech_compress.checkpoints.families import compact_class, to_compact
from hf_speech_compress.checkpoints.shallow import ending_at
from hf_speech_compress.checkpoints.speech_model import load_model
from hf_speech_compress.data.batches import Batches, cut_windows
from hf_speech_compress.data.corpus import Corpus
from hf_speech_compress.pruning.budget.cost import mac_cost
from hf_speech_compress.pruning.groups import KINDS, ranks, widths
from hf_speech_compress.pruning.methods.one_shot import search as shape_search
from hf_speech_compress.pruning.methods.one_shot.pruner import OneShotPruner
from hf_speech_compress.pruning.pruner import Calibration
from hf_speech_compress.pruning.reshape import front_end
from hf_speech_compress.pruning.reshape.shape import SearchSpace, Shape
from hf_speech_compress.report.schema import AXES
from tests.support.models import FAMILIES, STYLES, noise, stock_model

ROOMY = Budget("macs", 1e12, 1e12)


def prepared(teacher, heard, units=KINDS):
    calibration = Calibration(lambda seconds: heard)
    return OneShotPruner(realign_steps=0).prepare(teacher, None, calibration, SearchSpace(AXES, units))


@pytest.fixture(scope="module")
def case():
    teacher, corpus = ending_at(load_model(demo.TEACHER), 3).encoder, Corpus(demo.SPEECH)
    unseen, *heard = Batches(corpus, cut_windows(corpus.lengths, 4), 8).sample(104)
    return prepared(teacher, heard), unseen


@torch.no_grad()
def error(student, teacher, audio):
    ours, theirs = (torch.cat(model.encode(audio).hidden_states[1:]) for model in (student, teacher))
    return float((ours - theirs).square().mean() / theirs.var(1).mean())


@torch.no_grad()
def built(search, shape, budget=ROOMY):
    return search.build(search.plan(budget, shape))


@pytest.mark.parametrize("shape", [Shape(front_end=96), Shape(frame_rate=1), Shape(width=144)], ids=str)
@torch.no_grad()
def test_each_axis_alone_keeps_most_of_the_teacher_about_as_predicted(case, shape):
    search, unseen = case
    student = built(search, shape)
    assert 0 < error(student, search.model, unseen) < 0.3
    measured = float(search.error.between(student.encode(unseen), search.model.encode(unseen)))
    predicted = search.predicted_error(shape, ROOMY) * (shape_search.UNDERESTIMATE if shape.front_end else 1)
    assert measured / 5 < predicted < measured * 5


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("family", FAMILIES)
def test_dropping_two_channels_changes_little_in_any_family(family, style):
    teacher = to_compact(stock_model(family, style, **({"adapter_attn_dim": 4} if family == "Wav2Vec2" else {})))
    student = built(prepared(teacher, noise(20, 32_000).split(4), ("ffn",)), Shape(width=30))
    assert error(student, teacher, noise(2, 32_000, seed=1)) < 0.15


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("family", FAMILIES)
@torch.no_grad()
def test_maps_of_low_rank_are_found_and_cost_nothing_in_any_family(family, style):
    teacher = to_compact(stock_model(family, style, **({"adapter_attn_dim": 4} if family == "Wav2Vec2" else {})))
    basis = torch.linalg.qr(noise(32, 8))[0]
    for layer in teacher.encoder.layers:
        for reader in (layer.attention.q_proj, layer.attention.k_proj, layer.attention.v_proj):
            reader.weight.copy_(reader.weight @ basis @ basis.t())
        layer.feed_forward.output_dense.weight.copy_(basis @ basis.t() @ layer.feed_forward.output_dense.weight)
    saved = 3 * 2 * (32 * 96 - 8 * (32 + 96) - 8)
    budget = Budget.from_params(teacher.config, teacher.num_parameters() - saved + 3)
    student = built(prepared(teacher, noise(20, 32_000).split(4), ("heads", "ffn")), Shape(rank=True), budget)
    assert (student.config.attention_ranks, student.config.ffn_ranks) == ([[8, 0]] * 3, [[0, 8]] * 3)
    assert error(student, teacher, noise(2, 32_000, seed=1)) < 1e-3


def searched(case, macs, axes=AXES):
    search, unseen = case
    search.space, budget = SearchSpace(axes, KINDS), Budget.from_macs(search.model.config, macs)
    plan = search.plan(budget)
    student, record = search.build(plan), plan.record
    assert (
        mac_cost(student.config)(widths(student.config)) == mac_cost(plan.config)(widths(plan.config)) <= budget.limit
    )
    return record["chosen"], error(student, search.model, unseen), student


def test_a_tight_budget_reshapes_and_a_generous_one_does_not(case):
    (chosen, reshaped, _), (kept, pruned, _) = searched(case, "20M"), searched(case, "20M", ())
    assert "front_end" in chosen and kept == {} and reshaped < 0.8 * pruned
    assert not {"front_end", "frame_rate", "width"} & set(searched(case, "180M")[0])


def test_low_rank_maps_beat_whole_units_on_trained_weights_and_can_be_pruned_again(case):
    (_, factored, student), (_, whole, plain) = searched(case, "140M", ("rank",)), searched(case, "140M", ())
    assert factored < whole and not ranks(plain.config).any() and not (ranks(student.config) % 8).any()
    again = built(prepared(student, list(case[0].trace.audio)[:6]), Shape(), Budget.from_macs(student.config, "130M"))
    assert ranks(again.config).any() and error(again, student, case[1]) < 0.1


def test_a_front_end_that_is_hard_to_imitate_is_pruned_instead(case, monkeypatch):
    def deaf(*arguments):
        model = front_end.with_light_front_end(*arguments)
        model.feature_extractor.input_dense.weight.data.zero_()
        return model

    monkeypatch.setattr(shape_search, "with_light_front_end", deaf)
    monkeypatch.setattr(case[0], "_front_ends", {None: case[0]._front_ends[None]})  # other tests have fitted some
    monkeypatch.setattr(front_end, "MAX_EPOCHS", 1)
    assert searched(case, "30M", ("front_end",))[0] == {}


def test_a_stock_shape_fills_its_width_with_heads():
    config = replace(Shape(width=16, depth=2), stock=True).applied_to(to_compact(stock_model()).config)
    assert (config.hidden_size, config.kept_heads, config.has_read_outs) == (16, [[0, 1]] * 2, False)


def test_a_narrow_stream_still_takes_a_task_head():
    config = Shape(width=24).applied_to(to_compact(stock_model()).config)
    assert compact_class("Hubert", "ForCTC")(config).eval()(noise(1, 4000)).logits.shape == (1, 12, 32)
