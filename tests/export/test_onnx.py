import json

import numpy as np
import onnxruntime
import pytest
import torch

from hf_speech_compress import UserError
from hf_speech_compress.checkpoints.families import compact_class
from hf_speech_compress.checkpoints.speech_model import load_model
from hf_speech_compress.deploy import onnx_export
from tests.support.models import ROOT, STYLES, TINY, assert_close, noise, stock_model

SHAPE = {**TINY, "num_hidden_layers": 2, "kept_heads": [[], [1, 3]], "intermediate_sizes": [7, 0]}
LOG_MEL = {"front_end": "log_mel", "conv_kernel": [400, 2], "conv_stride": [160, 2], "conv_dim": [40, 80]}


@pytest.mark.parametrize(
    ("family", "task", "changes"),
    [
        ("WavLM", "Model", {"front_end_scale": True}),
        ("Hubert", "ForCTC", LOG_MEL),
        ("Wav2Vec2", "ForSequenceClassification", {**STYLES["large"], "use_weighted_layer_sum": True}),
        ("Hubert", "ForXVector", {"conv_pos_batch_norm": True}),
    ],
)
@torch.no_grad()
def test_any_batch_and_length_with_or_without_a_mask(family, task, changes, tmp_path):
    model_class = compact_class(family, task)
    model = model_class(model_class.config_class(**{**SHAPE, **changes}, initializer_range=0.2)).eval()
    onnx_export.export_onnx(load_model(model), tmp_path, [])
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    audio, mask = noise(5, 17_777), (torch.arange(17_777) < torch.linspace(9000, 17_777, 5)[:, None]).long()
    assert [each.name for each in session.get_inputs()] == ["input_values", "attention_mask"]
    for inputs in ({"input_values": audio[:1, :9000]}, {"input_values": audio, "attention_mask": mask}):
        found = session.run(None, {name: value.numpy() for name, value in inputs.items()})[0]
        assert_close(torch.from_numpy(found), model(**inputs)[0], 2e-3)
    assert str(ROOT).encode() not in (tmp_path / "model.onnx").read_bytes()


@torch.no_grad()
def test_int8_reports_size_speed_and_similarity(cli, tmp_path):
    model = stock_model(hidden_size=128, intermediate_size=512, num_hidden_layers=1)
    model.save_pretrained(tmp_path / "stock")
    code, output, _ = cli(
        "export", tmp_path / "stock", "--output_dir", tmp_path / "onnx", "--int8", "--attention-mask", "none"
    )
    report = json.loads((tmp_path / "onnx" / "export_report.json").read_text())
    assert code == 0 and "cosine" in output and 0.9 < report["int8_cosine"] < 1
    assert report["bytes"]["int8"] == (tmp_path / "onnx" / "model.onnx").stat().st_size < 0.6 * report["bytes"]["fp32"]
    found = onnxruntime.InferenceSession(tmp_path / "onnx" / "model.onnx").run(
        None, {"input_values": noise(1, 8000).numpy()}
    )
    assert np.corrcoef(found[0].ravel(), model(noise(1, 8000))[0].flatten())[0, 1] > 0.95


def test_a_wrong_graph_is_not_kept(tmp_path, monkeypatch):
    write, small = onnx_export.write_graph, {"num_hidden_layers": 1}
    other = load_model(stock_model(seed=1, **small))
    monkeypatch.setattr(onnx_export, "write_graph", lambda model, *args, **kwargs: write(other, *args, **kwargs))
    with pytest.raises(UserError, match="differs from PyTorch"):
        onnx_export.export_onnx(load_model(stock_model(**small)), tmp_path / "onnx", [], mask="required")
    assert not list(tmp_path.iterdir())
