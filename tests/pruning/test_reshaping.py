"""Each axis on trained weights and speech, and the search that chooses among them."""

from dataclasses import replace

import pytest
import torch

from hf_speech_compress import Budget, demo
from hf_speech_compress.checkpoints.families import to_compact
from hf_speech_compress.checkpoints.shallow import ending_at
from hf_speech_compress.checkpoints.speech_model import load_model
from hf_speech_compress.data.batches import Batches, cut_windows
from hf_speech_compress.data.corpus import Corpus
from hf_speech_compress.pruning.groups import KINDS, prunable, widths
from hf_speech_compress.pruning.methods.one_shot import search as shape_search
from hf_speech_compress.pruning.methods.one_shot.builder import Builder
from hf_speech_compress.pruning.methods.one_shot.pruner import OneShotPruner
from hf_speech_compress.pruning.pruner import Calibration
from hf_speech_compress.pruning.refit.trace import Trace
from hf_speech_compress.pruning.reshape import front_end as light_front_end
from hf_speech_compress.pruning.reshape.shape import AXES, Freedom, Shape
from hf_speech_compress.pruning.reshape.width import rank_channels
from tests.support.models import FAMILIES, STYLES, noise, stock_model

pytestmark = pytest.mark.xdist_group("reshaping")


@pytest.fixture(scope="module")
def case():
    teacher, corpus = ending_at(load_model(demo.TEACHER), 3).encoder, Corpus(demo.SPEECH)
    unseen, *heard = Batches(corpus, cut_windows(corpus.lengths, 4), 8).sample(72)
    calibration = Calibration(lambda seconds: heard)
    scores = OneShotPruner().score(teacher, prunable(teacher.config, KINDS), Calibration(lambda seconds: heard[:3]))
    return teacher, scores, calibration, unseen


@torch.no_grad()
def error(student, teacher, audio):
    ours, theirs = (torch.cat(model.encode(audio).hidden_states[1:]) for model in (student, teacher))
    return float((ours - theirs).square().mean() / theirs.var(1).mean())


@torch.no_grad()
def whole_but_for(shape, trace):
    teacher = light_front_end.with_light_front_end(trace, shape.front_end) if shape.front_end else trace.model
    builder = Builder(teacher, [None] * len(widths(teacher.config)), 1, 1e-3, thorough=True)
    ranked = rank_channels(trace, [1.0] * 4) if shape.width else None
    return builder.finished(teacher, shape, ranked, trace, 0).student


@pytest.mark.parametrize(
    "shape", [Shape(front_end=96), Shape(frame_rate=1), Shape(width=144), Shape(positions=(16, 16))], ids=str
)
def test_each_axis_alone_keeps_most_of_the_teacher(case, shape):
    teacher, _, calibration, unseen = case
    assert 0 < error(whole_but_for(shape, Trace(teacher, calibration.batches(0), keep=True)), teacher, unseen) < 0.3


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("family", FAMILIES)
def test_dropping_two_channels_changes_little_in_any_family(family, style):
    teacher = to_compact(stock_model(family, style, **({"adapter_attn_dim": 4} if family == "Wav2Vec2" else {})))
    student = whole_but_for(Shape(width=30), Trace(teacher, noise(16, 32_000).split(4), keep=True))
    assert error(student, teacher, noise(2, 32_000, seed=1)) < 0.15


def search(case, macs, axes=AXES):
    teacher, scores, calibration, unseen = case
    budget = Budget.from_macs(teacher.config, macs)
    student, record = OneShotPruner(realign_steps=0).reshape(teacher, scores, budget, calibration, Freedom(axes, KINDS))
    assert budget.cost(student.config)(widths(student.config)) <= budget.limit
    return record["chosen"], error(student, teacher, unseen)


def test_a_tight_budget_reshapes_and_a_generous_one_does_not(case):
    (chosen, reshaped), (kept, pruned) = search(case, "20M"), search(case, "20M", ())
    assert "front_end" in chosen and kept == {} and reshaped < 0.8 * pruned
    assert search(case, "180M")[0] == {}


def test_a_front_end_that_is_hard_to_imitate_is_pruned_instead(case, monkeypatch):
    def deaf(trace, channels):
        model = light_front_end.with_light_front_end(trace, channels)
        model.feature_extractor.input_dense.weight.data.zero_()
        return model

    monkeypatch.setattr(shape_search, "with_light_front_end", deaf)
    monkeypatch.setattr(light_front_end, "EPOCHS", 1)
    assert search(case, "30M", ("front_end",))[0] == {}


def test_a_stock_shape_fills_its_width_with_heads():
    config = replace(Shape(width=16, depth=2), stock=True).applied_to(to_compact(stock_model()).config)
    assert (config.hidden_size, config.kept_heads, config.has_read_outs) == (16, [[0, 1]] * 2, False)
