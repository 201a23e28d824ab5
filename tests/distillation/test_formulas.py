"""Each loss against NumPy or SciPy, written from the paper's equation."""

import numpy as np
import pytest
import torch
from scipy import special
from scipy.spatial.distance import cdist

from hf_speech_compress import Objective, UserError
from hf_speech_compress.checkpoints.families import to_compact
from hf_speech_compress.distillation.masked_distillation import separate_spans
from hf_speech_compress.distillation.masked_prediction import MaskedPredictionObjective
from hf_speech_compress.distillation.matching import align, span_mask, teacher_layers
from hf_speech_compress.distillation.similarity import StreamedCKA
from hf_speech_compress.modeling.compact_backbone import EncoderStates
from hf_speech_compress.pipeline.stages.methods import method_class
from tests.support.models import assert_close, noise, stock_model

AUDIO = noise(2, 12_000)


@pytest.fixture(autouse=True)
def without_gradients():
    with torch.no_grad():
        yield


class Case:
    def __init__(self, name, student_width=32, **options):
        self.teacher, student = to_compact(stock_model()), to_compact(stock_model(seed=1, hidden_size=student_width))
        self.objective = objective = method_class(Objective, name)(self.teacher.config, student.config, **options)
        objective.prepare(self.teacher, student, lambda seconds: [AUDIO])
        self.mask = objective.draw_mask(2, 37)
        self.ours = student.encode(AUDIO, None, self.mask)
        with objective.watching(self.teacher):
            self.theirs = self.teacher.encode(AUDIO)
        targets = {**objective.targets(self.theirs), **objective.masked_targets(self.masked_teacher)}
        self.terms = {name: float(value) for name, value in objective(self.ours, targets, self.mask).items()}
        self.total = sum(self.terms.values())

    def masked_teacher(self):
        return self.teacher.encode(AUDIO, None, self.mask)


def layers(states):
    return [state.numpy() for state in (states.features, *states.hidden_states[1:])]


def cosine(a, b):
    return (a * b).sum(-1) / np.linalg.norm(a, axis=-1) / np.linalg.norm(b, axis=-1)


def cka(a, b):
    centre = np.eye(len(a)) - 1 / len(a)
    k, m = centre @ a @ a.T @ centre, centre @ b @ b.T @ centre
    return (k * m).sum() / np.sqrt((k * k).sum() * (m * m).sum())


def test_layerwise():
    case = Case("layerwise", l2=0.5)
    ours, theirs = np.stack(layers(case.ours)), np.stack(layers(case.theirs))
    wanted = {
        "l1": abs(ours - theirs).mean(),
        "l2": 0.5 * ((ours - theirs) ** 2).mean(),
        "cosine": -cosine(ours, theirs).mean(),
    }
    assert case.terms == pytest.approx(wanted, rel=1e-4) and len(case.objective.projections) == 2


@pytest.mark.parametrize(
    ("depth", "wanted"), [(12, [0, 4, 8, 12]), (24, [0, 8, 16, 24]), (8, [0, 3, 5, 8]), (1, [0, 1])]
)
def test_matched_layers_follow_the_depth(depth, wanted):
    assert teacher_layers([0, "1/3", "2/3", "3/3"], stock_model(num_hidden_layers=depth).config) == wanted


def test_prediction_heads():
    case = Case("prediction", cosine_form="log-sigmoid")
    pairs = [
        (head(case.ours.last).numpy(), wanted) for head, wanted in zip(case.objective.heads, layers(case.theirs)[1:])
    ]
    assert case.total == pytest.approx(
        sum(abs(a - b).mean() - np.log(special.expit(cosine(a, b))).mean() for a, b in pairs), 1e-4
    )


def test_streamed_cka():
    a, b, streamed = noise(90, 5) + 3, noise(90, 7, seed=1), StreamedCKA([(0, 1)])
    b[:, :3] += a[:, :3]
    for rows in zip(a.split(25), b.split(25)):
        streamed.add(rows)
    assert streamed.compute()[0] == pytest.approx(cka(a.numpy(), b.numpy()), rel=1e-3)


@pytest.mark.parametrize("average", ["both", "teacher", "none"])
def test_skill(average):
    from sklearn.cluster import AgglomerativeClustering

    case = Case("skill", clusters=2, average=average)
    ours, theirs = np.stack(layers(case.ours)), np.stack(layers(case.theirs))
    distances = np.array([[1 - cka(a.reshape(-1, 32), b.reshape(-1, 32)) for a in theirs] for b in theirs])
    labels = AgglomerativeClustering(2, metric="precomputed", linkage="average").fit_predict(distances)
    clusters = sorted(np.flatnonzero(labels == label).tolist() for label in (0, 1))
    assert sorted(case.objective.describe()["clusters"]) == clusters
    a = np.stack([ours[members if average == "both" else members[-1:]].mean(0) for members in clusters])
    b = np.stack([theirs[members if average != "none" else members[-1:]].mean(0) for members in clusters])
    assert case.total == pytest.approx(abs(a - b).mean() - cosine(a, b).mean(), rel=1e-4)


@pytest.mark.parametrize("temperature", [0, 2])
def test_masked_prediction(temperature):
    case = Case("masked-prediction", 16, layer=2, clusters=5, temperature=temperature)
    chosen = case.mask.numpy()
    distances = cdist(layers(case.theirs)[2][chosen], case.objective.codebook.centroids.numpy())
    wanted = special.softmax(-distances / temperature, -1) if temperature else np.eye(5)[distances.argmin(-1)]
    found = special.softmax(case.objective.head(case.ours.last).numpy()[chosen], -1)
    assert case.total == pytest.approx(special.rel_entr(wanted, found).sum(-1).mean(), rel=1e-3)


def test_the_feature_loss_adds_to_masked_prediction():
    case = Case("masked-prediction", clusters=5, feature_weight=2)
    wanted = 2 * ((np.stack(layers(case.ours)[1:]) - np.stack(layers(case.theirs)[1:])) ** 2).mean()
    assert case.terms["features"] == pytest.approx(wanted, rel=1e-4)


def test_kl_uses_a_head_fitted_to_the_teacher():
    case = Case("kl", clusters=5, layer=3, temperature=2)
    theirs, ours = case.objective.teacher_head(case.theirs.last), case.objective.head(case.ours.last)
    assert (theirs.argmax(-1) == case.objective.codebook.distances(case.theirs.last).argmin(-1)).float().mean() > 0.9
    wanted = special.rel_entr(*(special.softmax(logits.numpy() / 2, -1) for logits in (theirs, ours))).sum(-1).mean()
    assert case.total == pytest.approx(wanted, rel=1e-4)


def test_masked_distillation():
    case = Case("masked-distillation")
    chosen, wanted = case.mask.numpy(), 0.0
    states = (layers(each)[1:] for each in (case.ours, case.theirs, case.masked_teacher()))
    for weight, ours, clean, masked in zip([0.1, 0.1, 1], *states):
        wanted += weight * ((ours - np.where(chosen[..., None], clean, masked)) ** 2).mean()
    assert case.total == pytest.approx(wanted, rel=1e-4)


def test_star_needs_no_projection():
    case = Case("star", 16)
    ours, theirs = (torch.stack(states.hidden_states).numpy() for states in (case.ours, case.theirs))

    def error(first, second):
        grams = [np.einsum("lbic,lbjc->lbij", x[first], x[second]) / x.shape[-1] for x in (ours, theirs)]
        return ((grams[0] - grams[1]) ** 2).mean((1, 2, 3)).sum()

    wanted = {"layer": error(slice(None), slice(None)), "intra_layer": error(slice(-1), slice(1, None))}
    assert case.terms == pytest.approx(wanted, rel=1e-4) and not list(case.objective.parameters())


def test_spans_cover_what_the_formula_says():
    torch.manual_seed(0)
    assert span_mask(100, 700, 0.08, 10).float().mean() == pytest.approx(1 - 0.92**10, abs=0.015)
    assert span_mask(50, 3, 0.08, 10).any(1).all()


def test_frame_rates_are_aligned():
    frames = torch.arange(6)[None]
    assert align(frames, 160, 3, 320).tolist() == [[0, 2, 4]]
    assert align(frames[:, :2], 320, 5, 160).tolist() == [[0, 0, 1, 1, 1]]


def test_options_that_do_not_fit_the_teacher_are_refused():
    with pytest.raises(UserError, match="0 to 3"):
        Case("layerwise", layers=[4])


def test_hints_without_a_mask():
    case = Case("masked-distillation", mask_probability=0)
    errors = [((ours - theirs) ** 2).mean() for ours, theirs in zip(layers(case.ours), layers(case.theirs))]
    assert case.total == pytest.approx(0.1 * errors[1] + 0.1 * errors[2] + errors[3], rel=1e-4)


def test_separate_spans_cover_as_much_as_the_papers():
    torch.manual_seed(0)
    mask = separate_spans(200, 700, 0.8, 10)
    runs = [len(run) for row in mask.int().tolist() for run in "".join(map(str, row)).split("0")]
    assert 0.75 <= mask.float().mean() <= 0.81 and max(runs) == 20


def test_skill_can_sum_its_clusters():
    assert Case("skill", clusters=2, reduction="sum").total == pytest.approx(2 * Case("skill", clusters=2).total)


def test_scaled_layers_without_projections():
    case = Case("layerwise", layers="matched", projections="auto", scaled=True, l1=0, l2=1, cosine=0)
    errors = [((a - b) ** 2).mean() / b.var((0, 1)).mean() for a, b in zip(layers(case.ours), layers(case.theirs))]
    assert case.total == pytest.approx(np.mean(errors), rel=1e-4)
    assert not list(case.objective.parameters())


def test_the_average_of_ffn_outputs():
    case, stock, outputs = Case("ffn-average", 16), stock_model(), []
    for layer in stock.encoder.layers[1:]:
        layer.feed_forward.register_forward_hook(lambda *call: outputs.append(call[2].numpy()))
    stock(AUDIO)
    wanted = np.mean([(y - y.mean(1, keepdims=True)) / np.sqrt(y.var(1, keepdims=True) + 1e-5) for y in outputs], 0)
    found = case.ours.last.numpy() @ case.objective.head.weight.numpy().T
    assert case.total == pytest.approx(abs(found - wanted)[case.mask.numpy()].mean(), rel=1e-4)


def test_values_worked_by_hand():
    def states(*frames):
        hidden = torch.tensor([frames], dtype=torch.float)
        return EncoderStates(hidden, hidden, (hidden, hidden), hidden, ())

    config = to_compact(stock_model(hidden_size=2, num_attention_heads=1, num_hidden_layers=1)).config
    ours, theirs = states([1, 0], [0, 2]), states([3, 4], [0, 1])
    wanted = {
        # Differences 2, 4, 0, 1; cosines 0.6 and 1.
        "layerwise": {"l1": 1.75, "cosine": -0.8},
        # Grams over two channels: [[0.5, 0], [0, 2]] and [[12.5, 2], [2, 0.5]], for two states and one layer.
        "star": {"layer": 2 * (144 + 4 + 4 + 2.25) / 4, "intra_layer": (144 + 4 + 4 + 2.25) / 4},
    }
    for name, terms in wanted.items():
        objective = method_class(Objective, name)(config, config)
        assert {
            key: float(value) for key, value in objective(ours, objective.targets(theirs), None).items()
        } == pytest.approx(terms)


def test_the_anchor_is_the_relative_error_of_unmasked_frames_and_fades_out():
    teacher, student = (to_compact(stock_model(num_hidden_layers=2, seed=seed)) for seed in (0, 1))
    objective = MaskedPredictionObjective(teacher.config, student.config, clusters=4, layer=1, anchor_weight=3)
    theirs, ours = (model.encode(noise(2, 8000)) for model in (teacher, student))
    mask, wanted = (torch.arange(24) < 5).expand(2, -1), theirs.hidden_states[2]
    error = (ours.hidden_states[2] - wanted)[:, 5:].square().mean() / wanted.flatten(0, 1).var(0, False).mean()
    assert "anchor" not in objective(ours, objective.targets(theirs), mask)
    objective.difficulty = 0.25
    assert_close(objective(ours, objective.targets(theirs), mask)["anchor"], 3 * 0.75 * error)


def test_an_easy_start_moves_its_mask_and_its_labels_to_the_full_task():
    model, task = to_compact(stock_model()), {"clusters": 8, "layer": 1, "mask_probability": 0.2, "mask_span": 1}
    easy = {"easy_mask_probability": 0.1, "easy_temperature": 2.0}
    objective = MaskedPredictionObjective(model.config, model.config, **task, **easy)
    objective.prepare(model, model, lambda seconds: [noise(4, 16_000)])
    states, mask = model.encode(noise(2, 8000, seed=1)), (torch.arange(24) < 5).expand(2, -1)
    targets = objective.targets(states)  # once, as a cache would keep them
    distances = (states.hidden_states[1][mask][:, None] - objective.codebook.centroids).norm(dim=-1)
    predicted = objective.head(states.last[mask]).log_softmax(-1)

    objective.difficulty, soft = 0.25, (-distances / 1.5).softmax(-1)
    assert objective.draw_mask(1, 800).sum() == 100
    assert_close(objective(states, targets, mask)["masked"], (soft * (soft.log() - predicted)).sum(-1).mean())
    objective.difficulty = 1.0
    assert objective.draw_mask(1, 800).sum() == 160
    assert_close(objective(states, targets, mask), {"masked": -predicted[range(10), distances.argmin(-1)].mean()})


@pytest.mark.parametrize("samples", [8000, 400])  # the second is one frame
def test_labels_with_context_are_those_of_three_joined_frames(samples):
    model = to_compact(stock_model())
    objective = MaskedPredictionObjective(model.config, model.config, clusters=8, layer=1, context=2)
    objective.prepare(model, model, lambda seconds: [noise(4, 16_000)])
    states = model.encode(noise(1, samples, seed=1))
    frames = list(states.hidden_states[1][0])
    padded = [frames[0]] * 2 + frames + [frames[-1]] * 2
    joined = [torch.cat(padded[start : start + 5 : 2]) for start in range(len(frames))]
    nearest = [int((objective.codebook.centroids - row).norm(dim=-1).argmin()) for row in joined]
    assert objective.targets(states)["labels"][0].tolist() == nearest


def test_centred_labels_ignore_what_is_constant_in_a_clip():
    model = to_compact(stock_model())
    objective = MaskedPredictionObjective(model.config, model.config, clusters=8, layer=1, centre_clips=True)
    objective.prepare(model, model, lambda seconds: [noise(4, 16_000)])
    states = model.encode(noise(2, 8000, seed=1))
    shifted = states._replace(hidden_states=tuple(each + 30 * noise(2, 32)[:, None] for each in states.hidden_states))
    labels = objective.targets(states)["labels"]
    assert len(labels.unique()) > 2 and (labels == objective.targets(shifted)["labels"]).all()


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("layerwise", {}),
        ("layerwise", {"cosine": 2, "cosine_form": "log-sigmoid"}),
        ("skill", {}),
        ("skill", {"reduction": "sum"}),
    ],
)
def test_the_least_loss_is_that_of_the_teacher_as_its_own_student(name, options):
    case = Case(name, **options)
    terms = case.objective(case.theirs, case.objective.targets(case.theirs), None)
    assert float(sum(terms.values())) == pytest.approx(case.objective.least_loss, abs=1e-5)


def test_the_least_loss_of_predictions_is_that_of_perfect_heads():
    case = Case("prediction", cosine=2, cosine_form="log-sigmoid")
    perfect = [torch.nn.Identity() for _ in case.objective.heads]
    case.objective.heads, last = torch.nn.ModuleList(perfect), case.theirs.last
    terms = case.objective(case.theirs, dict.fromkeys(case.objective.targets(case.theirs), last), None)
    assert float(sum(terms.values())) == pytest.approx(case.objective.least_loss, abs=1e-5)
