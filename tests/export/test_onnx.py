import json
import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
import transformers

from hf_speech_compress import Budget, UserError, demo
from hf_speech_compress.checkpoints.families import compact_class
from hf_speech_compress.checkpoints.speech_model import load_model
from hf_speech_compress.data.batches import utterances
from hf_speech_compress.data.corpus import Corpus
from hf_speech_compress.deploy import export, quantise, rounding
from hf_speech_compress.deploy.rewriting import nodes_of
from hf_speech_compress.evaluation.bootstrap import Bootstrap
from hf_speech_compress.evaluation.criterion import verdict
from hf_speech_compress.evaluation.measures import Limits
from hf_speech_compress.pruning.methods.one_shot.pruner import OneShotPruner
from hf_speech_compress.pruning.pruner import Calibration
from hf_speech_compress.pruning.reshape.shape import SearchSpace
from hf_speech_compress.transcription.exports import openvino_core
from tests.checkpoints.test_teachers import HubertWithFinalProj
from tests.support.models import (
    QUICK_TO_TRACE,
    RESHAPED,
    ROOT,
    SHORTCUTS,
    SPECTRAL,
    STYLES,
    THREE_CONVS,
    TINY,
    assert_close,
    ctc_processor,
    noise,
    run_python,
    stock_model,
)

pytestmark = pytest.mark.usefixtures("shared_traces")
SHAPE = {**TINY, "num_hidden_layers": 2, "kept_heads": [[], [1, 3]], "intermediate_sizes": [7, 0]}
LOG_MEL = {"front_end": "log_mel", "conv_kernel": [400, 2], "conv_stride": [160, 2], "conv_dim": [40, 80]}


@pytest.fixture
def openvino():
    try:
        return openvino_core()
    except ImportError:
        pytest.skip("needs the openvino extra")


@pytest.mark.parametrize(
    ("family", "task", "changes"),
    [
        ("WavLM", "Model", {**THREE_CONVS, "front_end_scale": True}),
        ("WavLM", "Model", {**STYLES["large"], **RESHAPED, "num_conv_pos_embeddings": 64}),
        ("WavLM", "Model", {**SPECTRAL, **SHORTCUTS, "head_sizes": [8, 6]}),
        ("Hubert", "ForCTC", {**LOG_MEL, "num_conv_pos_embeddings": 128, "head_sizes": [8, 4]}),
        ("Wav2Vec2", "ForSequenceClassification", {**STYLES["large"], "use_weighted_layer_sum": True}),
        ("Hubert", "ForXVector", {**THREE_CONVS, "conv_pos_batch_norm": True, "kept_heads": [[0, 1], [2]]}),
    ],
)
@torch.no_grad()
def test_any_batch_and_length_with_or_without_a_mask(family, task, changes, tmp_path):
    model_class = compact_class(family, task)
    model = model_class(model_class.config_class(**{**SHAPE, **changes}, initializer_range=0.2)).eval()
    model.base_model.encoder.pos_conv_embed.conv.bias.normal_()  # else the norm blows up rounding on empty padding
    export.export_model(load_model(model), tmp_path, [noise(1, 9000)], layers=[1, 2])
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    audio, mask = noise(5, 47_777), (torch.arange(47_777) < torch.linspace(9000, 47_777, 5)[:, None]).long()
    for inputs in ({"input_values": audio[:1, :9000]}, {"input_values": audio, "attention_mask": mask}):
        found = session.run(
            [session.get_outputs()[0].name, "hidden_state_1"], {k: v.numpy() for k, v in inputs.items()}
        )
        wanted = model(**inputs, output_hidden_states=True)
        assert_close(list(map(torch.from_numpy, found)), [wanted[0], wanted.hidden_states[1]], 2e-3)
    graph = onnx.shape_inference.infer_shapes(onnx.load(tmp_path / "model.onnx")).graph
    assert onnx.TensorProto.DOUBLE not in {value.type.tensor_type.elem_type for value in graph.value_info}
    assert str(ROOT).encode() not in (tmp_path / "model.onnx").read_bytes()
    assert (tmp_path / "configuration_compact.py").is_file() and transformers.AutoFeatureExtractor.from_pretrained(
        tmp_path
    )


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """The first layers of the demo's teacher: random weights would hide what int8 does to a conv front end."""
    folder = tmp_path_factory.mktemp("trained")
    transformers.AutoModel.from_pretrained(demo.TEACHER, num_hidden_layers=2, dtype=torch.float32).save_pretrained(
        folder
    )
    return folder


@pytest.mark.parametrize("runtime", ["onnx", "openvino"])
@torch.no_grad()
def test_int8_keeps_trained_weights_on_whole_utterances(cli, request, trained, tmp_path, monkeypatch, runtime):
    monkeypatch.setattr("hf_speech_compress.cli.commands.EXPORT_SECONDS", 20)
    core = request.getfixturevalue("openvino") if runtime == "openvino" else None
    code, output, error = cli(
        "export", trained, "--output_dir", tmp_path, "--int8", "--runtime", runtime, "--data", demo.SPEECH
    )
    report = json.loads((tmp_path / "export_report.json").read_text())
    assert code == 0 and "arithmetic is in int8" in output, error
    assert report["bytes"]["int8"] < 0.6 * report["bytes"]["fp32"] and not (tmp_path / "fp32").exists()
    if core is None:
        session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    else:
        compiled = core.compile_model(tmp_path / "openvino_model.xml", "CPU")
    model, speech = load_model(trained).whole(), utterances(Corpus(demo.SPEECH), 60)[-1]
    for audio in (speech, speech / 20):
        feeds = {"input_values": audio.numpy()}
        found = session.run(None, feeds)[0] if core is None else compiled(feeds)[0]
        assert 0.995 < torch.cosine_similarity(torch.from_numpy(found), model(audio)[0], -1).mean() < 1


def test_a_large_loss_in_int8_leaves_the_file_in_float(cli, trained, tmp_path, monkeypatch):
    monkeypatch.setattr("hf_speech_compress.cli.commands.EXPORT_SECONDS", 5)
    monkeypatch.setattr(quantise, "ALLOWED_ERRORS", [np.inf])
    monkeypatch.setattr(rounding, "WEIGHT_LEVELS", 2)
    output = cli("export", trained, "--output_dir", tmp_path, "--int8", "--data", demo.SPEECH)[1]
    assert (
        "the export is in float" in output
        and json.loads((tmp_path / "export_report.json").read_text())["precision"] == "fp32"
    )
    assert "MatMulInteger" not in {node.op_type for node in onnx.load(tmp_path / "model.onnx").graph.node}


@pytest.mark.parametrize(
    ("changed", "tolerable"),
    [([1, 0, 0, 2, 0, 0], True), ([1, 1, 0, 2, 1, 2], False), ([1, 0, 0, 2, 0, 1] * 100, False), ([0, 1] * 9, True)],
    ids=["3 of 240", "7 of 240", "400 of 24000", "9 of 720"],
)
def test_int8_is_given_up_only_for_more_changed_words_than_chance_explains(changed, tolerable):
    words = 40  # in each clip
    spread = Bootstrap(lambda n: 100 * (n @ changed) / (words * n.sum()), range(len(changed)), words * len(changed))
    assert spread.estimate > quantise.ALLOWED_SHARE * 2
    low, high = spread.interval()
    quality = {
        "loss": spread.estimate,
        "interval": [low, high],
        "verdict": verdict(spread.estimate, low, high, Limits(2, 6), True),
    }
    assert quantise.is_tolerable(quality, good=2) == tolerable


@torch.no_grad()
def test_a_file_without_a_mask_runs_in_openvino_and_has_the_layout_of_transformers_js(openvino, tmp_path):
    model = stock_model("WavLM", task="ForCTC", vocab_size=8, **QUICK_TO_TRACE)
    model.save_pretrained(tmp_path / "ctc")
    ctc_processor(tmp_path / "ctc")
    export.export_model(load_model(tmp_path / "ctc"), tmp_path / "out", [noise(1, 9000)], mask="none")
    file, audio = tmp_path / "out" / "onnx" / "model.onnx", noise(2, 50_000)
    found = openvino.compile_model(file, "CPU", {"INFERENCE_PRECISION_HINT": "f32"})(audio.numpy())[0]
    assert_close(torch.from_numpy(found), model(audio).logits, 1e-3)
    tokenizer = transformers.PreTrainedTokenizerFast(tokenizer_file=str(tmp_path / "out" / "tokenizer.json"))
    assert tokenizer.decode([3, 3, 0, 3, 2, 4]) == "AA B"
    lines = (tmp_path / "out" / "tokens.txt").read_text("utf-8").splitlines()
    assert len(lines) == 8 and [lines[n] for n in (0, 2, 3)] == ["<blk> 0", "\u2581 2", "A 3"]


def test_openvinos_telemetry_is_never_imported(openvino, tmp_path):
    (tmp_path / "openvino_telemetry.py").write_text("raise SystemExit('imported')")
    program = "from hf_speech_compress.deploy.openvino_runtime import OpenVino; OpenVino()"
    assert subprocess.run([sys.executable, "-c", program], cwd=tmp_path).returncode == 0


def test_a_signal_is_handled_after_openvino_was_opened_twice(openvino):
    program = """
import signal
from hf_speech_compress.deploy.openvino_runtime import OpenVino
first, second = OpenVino(), OpenVino()
for runtime in (first, second):
    runtime.core.get_property("CPU", "FULL_DEVICE_NAME")
del first, second, runtime
signal.signal(signal.SIGTERM, lambda *_: print("handled"))
signal.raise_signal(signal.SIGTERM)
"""
    assert run_python("-c", program).stdout.strip() == "handled"


def test_onnxruntimes_telemetry_is_off_before_it_is_imported(tmp_path):
    (tmp_path / "onnxruntime.py").write_text("import os; raise SystemExit(os.environ.get('ORT_DISABLE_TELEMETRY'))")
    program = "import os; del os.environ['ORT_DISABLE_TELEMETRY']; import hf_speech_compress.deploy.onnx_runtime"
    assert subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True).stderr.strip() == b"1"


def test_a_wrong_graph_is_not_kept(tmp_path, monkeypatch):
    traceable, small = export.Traceable, QUICK_TO_TRACE
    other = load_model(stock_model(seed=1, **small))
    monkeypatch.setattr(export, "Traceable", lambda model, *args: traceable(other, *args))
    with pytest.raises(UserError, match="differs from PyTorch"):
        export.export_model(load_model(stock_model(**small)), tmp_path / "onnx", [], mask="required")
    assert not list(tmp_path.iterdir())


def test_an_empty_folder_is_filled_in_place_and_a_head_of_ones_own_goes_along(cli, tmp_path, monkeypatch):
    HubertWithFinalProj(stock_model(**QUICK_TO_TRACE).config).save_pretrained(tmp_path / "teacher")
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")
    code, output, _ = cli("export", tmp_path / "teacher", "--output_dir", ".")
    assert code == 0 and {"model.onnx", "teacher_head.safetensors"} <= set(os.listdir()) and "own head" in output
    assert ".partial" not in os.listdir()


@torch.no_grad()
def test_int8_of_one_output_is_judged_by_its_error_and_each_dtype_has_its_file(trained, tmp_path):
    model = transformers.AutoModelForAudioClassification.from_pretrained(trained, num_labels=1).eval()
    speech = [audio[:, :32_000] for audio in utterances(Corpus(demo.SPEECH), 120)]
    report = export.export_model(load_model(model), tmp_path, speech, quantise=True)
    wanted, errors = np.array([float(model(audio).logits) for audio in speech[1::2]]), []
    for name in ("model.onnx", "model_quantized.onnx"):
        session = onnxruntime.InferenceSession(tmp_path / "onnx" / name)
        types = [value.type for value in session.get_inputs()]
        assert types == ["tensor(float)", "tensor(int64)"]  # a browser's runtime has no optional type
        feeds = [{"input_values": each.numpy(), "attention_mask": np.ones(each.shape, "i8")} for each in speech[1::2]]
        found = np.array([session.run(None, feed)[0].item() for feed in feeds])
        errors.append(100 * np.sqrt(np.mean((found - wanted) ** 2)) / wanted.std())
    assert (
        errors[0] < 0.1 < errors[1] == pytest.approx(report["int8_quality"]["disagreement"]["percent"], abs=0.05)
        and errors[1] < 15
    )


@torch.no_grad()
def test_int8_takes_a_model_with_shortcuts_in_its_even_form_and_fuses_attention(trained, tmp_path):
    teacher, speech = load_model(trained), utterances(Corpus(demo.SPEECH), 40)
    audio = Calibration(lambda seconds: iter(speech[:-1]))
    search = OneShotPruner(calibration_seconds=30).prepare(teacher.encoder, None, audio, SearchSpace(("rank",), ()))
    budget = Budget.from_sparsity(teacher.encoder.config, 0.3)
    student = search.build(search.plan(budget))
    report = export.export_model(replace(teacher, encoder=student), tmp_path, speech[:-1], quantise=True)
    found = onnxruntime.InferenceSession(tmp_path / "model.onnx").run(None, {"input_values": speech[-1].numpy()})[0]
    assert student.config.rank_shortcuts
    assert {mode for name, mode in report["int8_operators"].items() if "read_proj" in name} - {"float"}
    assert 0.995 < torch.cosine_similarity(torch.from_numpy(found), student(speech[-1])[0], -1).mean() < 1
    session, mask = onnxruntime.InferenceSession(tmp_path / "model.onnx"), torch.ones(2, 64_000, dtype=torch.long)
    mask[1, 40_000:] = 0
    feeds = {"input_values": speech[-1][:, :64_000].repeat(2, 1).numpy(), "attention_mask": mask.numpy()}
    (padded,) = session.run(None, feeds)
    alone = student(speech[-1][:, :40_000])[0][0]
    assert torch.cosine_similarity(torch.from_numpy(padded[1, : len(alone)]), alone, -1).mean() > 0.995
    assert "MultiHeadAttention" in {node.op_type for node in nodes_of(onnx.load(tmp_path / "model.onnx").graph)}
