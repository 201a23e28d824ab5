"""The verdict, and the bound that a student is handed over by."""

import string
from pathlib import Path

import numpy as np
import pytest
import torch

from hf_speech_compress.checkpoints.speech_model import load_model
from hf_speech_compress.data.held_out import Clip
from hf_speech_compress.evaluation import bootstrap
from hf_speech_compress.evaluation.bootstrap import Bootstrap
from hf_speech_compress.evaluation.criterion import verdict
from hf_speech_compress.evaluation.measures import Limits, rate
from hf_speech_compress.evaluation.quality import Evaluator
from hf_speech_compress.evaluation.subjects import InPyTorch
from hf_speech_compress.pipeline.candidates import Candidate
from hf_speech_compress.pipeline.size_search import SizeSearch
from hf_speech_compress.report.verdicts import quality_sentence
from tests.support.models import stock_model, tones
from tests.support.scripted import words_quality

SAID = "a b c d e f g h i j k l m n o p q r s t"


@pytest.mark.parametrize("student", [SAID, SAID.replace("a", "x"), "x " * 60])
def test_two_clips_prove_nothing_and_say_what_would(student):
    found = words_quality(string.ascii_lowercase, [SAID] * 2, [student, SAID], seconds=9)
    assert found["verdict"] == "unproven" and found["minutes_needed"] == 3  # 367 words, at 40 in 18 s
    assert 0 <= found["interval"][0] <= found["loss"] <= found["interval"][1] <= 100
    assert "about 3 minutes" in quality_sentence(found)


def test_the_minutes_that_it_asks_for_do_prove_a_flawless_student():
    assert words_quality(string.ascii_lowercase, [SAID] * 20, [SAID] * 20, seconds=9)["verdict"] == "good"


@pytest.mark.parametrize(
    ("figures", "has_enough_audio", "wanted"),
    [
        ((0.5, 0, 2), True, "good"),
        ((0.5, 0, 2), False, "unproven"),
        ((0.5, 0, 4), True, "unproven"),
        ((2, 0, 77), True, "unproven"),
        ((2, 1.5, 4), True, "fair"),
        ((4, 2, 8), True, "poor"),
        ((40, 20, 60), False, "poor"),
    ],
)
def test_the_verdict(figures, has_enough_audio, wanted):
    assert verdict(*figures, Limits(1, 3), has_enough_audio) == wanted


def handed_over(random, speakers, words, true_losses, allowed=2.0):
    """Which of the sizes, tried in turn on the same speakers, the search would hand over."""
    hardness, tried = random.lognormal(-0.5, 1, speakers), []
    for number, loss in enumerate(true_losses):
        own = hardness * random.lognormal(-0.02, 0.2, speakers)  # each size finds other speakers hard
        errors = random.binomial(words, np.minimum(loss / 100 * own, 1))
        spread = Bootstrap(rate([(count, words) for count in errors]), range(speakers), speakers * words)
        bounds = tuple(spread.interval(misses)[1] for misses in range(len(true_losses)))
        tried.append(Candidate(Path(), teacher_seconds=2 + number, seconds=1, loss=spread.estimate, bounds=bounds))
    return SizeSearch(allowed, allowed).fastest(tried)


@pytest.mark.parametrize(("speakers", "words"), [(10, 200), (10, 1500), (30, 150)])
def test_with_skewed_speakers_four_sizes_just_over_the_budget_seldom_pass(monkeypatch, speakers, words):
    monkeypatch.setattr(bootstrap, "DRAWS", 600)
    random = np.random.default_rng(0)
    passed = [handed_over(random, speakers, words, [2.05] * 4) is not None for _ in range(600)]
    assert np.mean(passed) <= 0.07


def test_a_size_well_within_the_budget_passes(monkeypatch):
    monkeypatch.setattr(bootstrap, "DRAWS", 600)
    random = np.random.default_rng(0)
    assert np.mean([handed_over(random, 30, 150, [0.7]) is not None for _ in range(100)]) > 0.85


@torch.no_grad()
def test_a_bare_encoder_is_judged_by_its_worst_state():
    teacher, student = (load_model(stock_model()) for _ in range(2))
    student.encoder.encoder.layers[2].feed_forward.output_dense.weight *= -3
    audio = [torch.from_numpy(tones(2, seed))[None] for seed in range(12)]
    clips = [Clip.of(own, {}, number, "") for number, own in enumerate(audio[:6])]
    evaluators = [Evaluator(InPyTorch(teacher), clips, lambda: audio[6:], states) for states in ((), [3])]
    of_all, of_last = (evaluator.assess(InPyTorch(student)).quality() for evaluator in evaluators)
    assert of_all["loss"] == of_last["loss"] > 3 and "hidden_states[3]" in quality_sentence(of_all)
