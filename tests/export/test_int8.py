import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from onnxruntime.quantization import quantize_dynamic

from hf_speech_compress.checkpoints.families import compact_class
from hf_speech_compress.checkpoints.speech_model import load_model
from hf_speech_compress.deploy import int8, rounding
from hf_speech_compress.deploy.export import export_model
from hf_speech_compress.deploy.graph import Traceable
from hf_speech_compress.deploy.operators import Matmul
from hf_speech_compress.numerics.output_error import OutputError
from tests.support.models import QUICK_TO_TRACE, SPECTRAL, TINY, noise, stock_model


@torch.no_grad()
def test_an_outlying_channel_is_moved_into_the_weights():
    model = stock_model(hidden_size=64, num_hidden_layers=1)
    norm, reader = model.encoder.layers[0].layer_norm, model.encoder.layers[0].feed_forward.intermediate_dense
    norm.weight[3], reader.weight[:, 3] = 300, reader.weight[:, 3] / 300
    module, errors = Traceable(load_model(model), (), False), []
    for balances in (False, True):
        operator = rounding.Operator(module.backbone.encoder.layers[0].feed_forward.intermediate_dense)
        int8.fit_ranges(module, [operator], [noise(1, 64_000)], balances)
        int8.measure_errors(module, [operator], [noise(1, 16_000, seed=1)], ["tensor"], OutputError(None, (0, 1)))
        errors.append(operator.errors["tensor"])
    assert 0 < errors[1] < errors[0] / 30


def test_compensated_rounding_beats_the_nearest_levels_and_cannot_saturate():
    matrix, mixing = noise(200, 30), noise(20, 200, seed=1)
    heard, other = (noise(2000, 20, seed=seed) @ mixing + 0.01 * noise(2000, 200, seed=seed) + 0.1 for seed in (2, 3))
    errors = []
    for observes in (False, True):
        operator = rounding.Operator(Matmul(matrix, None))
        if observes:
            operator.observe(heard, heard @ matrix)
        levels, scales = operator.rounded_weights
        errors.append((other @ (levels * scales - matrix)).square().mean())
        assert 2 * 255 * int(levels.abs().max()) < 2**15  # AVX2 adds two products in 16 bits
    assert errors[1] < errors[0] / 3


@pytest.fixture(scope="module", params=["conv", "spectral"])
def exported(request, tmp_path_factory):
    model_class, folder = compact_class("Wav2Vec2"), tmp_path_factory.mktemp("export")
    shape = {**TINY, **QUICK_TO_TRACE, **(SPECTRAL if request.param == "spectral" else {})}
    export_model(load_model(model_class(model_class.config_class(**shape)).eval()), folder, [], mask="none")
    return folder / "model.onnx"


def test_the_usual_quantiser_takes_only_what_it_would_take_from_a_plain_export(exported, tmp_path):
    quantize_dynamic(exported, tmp_path / "int8.onnx", ["MatMul"], per_channel=True, reduce_range=True)
    taken = [node.input[1] for node in onnx.load(tmp_path / "int8.onnx").graph.node if node.op_type == "MatMulInteger"]
    assert len(taken) == 7 and all("layers.0" in name or "feature_projection" in name for name in taken)


def test_a_file_converted_to_fp16_stays_finite(exported):
    from onnxruntime.transformers.float16 import convert_float_to_float16

    halved = convert_float_to_float16(onnx.load(exported), keep_io_types=True).SerializeToString()
    sessions = [onnxruntime.InferenceSession(each) for each in (exported, halved)]
    assert np.isfinite(sessions[1].run(None, {"input_values": np.zeros((1, 16_000), np.float32)})[0]).all()
    loud = torch.sin(0.3 * torch.arange(80_000)) * (torch.arange(80_000) < 8000) * 4 + noise(1, 80_000)
    wanted, found = (session.run(None, {"input_values": loud.numpy()})[0] for session in sessions)
    assert np.abs(found - wanted).mean() < 0.02 * np.abs(wanted).mean()


def test_attention_in_blocks_equals_the_model_on_a_long_padded_batch(tmp_path):
    model = load_model(stock_model(**QUICK_TO_TRACE))
    export_model(model, tmp_path, [], mask="required")
    audio, mask = noise(2, 400_000), (torch.arange(400_000) < torch.tensor([[400_000], [90_000]])).long()
    feeds = {"input_values": audio.numpy(), "attention_mask": mask.numpy()}
    (found,) = onnxruntime.InferenceSession(tmp_path / "model.onnx").run(None, feeds)
    assert np.abs(found - model.encoder(audio, mask)[0].detach().numpy()).max() < 2e-3
