import json
import shutil
import sys
import types
from functools import partial

import numpy as np
import pytest
import soundfile
import torch
from huggingface_hub import ModelCard

from examples import s3prl_upstream
from hf_speech_compress.checkpoints.speech_model import load_model
from hf_speech_compress.data.corpus import Corpus
from hf_speech_compress.evaluation import probes, splits
from hf_speech_compress.evaluation.features import FeatureStore
from hf_speech_compress.evaluation.fidelity import compare_with_teacher
from hf_speech_compress.evaluation.metrics import Accuracy, ErrorRates
from hf_speech_compress.evaluation.subjects import InPyTorch
from hf_speech_compress.evaluation.suite import Suite
from hf_speech_compress.evaluation.trials import equal_error_rate
from tests.support.models import assert_close, noise, stock_model, write_lines

PITCHES = {"A": 300, "B": 900, "C": 2000}


@pytest.fixture(scope="module")
def manifest(tmp_path_factory):
    """A phone is a tone, a speaker is a hum, and a mood is a level of noise."""
    folder, random, rows, time = (
        tmp_path_factory.mktemp("labelled"),
        np.random.default_rng(0),
        [],
        np.arange(16_000) / 16_000,
    )
    for number in range(60):
        phones = [str(name) for name in random.permutation(list(PITCHES))]
        phones.append(phones[0])
        tone = np.sin(2 * np.pi * np.repeat([PITCHES[name] for name in phones], 4000) * time)
        hum = np.sin(2 * np.pi * (3000 + 700 * (number % 6)) * time)
        loud = number // 6 % 2
        soundfile.write(
            folder / f"{number}.wav",
            0.3 * tone + 0.1 * hum + (0.002 + 0.05 * loud) * random.standard_normal(16_000),
            16_000,
        )
        labels = {"speaker": number % 6, "text": "".join(phones).lower(), "<i>mood</i>": ["calm", "<b>loud"][loud]}
        rows.append(
            {"audio": f"{number}.wav", "phones": [[p, i / 4, i / 4 + 0.25] for i, p in enumerate(phones)], **labels}
        )
    return write_lines(folder / "all.jsonl", rows)


@pytest.fixture(scope="module")
def log_mel(teacher, manifest, tmp_path_factory):
    from hf_speech_compress import compress

    recipe = {"stages": [{"student": {"front_end": "log_mel", "init": "random", "layers": 1}}]}
    folder = tmp_path_factory.mktemp("mel") / "mel"
    return compress(teacher, manifest, output_dir=folder, recipe=recipe).output_dir


def test_probes_solve_what_the_features_hold_and_nothing_else(manifest, log_mel):
    suite, model = Suite(Corpus(manifest), None, label_column=["<i>mood</i>"]), load_model(log_mel)
    scores = suite.probe(model)
    assert min(scores["phone_accuracy"], scores["speaker_accuracy"], scores["i_mood_i_accuracy"]) > 85
    assert scores["character_error_rate"] < 30
    # A hum that was never heard says nothing to the embedding, so this check meets the same speakers again.
    fit, test = splits.split_within_speakers(suite.fit, 0)
    assert (
        probes.verification(FeatureStore(partial(InPyTorch(model).hidden_states, [0, 1]), suite.fit), fit, test)[
            "speaker_eer"
        ]
        < 15
    )
    model.encoder.feature_projection.projection.weight.data.zero_()
    deaf = Suite(Corpus(manifest), None, ["phone_frames", "phone_ctc", "speaker_id"]).probe(model)
    assert deaf["phone_accuracy"] < 55 and deaf["speaker_accuracy"] < 55
    assert scores["phone_error_rate"] < deaf["phone_error_rate"] - 10  # steady tones give a linear head no blanks


def test_json_report_and_card(cli, manifest, teacher, student, tmp_path, monkeypatch):
    monkeypatch.setattr(probes, "MIN_UPDATES", 10)
    odd = shutil.copytree(student, tmp_path / "<img src=x> $a^$ [b]")
    flags = ["--teacher", teacher, "--data", manifest, "--probes", "phone_frames", "--json"]
    code, output, _ = cli("evaluate", odd, odd, *flags, "--report", tmp_path / "report.html", "--update-card")
    first, second = json.loads(output)
    page = (tmp_path / "report.html").read_text()
    assert code == 0 and first["scores"] == second["scores"] and len(first["similarity"]["layers"]) == 4
    assert "<img src=x>" not in page and "&lt;img src=x&gt;" in page and "http" not in page.replace("http-equiv", "")
    assert all(
        title in page for title in ("Units in each layer", "Similarity to the teacher", "Training", "against ms")
    )
    (entry,) = ModelCard.load(odd / "README.md").data.eval_results
    assert entry.metric_value == round(first["scores"]["phone_accuracy"], 2)


def test_without_labels_or_a_teacher_it_says_so(cli, student, clips):
    assert "Nothing to measure" in cli("evaluate", student, "--data", clips)[2]
    assert "1.000" in cli("evaluate", student, "--teacher", student, "--data", clips)[1]


def test_splits_never_leak(manifest, tmp_path):
    suite = Suite(Corpus(manifest), None)
    assert not {clip.speaker for clip in suite.fit} & {clip.speaker for clip in suite.test} and suite.test
    rows = [
        {"audio": str(manifest.parent / f"{n}.wav"), "speaker": n % 2, "offset": start, "duration": 0.5}
        for n in range(10)
        for start in (0, 0.5)
    ]
    fit, test = splits.split_within_speakers(
        [*splits.list_clips(Corpus(write_lines(tmp_path / "parts.jsonl", rows))).values()], 0
    )
    assert not {clip.name for clip in fit} & {clip.name for clip in test} and {clip.speaker for clip in test} == {
        "0",
        "1",
    }
    shutil.copy(fit[0].name, tmp_path / "copy.wav")
    assert len(Suite(Corpus(manifest), Corpus(tmp_path / "copy.wav")).fit) == 59


@torch.no_grad()
def test_similarity_equals_a_direct_computation():
    models, audio = [stock_model(seed=1), stock_model()], noise(4, 6000)
    found = compare_with_teacher(*map(load_model, models), audio.split(3))["layers"][2]
    ours, theirs = (model(audio, output_hidden_states=True).hidden_states[2] for model in models)
    assert found["cosine"] == pytest.approx(torch.cosine_similarity(ours, theirs, -1).mean().item(), abs=1e-4)
    assert found["l1"] == pytest.approx((ours - theirs).abs().mean().item(), abs=1e-4)


def test_metrics_on_worked_examples():
    assert Accuracy().compute(predictions=[1, 2, 3, 4], references=[1, 2, 3, 0]) == {"accuracy": 75}
    rates = ErrorRates().compute(predictions=["A B", ""], references=["A C", "D E"])
    assert rates == pytest.approx({"word_error_rate": 75, "character_error_rate": 400 / 6})
    scores = [0.9, 0.8, 0.7, 0.3, 0.6, 0.2, 0.1, 0.0]
    assert equal_error_rate(np.array(scores), np.arange(8) < 4) == 25


@pytest.mark.parametrize("which", ["teacher", "student"])
@torch.no_grad()
def test_the_upstream_works_inside_s3prl(request, monkeypatch, which):
    s3prl = pytest.importorskip("s3prl")
    # The real s3prl.hub imports every other upstream, and with them torchaudio.
    monkeypatch.setitem(sys.modules, "s3prl.hub", types.ModuleType("s3prl.hub"))
    monkeypatch.setattr(s3prl, "hub", sys.modules["s3prl.hub"], raising=False)
    from s3prl.upstream.interfaces import Featurizer

    s3prl_upstream.register()
    folder, wavs = request.getfixturevalue(which), [noise(16_000), noise(9000, seed=1)]
    upstream = s3prl.hub.hf_speech_compress(ckpt=str(folder), model_config=None, refresh=False).eval()
    featurizer = Featurizer(upstream, "hidden_states", upstream_device="cpu")
    features = featurizer(wavs, upstream(wavs))
    wanted = torch.cat(load_model(folder).encoder.encode(wavs[1][None]).hidden_states).mean(0)
    assert (featurizer.downsample_rate, featurizer.output_dim, featurizer.layer_num) == (320, 32, 4)
    assert_close(features[1][: len(wanted)], wanted)
