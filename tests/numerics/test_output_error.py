"""The probes, the ridge and CTC's timing, each against a direct computation."""

from itertools import groupby, product

import pytest
import torch

from hf_speech_compress.checkpoints.speech_model import load_model
from hf_speech_compress.numerics import ctc
from hf_speech_compress.numerics.moments import Moments
from hf_speech_compress.numerics.output_error import Fisher, OutputError, head_error
from hf_speech_compress.numerics.ridge import ValidatedRidge
from tests.support.models import assert_close, noise, stock_model


def collapse(path):
    return tuple(token for token, _ in groupby(path) if token)


@pytest.mark.parametrize("batches", [1, 2, 8])
def test_a_regression_stays_at_its_prior_where_the_rows_say_nothing(batches):
    true, prior, fit = noise(2, 3, seed=1), noise(2, 3, seed=2), ValidatedRidge(batches)
    for inputs in (noise(batches, 2000, 3) * torch.tensor([1, 1, 0])).split(1):
        fit.add(inputs, inputs @ true.t())
    assert_close(fit.toward(prior, torch.eye(2), 1e-4).weight, torch.cat([true[:, :2], prior[:, 2:]], 1), 1e-3)


def test_a_regression_does_not_learn_noise_from_few_rows():
    prior, fit, plain = noise(4, 60, seed=2), ValidatedRidge(8), Moments()
    for inputs, errors in zip(noise(8, 12, 60).split(1), noise(8, 12, 4, seed=1).split(1)):
        for each in (fit, plain):
            each.add(inputs, inputs @ prior.t() + errors)
    assert (fit.toward(prior, torch.eye(4), 1e-3).weight - prior).norm() < 0.3 * (
        plain.regress(1e-3).weight - prior
    ).norm()


def test_a_token_keeps_the_transcript_exactly_when_decoding_says_so():
    paths = list(product(range(3), repeat=5))
    found = ctc.keeps_transcript(torch.tensor(paths), 3, 0)
    for row, path in enumerate(paths):
        for frame, token in product(range(5), range(3)):
            assert found[row, frame, token] == (collapse((*path[:frame], token, *path[frame + 1 :])) == collapse(path))


def test_a_token_that_lasts_a_frame_longer_is_no_error_and_another_token_is():
    head = load_model(stock_model(task="ForCTC", vocab_size=4)).head
    teacher, longer, other = (30.0 * torch.eye(4)[None, path] for path in ([0, 1, 0, 0], [0, 1, 1, 0], [0, 2, 0, 0]))
    assert head_error(head, longer, teacher) < 1e-3 and head_error(head, other, teacher) > 1
    assert head_error(head, longer, teacher, any_timing=False) > 1


@pytest.mark.parametrize(
    ("task", "changes"),
    [
        ("Model", {}),
        ("ForAudioFrameClassification", {"num_labels": 3}),
        ("ForSequenceClassification", {"num_labels": 3, "do_stable_layer_norm": True}),
        ("ForSequenceClassification", {"num_labels": 1}),
        ("ForSequenceClassification", {"num_labels": 3, "problem_type": "multi_label_classification"}),
        ("ForXVector", {}),
    ],
)
def test_the_probes_predict_the_error_of_a_small_change(task, changes):
    model, audio = load_model(stock_model("WavLM", task=task, **changes)), noise(1, 8000)
    encoder, generator = model.encoder, torch.Generator().manual_seed(0)
    states = encoder.encode(audio)
    error = OutputError.relative(model.head, [0, 0, 0, float(model.head is None)], [states])
    top, change = states.hidden_states[-1], torch.zeros_like(states.last)
    change[0, 12] = 0.5 * noise(32, seed=1)  # one frame, since the errors of different frames count as independent
    with torch.no_grad():
        last = encoder.encoder.layer_norm(top + change) if encoder.config.do_stable_layer_norm else top + change
        moved = states._replace(hidden_states=(*states.hidden_states[:-1], top + change), last=last)
        if model.head is not None:
            model.head.double()
        wanted = error.between(*(own._replace(last=own.last.double()) for own in (moved, states)))
    if model.head is not None:
        model.head.float()
    found = torch.stack(
        [(error.sample_gradients(states, generator)[3] * change).sum().square() for _ in range(300)]
    ).mean()
    frames = top.shape[1]
    scale = 1 / frames if model.head is None or model.head.is_framewise else 1 / frames**2
    assert float(found) * scale == pytest.approx(float(wanted), rel=0.3)


def test_an_evened_curvature_keeps_its_size_and_is_nearer_the_truth_for_heavy_tails():
    rows = noise(2000, 16) * (15 * noise(2000, 1, seed=1)).exp() * (torch.arange(2000) > 9)[:, None]
    plain, evened = Fisher(), Fisher(evened=True)
    plain.add(rows)
    evened.add(rows)
    truth = torch.eye(16) * rows.square().mean()  # all directions are alike
    assert float(evened.matrix().trace()) == pytest.approx(float(truth.trace()), rel=1e-4)
    assert (evened.matrix() - truth).norm() < (plain.matrix() - truth).norm() / 3
