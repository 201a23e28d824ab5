"""The best bottleneck against an SVD, in each basis that it takes."""

from types import SimpleNamespace

import pytest
import torch
from torch.nn.functional import linear

from hf_speech_compress.numerics.low_rank import rank_errors, rounding_basis
from hf_speech_compress.numerics.moments import Affine, Moments
from hf_speech_compress.pruning.refit import bottlenecks
from tests.support.models import noise


def through_reading(rows, inputs, metric, rank):
    module, same = SimpleNamespace(), Affine(torch.eye(40), torch.zeros(40))
    decoder = bottlenecks.add_reading_bottleneck(module, same, inputs, metric, rank)
    return linear(rows, *decoder.after(bottlenecks.reading_map(module))), module.read_proj


def through_writing(rows, inputs, metric, rank):
    module, same = SimpleNamespace(), Affine(torch.eye(40), torch.zeros(40))
    encoder = bottlenecks.add_writing_bottleneck(module, same, inputs, metric, rank)
    return linear(rows, *bottlenecks.writing_map(module).after(encoder)), module.write_proj


@pytest.mark.parametrize("through", [through_reading, through_writing])
@pytest.mark.parametrize(("rank", "shortcut"), [(2, 0), (16, 8), (32, 24)])
@pytest.mark.parametrize("first_channel", [1, 0])  # a constant one makes the shortcut's block singular
@torch.no_grad()
def test_it_is_the_svd_of_the_weighted_signal(through, rank, shortcut, first_channel):
    rows, root = noise(500, 40) @ noise(40, 40, seed=1) * 100, 10 * noise(40, 40, seed=2) + 5 * torch.eye(40)
    rows[:, 0] *= first_channel
    rows, inputs, metric = rows + 3, Moments(), root @ root.t()
    inputs.add(rows)
    wanted = float(torch.linalg.svdvals((rows - rows.mean(0)) @ root).square()[rank:].sum() / 500)
    found, projection = through(rows, inputs, metric, rank)
    assert float(((found - rows) @ root).square().sum(1).mean()) == pytest.approx(wanted, rel=0.01)
    assert float(rank_errors(inputs.covariance(), metric)[rank]) == pytest.approx(wanted, rel=0.01)
    assert projection.weight.numel() == rank * (40 - shortcut) and projection.weight.abs().max() < 100


def test_the_basis_for_int8_bears_rounding_better_than_a_white_one():
    rows, importances = noise(4000, 64), torch.arange(1.0, 65) ** -3
    rows, basis = rows / rows.std(), rounding_basis(torch.eye(64), importances.diag()).float()

    def rounded(values):
        step = values.abs().max() / 127
        return (values / step).round() * step

    ours = linear(rounded(linear(rows, basis)), basis.inverse())
    assert ((ours - rows).square() @ importances).mean() < ((rounded(rows) - rows).square() @ importances).mean() / 4
