"""Each measure against a direct count, and the interval against a known truth."""

import json

import jiwer
import numpy as np
import pytest
import soundfile
import torch
import transformers
from sklearn.cluster import KMeans
from sklearn.metrics import roc_curve

from hf_speech_compress.checkpoints.speech_model import load_model
from hf_speech_compress.data.held_out import Clip
from hf_speech_compress.evaluation.bootstrap import Bootstrap
from hf_speech_compress.evaluation.quality import Evaluator
from hf_speech_compress.evaluation.subjects import InPyTorch
from tests.support.models import ctc_processor, stock_model, tones, write_lines

AUDIO = [torch.from_numpy(tones(1 + 0.1 * seed, seed))[None] for seed in range(12)]


def pair(task, **changes):
    """A teacher, and a student that is a little off."""
    models = [stock_model("Wav2Vec2", task=task, **changes) for _ in range(2)]
    models[1].base_model.encoder.layers[0].feed_forward.output_dense.weight.data *= 0.6
    return [model.requires_grad_(False) for model in models]


def quality(models, labels=None):
    teacher, student = (InPyTorch(load_model(model)) for model in models)
    evaluator = Evaluator(
        teacher, [Clip.of(audio, labels[n] if labels else {}, n // 2) for n, audio in enumerate(AUDIO)]
    )
    return evaluator.assess(student).quality()


@pytest.fixture(scope="module")
def recognisers(tmp_path_factory):
    folders = [tmp_path_factory.mktemp(name) for name in ("teacher", "student")]
    for model, folder in zip(pair("ForCTC", vocab_size=8), folders):
        model.lm_head.bias[1] = -100  # no <unk>
        model.lm_head.bias[2] += 0.6  # more and shorter words
        model.save_pretrained(folder)
        ctc_processor(folder)
    return folders


def test_words_equal_jiwers_count_on_the_pipelines_transcripts(recognisers):
    recognise = [transformers.pipeline("automatic-speech-recognition", str(folder)) for folder in recognisers]
    theirs, ours = ([own(audio[0].numpy())["text"] for audio in AUDIO] for own in recognise)
    found = quality(recognisers)
    assert found["measure"] == "word errors" and found["estimated"]
    assert 0 < found["disagreement"]["percent"] == pytest.approx(100 * jiwer.wer(theirs, ours), abs=0.01)
    texts = [f"{text} BAD" for text in theirs]
    found = quality(recognisers, [{"text": f"{text.capitalize()}."} for text in texts])
    assert not found["estimated"] and found["interval"][0] <= found["loss"] <= found["interval"][1]
    assert [found["teacher"], found["student"]] == pytest.approx(
        [100 * jiwer.wer(texts, own) for own in (theirs, ours)], abs=0.01
    )


def test_a_classifier_counts_errors_and_several_labels_count_as_one_decision():
    models = pair("ForSequenceClassification", num_labels=3)
    best = [np.array([int(model(audio).logits.argmax()) for audio in AUDIO]) for model in models]
    labels = (best[0] + (np.arange(12) < 3)) % 3
    found = quality(models, [{"label": int(label)} for label in labels])
    assert [found["teacher"], found["student"]] == pytest.approx(
        [100 * (own != labels).mean() for own in best], abs=0.01
    )
    models = pair("ForSequenceClassification", num_labels=3, problem_type="multi_label_classification")
    said = [np.flatnonzero(models[0](audio).logits[0] > 0).tolist() for audio in AUDIO]
    labels = [{"labels": own if n else sorted({0, 1, 2} - set(own))} for n, own in enumerate(said)]
    assert quality(models, labels)["teacher"] == pytest.approx(100 / 12, abs=0.01)


def test_one_output_is_judged_by_its_error_and_never_by_accuracy():
    models = pair("ForSequenceClassification", num_labels=1)
    theirs, ours = (np.array([float(model(audio).logits) for audio in AUDIO]) for model in models)
    found = quality(models)
    assert (
        0
        < found["loss"]
        < found["disagreement"]["percent"]
        == pytest.approx(100 * np.sqrt(np.mean((ours - theirs) ** 2)) / theirs.std(), rel=0.01)
    )
    ratings = theirs + np.linspace(-0.5, 0.5, 12) * theirs.std()
    found = quality(models, [{"mos": rating} for rating in ratings])
    assert found["student"] == pytest.approx(100 * np.sqrt(np.mean((ours - ratings) ** 2)) / ratings.std(), rel=0.01)


def test_an_x_vector_model_gets_its_equal_error_rate():
    models = pair("ForXVector")
    theirs = torch.nn.functional.normalize(torch.cat([models[0](audio).embeddings for audio in AUDIO]))
    speakers = KMeans(3, n_init=3, random_state=0).fit_predict(theirs.double().numpy())  # such as the teacher can tell
    rows = torch.nn.functional.normalize(torch.cat([models[1](audio).embeddings for audio in AUDIO]).double())
    first, second = np.triu_indices(12, 1)
    accepted, found, _ = roc_curve(speakers[first] == speakers[second], (rows @ rows.t())[first, second])
    wanted = 100 * np.interp(1.0, accepted + found, accepted)
    assert quality(models, [{"speaker": name} for name in speakers])["student"] == pytest.approx(wanted, abs=0.1)
    assert quality([models[0]] * 2)["loss"] == 0 and quality(models)["measure"] == "equal error rate"


def test_the_interval_covers_a_known_loss_when_speakers_differ():
    random, covered, widths, owners = np.random.default_rng(0), 0, [], np.arange(60) // 5
    for _ in range(100):
        errors = random.binomial(30, random.gamma(4, 0.01, 12)[owners])  # 4 points, on average over all speakers
        spread = Bootstrap(lambda weights, errors=errors: 100 * weights @ errors / (30 * weights.sum()), owners, 1800)
        (low, high), (wide_low, wide_high) = spread.interval(), spread.interval(misses=2)
        covered += low <= 4 <= high
        widths.append(high - low)
        assert wide_low < low < high < wide_high
    assert covered >= 93 and np.median(widths) < 8


def test_no_errors_in_a_few_clips_prove_little():
    assert Bootstrap(lambda weights: 0.0, range(20), 20).interval()[1] == pytest.approx(100 * (1 - 0.025 ** (1 / 20)))


def test_evaluate_judges_an_export_as_its_checkpoint_and_shows_the_changed_words(cli, recognisers, tmp_path):
    for number, audio in enumerate(AUDIO):
        soundfile.write(tmp_path / f"<b>{number}.wav", audio[0].numpy(), 16_000, "FLOAT")
    data = write_lines(tmp_path / "all.jsonl", [{"audio": f"<b>{number}.wav"} for number in range(12)])
    (teacher, student), export, page = recognisers, tmp_path / "export", tmp_path / "page.html"
    assert cli("export", student, "--output_dir", export)[0] == 0
    results = json.loads(
        cli("evaluate", student, export, "--teacher", teacher, "--data", data, "--json", "--report", page)[1]
    )
    assert (
        results[0]["quality"] == results[1]["quality"] and results[0]["quality"]["loss"] == quality(recognisers)["loss"]
    )
    assert "changed most" in page.read_text() and page.read_text().count("<ins>") > 2 and "<b>" not in page.read_text()
    output = cli("evaluate", student, "--teacher", export, "--data", data)[1]
    assert [line.split()[-1] for line in output.splitlines() if "Points lost" in line] == ["0.0"]
