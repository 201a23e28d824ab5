import numpy as np
import peft
import pytest
import torch
from torch.utils.flop_counter import FlopCounterMode
from transformers import audio_utils

from hf_speech_compress import CompactHubertConfig, CompactHubertModel, CompactWavLMConfig, CompactWavLMModel
from hf_speech_compress.checkpoints.families import to_compact
from hf_speech_compress.evaluation.profile import peak_bytes
from hf_speech_compress.modeling import compact_matmul
from tests.support.models import TINY, assert_close, noise, stock_model, tones

SHAPE = {**TINY, "kept_heads": [[], [1, 3], [2]], "intermediate_sizes": [7, 0, 20], "num_conv_pos_embeddings": 64}
CLASSES = [(CompactHubertModel, CompactHubertConfig), (CompactWavLMModel, CompactWavLMConfig)]


@pytest.mark.parametrize(("model_class", "config_class"), CLASSES)
@torch.no_grad()
def test_compiles_as_one_graph(model_class, config_class):
    model, audio = model_class(config_class(**SHAPE)).eval(), noise(2, 6000)
    compiled = torch.compile(model, fullgraph=True, backend="eager")
    for mask in (None, torch.arange(6000) < torch.tensor([[6000], [3000]])):
        assert_close(compiled(audio, mask)[0], model(audio, mask)[0])


@torch.no_grad()
def test_empty_sublayers_do_no_matmul_and_add_their_bias():
    model = CompactHubertModel(CompactHubertConfig(**{**SHAPE, "intermediate_sizes": [0, 0, 0]}))
    layer = model.eval().requires_grad_(False).encoder.layers[0]
    hidden, bias = noise(1, 5, 32), layer.attention.bias.normal_()
    with FlopCounterMode(display=False) as counter:
        output = layer(hidden)
    assert counter.get_total_flops() == 0
    assert_close(output, layer.final_layer_norm(layer.layer_norm(hidden + bias)))


@torch.no_grad()
def test_a_hook_keeps_the_sums_that_gelu_would_overwrite():
    stock, audio, seen = stock_model(), noise(1, 8000), []
    for model in (stock, to_compact(stock)):
        dense = model.encoder.layers[0].feed_forward.intermediate_dense
        dense.register_forward_hook(lambda *call: seen.append(call[2]))
        model(audio)
    assert_close(*seen)


@pytest.mark.parametrize("change", ["step", "data", "load", "dtype"])
@pytest.mark.parametrize("kernel", [8, 64])
def test_the_cached_weight_or_spectrum_follows_the_weights(change, kernel):
    stock, audio = stock_model(num_conv_pos_embeddings=kernel), noise(1, 8000)
    ours = to_compact(stock)
    with torch.no_grad():
        ours(audio)
    for model in (stock, ours):
        if change == "step":
            model(audio)[0].abs().mean().backward()
            torch.optim.SGD(model.parameters(), 0.1).step()
        elif change == "data":
            model.encoder.pos_conv_embed.conv.parametrizations.weight.original0.data.mul_(3)
        elif change == "load":
            model.load_state_dict(stock_model(seed=1, num_conv_pos_embeddings=kernel).state_dict())
        else:
            model.bfloat16().float()
    with torch.no_grad():
        assert_close(ours(audio)[0], stock(audio)[0])


@torch.no_grad()
@pytest.mark.parametrize("seconds", [1, 9])
@torch.enable_grad()
def test_ragged_groups_give_the_stock_values_and_gradients(seconds):
    stock, audio = stock_model(num_conv_pos_embeddings=32, num_conv_pos_embedding_groups=8), noise(1, 16_000 * seconds)
    model = to_compact(stock)
    with torch.no_grad():
        assert_close(model(audio)[0], stock(audio)[0])
    for each in (model, stock):
        each(audio)[0][..., 0].mean().backward()
    assert_close(model.feature_projection.projection.weight.grad, stock.feature_projection.projection.weight.grad)


def test_lora_acts_on_every_projection_and_merges():
    model, audio = to_compact(stock_model("WavLM")), noise(1, 6000)
    before = model(audio)[0]
    targets = r".*(_proj|_dense|projection\.projection|conv_layers\.\d\.conv)"
    adapted = peft.get_peft_model(model, peft.LoraConfig(r=2, target_modules=targets, init_lora_weights=False)).eval()
    with_adapters = adapted(audio)[0]
    assert (with_adapters - before).abs().max() > 0.01
    assert_close(adapted.merge_and_unload()(audio)[0], with_adapters, 1e-3)


@pytest.fixture
def onednn_calls(monkeypatch):
    """Sends every matmul that may go to oneDNN there, on any vendor's CPU, and lists the calls."""
    if not torch.backends.mkldnn.is_available():
        pytest.skip("this torch has no oneDNN")
    calls, real = [], compact_matmul._onednn_linear
    monkeypatch.setattr(compact_matmul, "MIN_WEIGHTS", 0)
    monkeypatch.setattr(compact_matmul, "_onednn_pays", lambda: True)
    monkeypatch.setattr(compact_matmul, "_onednn_linear", lambda *tensors: calls.append(1) or real(*tensors))
    return calls


@pytest.mark.parametrize("changes", [{}, {"feat_extract_norm": "layer", "conv_bias": True}])
@torch.no_grad()
def test_onednn_matmuls_equal_the_stock_model(onednn_calls, changes):
    stock, audio = stock_model(**changes), noise(3, 6000)
    assert_close(to_compact(stock)(audio)[0], stock(audio)[0])
    assert len(onednn_calls) == 6 + 1 + 3 * 6  # upper conv layers, the feature projection, the layers


def test_onednn_stays_clear_of_gradients_counters_and_hooks(onednn_calls):
    model, audio, seen = to_compact(stock_model()), noise(1, 6000), []
    model(audio)
    with torch.no_grad(), FlopCounterMode(display=False):
        model.requires_grad_(False)(audio)
    assert not onednn_calls
    model.encoder.layers[0].attention.q_proj.register_forward_hook(lambda *_: seen.append(1))
    model(audio)
    assert seen and onednn_calls


@torch.no_grad()
def test_narrow_groups_are_convolved_in_fp32_under_bf16(monkeypatch):
    position = to_compact(stock_model(num_conv_pos_embedding_groups=8)).encoder.pos_conv_embed
    hidden = noise(1, 50, 32)
    with torch.autocast("cpu", torch.bfloat16):
        found = position(hidden)
    assert_close(found, position(hidden), 1e-6)


@pytest.mark.parametrize(("model_class", "config_class"), CLASSES)
@torch.no_grad()
def test_memory_is_linear_in_length(model_class, config_class):
    model = model_class(config_class(**SHAPE)).eval()
    short, long = (max(peak_bytes(model, noise(1, seconds * 16_000)).values()) for seconds in (30, 120))
    assert long <= 4.2 * short


@pytest.mark.parametrize(("stack", "frames"), [(1, 98), (2, 49)])
@torch.no_grad()
def test_log_mel_equals_kaldis(stack, frames):
    front = {
        "conv_kernel": [400, stack],
        "conv_stride": [160, stack],
        "conv_dim": [40, 40 * stack],
        "front_end": "log_mel",
    }
    model, wave = CompactHubertModel(CompactHubertConfig(**{**TINY, **front})).eval(), tones(1.0)
    filters = audio_utils.mel_filter_bank(257, 40, 20, 8000, 16_000, mel_scale="kaldi", triangularize_in_mel_space=True)
    wanted = audio_utils.spectrogram(
        wave * 2**15, np.hamming(400), 400, 160, 512, 2.0, False, preemphasis=0.97, mel_filters=filters, log_mel="log",
        remove_dc_offset=True,
    ).T  # fmt: skip
    audio = torch.from_numpy(wave)[None]
    assert_close(model.feature_extractor(audio)[0].t(), torch.from_numpy(wanted).reshape(frames, -1), 2e-3)
    assert model(audio).last_hidden_state.shape == (1, frames, 32)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"kept_heads": [[0]]}, "expected 3, found 1"),
        ({"kept_heads": [[4], [], []]}, "from 0 to 3"),
        ({"conv_dim": [0] * 7}, "at least one channel"),
        ({"compact_format_version": 6}, "Upgrade"),
    ],
)
def test_bad_configs_say_what_is_wrong(changes, message):
    with pytest.raises(ValueError, match=message):
        CompactHubertConfig(**{**TINY, **changes})
