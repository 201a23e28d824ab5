import numpy as np
import pytest
import torch

from hf_speech_compress import Budget, demo
from hf_speech_compress.checkpoints.families import to_compact
from hf_speech_compress.checkpoints.speech_model import load_model
from hf_speech_compress.data.batches import Batches, cut_windows
from hf_speech_compress.data.corpus import Corpus
from hf_speech_compress.numerics.moments import BAND, Moments, regress
from hf_speech_compress.pruning.groups import KINDS, prunable
from hf_speech_compress.pruning.methods.head_gradient import HeadGradientPruner
from hf_speech_compress.pruning.methods.magnitude import MagnitudePruner
from hf_speech_compress.pruning.methods.one_shot.elimination import eliminate
from hf_speech_compress.pruning.methods.one_shot.pruner import OneShotPruner
from hf_speech_compress.pruning.methods.one_shot.statistics import Statistics
from hf_speech_compress.pruning.pruner import Calibration
from hf_speech_compress.pruning.refit.trace import Trace
from hf_speech_compress.pruning.reshape.shape import SearchSpace
from tests.support.models import FAMILIES, STYLES, assert_close, noise, size, stock_model, tones


def speech(first, count=4):
    return [torch.from_numpy(np.stack([tones(2, 2 * n), tones(2, 2 * n + 1)])) for n in range(first, first + count)]


def pruned(pruner, model, budget, units=KINDS, heard=None):
    calibration = Calibration(lambda seconds: heard or speech(0, 6))
    if isinstance(pruner, OneShotPruner):
        return pruner.in_own_shape(pruner.prepare(model, None, calibration, SearchSpace((), tuple(units))), budget)
    return pruner.prune(model, pruner.score(model, prunable(model.config, units), calibration), budget, calibration)


@pytest.mark.parametrize("unit_size", [1, 3])
def test_elimination_equals_brute_force_least_squares(unit_size):
    torch.manual_seed(0)
    inputs = torch.randn(400, 12).double() @ torch.randn(12, 12).double()
    weight = torch.randn(5, 12).double()
    order, errors = eliminate(inputs.t() @ inputs / 400, weight.t() @ weight, unit_size, 1e-12)

    def error_with(units):
        kept = inputs[:, [unit * unit_size + offset for unit in units for offset in range(unit_size)]]
        outputs = inputs @ weight.t()
        return float((outputs - kept @ torch.linalg.pinv(kept) @ outputs).square().sum() / 400)

    alive = set(range(12 // unit_size))
    for unit, total in zip(order.tolist(), errors.cumsum(0).tolist(), strict=True):
        assert unit == min(alive, key=lambda candidate: error_with(alive - {candidate}))
        alive.remove(unit)
        assert total == pytest.approx(error_with(alive), rel=1e-5)


def test_streamed_regression_equals_the_one_on_all_rows():
    inputs, targets, moments = noise(300, 6) + 50, noise(300, 2, seed=1), Moments()
    for rows in zip(inputs.split(70), targets.split(70)):
        moments.add(*rows)
    wanted = torch.linalg.lstsq(torch.nn.functional.pad(inputs, (0, 1), value=1).double(), targets.double()).solution
    weight, bias = moments.regress(1e-9)
    assert_close(torch.cat([weight.t(), bias[None]]), wanted.float(), 1e-3)


@pytest.mark.parametrize("loudness", [0, 3])
def test_a_cautious_regression_from_few_rows_lands_nearer_the_true_map(loudness):
    inputs, true = noise(150, 100), noise(40, 100, seed=1)
    pairs = [(inputs, inputs @ true.t() + loudness * noise(150, 40, seed=2))]
    plain, cautious = ((regress(pairs, 1e-6, flag).weight - true).norm() / true.norm() for flag in (False, True))
    assert (cautious < 1 and plain > 3) if loudness else cautious < 1e-3


def test_a_covariance_of_several_bands_equals_torchs():
    rows, moments = noise(1600, 2 * BAND + 5).cumsum(1), Moments()
    for batch in rows.split(800):
        moments.add(batch)
    assert_close(moments.covariance(), rows.double().t().cov(correction=0).float(), 1e-4)


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("family", FAMILIES)
@torch.no_grad()
def test_a_trace_holds_the_stock_layers_outputs(family, style):
    stock = stock_model(family, style, **({"adapter_attn_dim": 4} if family == "Wav2Vec2" else {}))
    audio, wanted = noise(2, 8000), []
    for layer in stock.encoder.layers:
        layer.register_forward_hook(lambda _, x, out: wanted.append(out[0] if isinstance(out, tuple) else out))
    found = [next(iter(step.after)) for step in Trace(to_compact(stock), [audio]).steps() if not step.is_attention]
    stock(audio)
    assert_close(torch.stack(found), torch.stack(wanted), 1e-4)


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("family", FAMILIES)
def test_one_shot_beats_magnitude_on_unseen_audio(family, style):
    teacher = to_compact(stock_model(family, style))
    audio = speech(9, 1)[0]
    budget = Budget.from_macs(teacher.config, 0.5 * Budget.from_macs(teacher.config, 1).reference)
    students = [
        pruned(pruner, teacher, budget) for pruner in (OneShotPruner(), OneShotPruner(refit=False), MagnitudePruner())
    ]
    errors = [(student(audio)[0] - teacher(audio)[0]).square().mean() for student in students]
    assert errors[0] < min(errors[1:])


@pytest.mark.parametrize("style", STYLES)
def test_realigning_lowers_the_error_on_unseen_audio(style):
    teacher, audio = to_compact(stock_model(style=style)), speech(9, 1)[0]
    budget = Budget.from_sparsity(teacher.config, 0.5)
    students = [pruned(OneShotPruner(realign_steps=steps), teacher, budget) for steps in (3, 0)]
    with_steps, without = ((student(audio)[0] - teacher(audio)[0]).square().mean() for student in students)
    assert with_steps < without


def test_the_maps_that_read_an_unreshaped_stream_keep_the_teachers_weights():
    teacher, corpus = load_model(demo.TEACHER).encoder, Corpus(demo.SPEECH)
    heard = list(Batches(corpus, cut_windows(corpus.lengths, 4), 8).sample(40))
    budget = Budget.from_kept_share(teacher.config, ["ffn"], 0.2)
    student = pruned(OneShotPruner(realign_steps=0), teacher, budget, ["ffn"], heard)
    ours, theirs = (model.encoder.layers[-1].attention for model in (student, teacher))
    assert torch.equal(ours.q_proj.weight, theirs.q_proj.weight)
    assert not torch.equal(ours.out_proj.weight, theirs.out_proj.weight)


@pytest.mark.parametrize(("batches", "read"), [(10, 8), (44, 16)])
def test_the_statistics_read_the_calibration_seconds_but_for_a_fifth(monkeypatch, batches, read):
    seen, add = [], Statistics.add_transformer
    monkeypatch.setattr(Statistics, "add_transformer", lambda *call: add(*call[:2], seen.extend(call[2]) or seen))
    pruner, calibration = OneShotPruner(calibration_seconds=80), Calibration(lambda _: speech(0, batches))
    pruner.prepare(to_compact(stock_model()), None, calibration, SearchSpace((), ("ffn",)))
    assert len(seen) == read  # a batch has 4 s


def test_one_shot_prunes_conv_channels_of_a_trained_teacher_better_than_magnitude():
    teacher, corpus = load_model(demo.TEACHER).encoder, Corpus(demo.SPEECH)
    unseen, *heard = Batches(corpus, cut_windows(corpus.lengths, 4), 8).sample(40)
    budget, errors = Budget.from_macs(teacher.config, "290M"), []
    for pruner in (OneShotPruner(realign_steps=0), MagnitudePruner()):
        student = pruned(pruner, teacher, budget, ["conv"], heard)
        assert sum(student.config.conv_dim) < sum(teacher.config.conv_dim)
        errors.append((student(unseen)[0] - teacher(unseen)[0]).square().mean())
    assert errors[0] < errors[1] / 2


def test_one_shot_removes_a_duplicate_unit_at_no_cost():
    teacher = to_compact(stock_model())
    first = teacher.encoder.layers[1].feed_forward.intermediate_dense
    first.weight.data[7], first.bias.data[7] = first.weight.data[3], first.bias.data[3]
    budget = Budget.from_params(teacher.config, size(teacher) - 65)
    student, audio = pruned(OneShotPruner(width_multiple=1, damping=1e-6), teacher, budget, ["ffn"]), speech(9, 1)[0]
    assert student.config.intermediate_sizes == [96, 95, 96]
    assert_close(student(audio)[0], teacher(audio)[0], 1e-3)


def test_ffn_pruning_keeps_the_largest_rows_and_columns():
    teacher = to_compact(stock_model())
    student = pruned(MagnitudePruner(), teacher, Budget.from_kept_share(teacher.config, ["ffn"], 1 / 3), ["ffn"])
    for ours, theirs in zip(student.encoder.layers, teacher.encoder.layers):
        rows, columns = theirs.feed_forward.intermediate_dense.weight, theirs.feed_forward.output_dense.weight
        best = (rows.abs().sum(1) + columns.abs().sum(0)).topk(32).indices.sort().values
        assert torch.equal(ours.feed_forward.intermediate_dense.weight, rows[best])


def test_head_scores_follow_the_formula_on_the_stock_model():
    stock, batches, outputs = stock_model(), speech(0, 2), []
    model, totals = to_compact(stock), torch.zeros(3, 4)
    for layer in stock.encoder.layers:
        layer.attention.out_proj.register_forward_pre_hook(lambda _, inputs: outputs.append(inputs[0]))
    for audio in batches:
        gradients = torch.autograd.grad(stock(audio)[0].abs().mean(), outputs)
        totals += torch.stack(
            [
                torch.einsum("bthd,bthd->bth", *(x.view(2, -1, 4, 8) for x in pair)).abs().sum((0, 1))
                for pair in zip(outputs, gradients)
            ]
        ).detach()
        outputs.clear()
    calibration = Calibration(lambda seconds: batches, lambda audio: model(audio)[0].abs().mean())
    scores = HeadGradientPruner().score(model, prunable(model.config, ["heads"]), calibration)
    assert_close(torch.stack(scores[7:10]), totals / totals.norm(dim=1, keepdim=True))
