"""The loss that is estimated without labels, against the one that labels show."""

import json

import numpy as np
import pytest
import soundfile
import torch
from sklearn.linear_model import LogisticRegression

from hf_speech_compress import demo
from hf_speech_compress.checkpoints.speech_model import load_model
from hf_speech_compress.data.batches import normalize
from hf_speech_compress.data.held_out import Clip
from hf_speech_compress.evaluation.criterion import Comparison, Criterion
from hf_speech_compress.evaluation.estimate import disturbed
from hf_speech_compress.evaluation.measures import Classes, Values
from hf_speech_compress.evaluation.transcripts import Heard, Transcripts
from hf_speech_compress.report.verdicts import quality_sentence
from tests.support.models import ROOT

SPEECH = ROOT.parent / "shared/speech"
CLASSES = Classes({number: str(number) for number in range(10)}, False, True)


def assess(measure, teachers, moved, students, labels=None):
    audio = torch.zeros(1, 64_000)
    clips = [Clip.of(audio, labels[n] if labels else {}, n % 20) for n in range(len(teachers))]
    return Comparison(Criterion(measure, clips, teachers, lambda: moved, True), students).quality()


def errors(all_logits, all_labels):
    return 100 * np.mean(np.concatenate(all_logits).argmax(1) != np.concatenate(all_labels))


def made_up_classifier(signal, harm, clips=60, frames=200):
    """Labels, and the logits of a teacher, of the same after a harmless change, and of a student with more noise."""
    random = np.random.default_rng(0)
    labels = random.integers(10, size=(clips, frames))
    teachers = signal * np.eye(10)[labels] + random.normal(size=(clips, frames, 10))
    moved, students = (teachers + size * random.normal(size=teachers.shape) for size in (0.25, harm))
    return labels, list(teachers), list(moved), list(students)


@pytest.mark.parametrize("scale", [0.5, 2.0])
def test_the_scale_of_the_logits_changes_nothing(scale):
    _, *outputs = made_up_classifier(3.0, 0.8)
    plain = assess(CLASSES, *outputs)
    assert plain["loss"] > 3
    assert assess(CLASSES, *([scale * logits for logits in each] for each in outputs)) == plain


@pytest.mark.parametrize("signal", [2.0, 3.0, 4.5])
@pytest.mark.parametrize("harm", [0.1, 0.3, 0.6, 1.0, 2.0])
def test_a_classifiers_estimate_never_flatters_and_is_at_most_twice_the_true_loss(signal, harm):
    labels, teachers, moved, students = made_up_classifier(signal, harm)
    quality = assess(CLASSES, teachers, moved, students)
    true = errors(students, labels) - errors(teachers, labels)
    assert quality["estimated"] and min(true - 1, 0.6 * true) <= quality["loss"] <= 2 * true + 1
    assert quality["disagreement"]["percent"] >= quality["loss"]
    assert true <= 3 or quality["verdict"] != "good"


def test_a_teacher_that_only_guesses_proves_nothing():
    _, teachers, _, students = made_up_classifier(0.0, 0.1)
    quality = assess(CLASSES, teachers, made_up_classifier(0.0, 1.0)[3], students)
    assert quality["verdict"] == "unproven" and "a language or a task that it does not know" in quality_sentence(
        quality
    )


def test_a_few_labels_overrule_an_estimate_that_flatters():
    """The teacher is right just where it is least sure, and there the student is wrong."""
    measure = Classes({0: "no", 1: "yes"}, False, False)
    teachers = [np.array([[0.0, 0.1 if n % 3 == 0 else 9.0]]) for n in range(300)]
    moved = [logits + np.array([0.0, 0.5]) for logits in teachers]
    students = [logits - np.array([0.0, 0.2]) for logits in teachers]
    assert assess(measure, teachers, moved, students)["loss"] < 5
    checked = assess(measure, teachers, moved, students, [{"label": "yes"}] * 90 + [{}] * 210)
    assert checked["checked"]["overrules"] and checked["loss"] == pytest.approx(100 / 3, abs=0.01)


def test_independent_errors_of_a_regression_add_in_squares():
    random = np.random.default_rng(0)
    truth = random.normal(size=(2000, 1, 1))
    teachers = truth + 0.2 * random.normal(size=truth.shape)
    moved, students = (teachers + 0.2 * random.normal(size=truth.shape) for _ in range(2))
    true = 100 * ((students - truth).std() - (teachers - truth).std())
    assert assess(Values({0: "score"}), *map(list, (teachers, moved, students)))["loss"] == pytest.approx(
        true, rel=0.15
    )


def heard(words, margins):
    return Heard(" ".join(words), list(words), np.array(margins, float))


@pytest.mark.parametrize(
    ("words", "least", "most"),
    [("abcdefghiX", 0, 0), ("Xbcdefghij", 7, 10), ("bcdefghij", 7, 12), ("abcdefghijX", 7, 10), ("", 90, 100)],
    ids=["an unsure word changes", "a sure one changes", "one is dropped", "one is added", "all are dropped"],
)
def test_a_changed_word_counts_by_the_teachers_margin(words, least, most):
    teachers = [heard("abcdefghij", [9] * 9 + [0.2])] * 200
    moved = [heard("abcdefghij", [8] * 9 + [1.2])] * 200
    quality = assess(Transcripts({}, 0), teachers, moved, [heard(words, [9] * len(words))] * 200)
    assert least <= quality["loss"] <= most and quality["interval"][1] > quality["loss"] - 1e-9
    assert (quality["verdict"] == "good") == (most == 0)


@pytest.fixture(scope="module")
@torch.no_grad()
def stand_in():
    """Real speech through the demo's teacher and through damaged copies: states (frames, width) for each clip."""
    if not SPEECH.is_dir():
        pytest.skip("needs real speech")
    rows = [json.loads(line) for line in (SPEECH / "train.jsonl").read_text().splitlines()][::12]
    audio = [torch.from_numpy(soundfile.read(SPEECH / row["audio"], 96_000, dtype="float32")[0])[None] for row in rows]

    def states(damage, waves):
        model = load_model(demo.TEACHER)
        del model.encoder.encoder.layers[4:]
        torch.manual_seed(0)
        for weight in (each for each in model.encoder.encoder.layers.parameters() if each.dim() == 2):
            weight += damage * weight.std() * torch.randn_like(weight)
        return [model.encoder.encode(normalize(wave)).hidden_states[4][0].numpy() for wave in waves]

    tested = audio[1::2]
    moved = {pools: states(0, [disturbed(x, 160, pools, n) for n, x in enumerate(tested)]) for pools in (False, True)}
    return rows, states(0, audio), moved, [states(damage, tested) for damage in (0.2, 0.4, 0.8)]


def phones_of(row, state):
    ends = [end for _, _, end in row["phones"]]
    positions = np.searchsorted(ends, 0.02 * np.arange(len(state)) + 0.0125).clip(max=len(ends) - 1)
    return state, np.array([row["phones"][position][0] for position in positions])


def speakers_of(row, state):
    pieces = state[: len(state) // 8 * 8].reshape(-1, 8, state.shape[1]).mean(1)
    return pieces, np.array([str(row["speaker"])] * len(pieces))


@pytest.mark.parametrize("task", [phones_of, speakers_of])
def test_the_estimate_holds_for_heads_fitted_on_another_teacher(stand_in, task):
    rows, states, moved, students = stand_in
    inputs, targets = map(np.concatenate, zip(*map(task, rows[::2], states[::2])))
    head = LogisticRegression(C=0.1, max_iter=60, tol=1e-2).fit(inputs, targets)
    index = {name: number for number, name in enumerate(head.classes_)}
    labels = [[index.get(name, -1) for name in names] for _, names in map(task, rows[1::2], states[1::2])]

    def logits(each):
        return [head.decision_function(features) for features, _ in map(task, rows[1::2], each)]

    teachers = logits(states[1::2])
    measure = Classes(dict(enumerate(head.classes_)), False, True)
    estimated = [assess(measure, teachers, logits(moved[task is speakers_of]), logits(each)) for each in students]
    true = [errors(logits(each), labels) - errors(teachers, labels) for each in students]
    assert true[0] < 1 and true[-1] > 5
    assert [quality["loss"] for quality in estimated] == pytest.approx(true, abs=1, rel=0.4)
