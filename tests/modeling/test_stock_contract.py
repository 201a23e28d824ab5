"""Code that is written for the stock model's parts gives the same values on its unpruned compact twin."""

import copy
import json

import accelerate
import pytest
import torch
import transformers
from torch.nn.utils import prune

from hf_speech_compress.checkpoints.families import compact_class, compact_config, to_compact
from hf_speech_compress.modeling import compact_front_end
from tests.support.models import FAMILIES, STYLES, assert_close, noise, run_python, stock_model

AUDIO = noise(2, 20_000)


def first(outputs):
    return outputs if torch.is_tensor(outputs) else outputs[0]


def parts_by_hand(model, folder):
    extracted = model.feature_extractor(AUDIO)
    projected = model.feature_projection(extracted.transpose(1, 2))
    valid = torch.arange(extracted.shape[2]) < torch.tensor([[extracted.shape[2]], [40]])
    whole = model.encoder(first(projected).clone(), attention_mask=None).last_hidden_state
    padded = model.encoder(first(projected).clone(), attention_mask=valid).last_hidden_state
    layer = model.encoder.layers[0]
    outputs = [layer(whole), layer.attention(whole), layer.feed_forward(whole), model.encoder.pos_conv_embed(whole)]
    sizes = [layer.attention.num_heads, layer.attention.head_dim, layer.attention.embed_dim]
    sizes += [0 if torch.is_tensor(output) else len(output) for output in outputs]
    return [extracted, projected, whole, padded[valid], [first(output) for output in outputs], sizes]


def hooks_on_every_part(model, folder):
    seen, modules = {}, dict(model.named_modules())
    ends = ("conv", "layer_norm", "activation", "attention", "_dense", "feed_forward", "projection", "extractor")
    for name, module in modules.items():
        if name.endswith(ends) or name.rpartition(".")[0].endswith("layers"):
            module.register_forward_hook(lambda _, x, y, name=name: seen.setdefault(name, []).append(first(y).clone()))
    model(AUDIO)
    assert len(seen["feature_extractor.conv_layers.0"]) == 1
    return {name: outputs for name, outputs in seen.items() if not name.endswith("activation")}


def a_hook_that_changes_an_output(model, folder):
    model.feature_extractor.conv_layers[0].register_forward_hook(lambda _, x, y: y.flip(1))
    return model(AUDIO)[0]


def torch_prune(model, folder):
    masked = copy.deepcopy(model)
    for each in (model, masked):
        for position in (0, 2):
            prune.l1_unstructured(each.feature_extractor.conv_layers[position].conv, "weight", 0.3)
    optimizer = torch.optim.SGD(model.parameters(), 0.1)
    with torch.enable_grad():
        for _ in range(2):
            optimizer.zero_grad()
            model(AUDIO)[0].abs().mean().backward()
            optimizer.step()
    masked.load_state_dict(model.state_dict())
    return masked(AUDIO)[0]


def cut_layers(model, folder):
    model.save_pretrained(folder / "whole")
    model.encoder.layers = model.encoder.layers[:2]
    model.config.num_hidden_layers = 2
    model.save_pretrained(folder / "cut")
    loaded = [type(model).from_pretrained(folder / "cut")]
    loaded.append(type(model).from_pretrained(folder / "whole", num_hidden_layers=2))
    return [each(AUDIO, output_hidden_states=True).hidden_states for each in (model, *loaded)]


def derivatives(model, folder):
    model.config._attn_implementation = "eager"  # SDPA has no second derivative on a CPU
    model.feature_extractor._requires_grad = False
    audio, weights = AUDIO[:1, :4000].clone(), dict(model.named_parameters())
    name = "feature_extractor.conv_layers.1.conv.weight"
    by_weights = torch.func.grad(lambda w: torch.func.functional_call(model, w, (audio,))[0].abs().mean())(weights)
    with torch.enable_grad():
        (slope,) = torch.autograd.grad(model(audio)[0].abs().mean(), weights[name], create_graph=True)
        (curve,) = torch.autograd.grad(slope.square().sum(), weights[name])
    return [by_weights[name], curve]


def offload(model, folder):
    model.save_pretrained(folder)
    places = {name: "cpu" for name, _ in model.named_parameters(recurse=False)}
    places.update({name: "disk" for name, _ in model.named_children()})
    on_disk = type(model).from_pretrained(folder, device_map=places, offload_folder=folder / "disk")
    # The stock WavLM reads its projections' weights itself, so they must arrive with their attention.
    whole = None if model.config.model_type.startswith("compact") else ["WavLMAttention"]
    offloaded = accelerate.cpu_offload(model, torch.device("cpu"), preload_module_classes=whole)
    return [offloaded(AUDIO)[0], (offloaded if whole else on_disk)(AUDIO)[0]]


def traced(model, folder):
    trace = torch.jit.trace(model, AUDIO, strict=False, check_trace=False)
    return [trace(AUDIO.flip(1))["last_hidden_state"], torch.export.export(model, (AUDIO,)).module()(AUDIO)[0]]


USES = [
    *(parts_by_hand, hooks_on_every_part, a_hook_that_changes_an_output),
    *(torch_prune, cut_layers, derivatives, offload, traced),
]


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.filterwarnings("ignore")
@torch.no_grad()
def test_the_twin_gives_the_stock_values(family, style, use, tmp_path, monkeypatch):
    monkeypatch.setattr(compact_front_end, "PIECE_VALUES", 1)  # the clip then comes in pieces, as long ones do
    stock = stock_model(family, style, num_conv_pos_embeddings=64)
    found = use(to_compact(stock), tmp_path / "ours")
    assert_close(found, use(stock, tmp_path / "theirs"), 1e-3)


@pytest.mark.parametrize("family", FAMILIES)
@torch.no_grad()
def test_a_new_classifier_weighs_layers_equally_and_takes_a_clip_under_one_frame(family, tmp_path):
    to_compact(stock_model(family)).save_pretrained(tmp_path)
    model = transformers.AutoModelForAudioClassification.from_pretrained(tmp_path, use_weighted_layer_sum=True)
    assert model.layer_weights.tolist() == [0.25] * 4
    mask = torch.arange(20_000) < torch.tensor([[399], [20_000]])
    assert_close(model(AUDIO, mask).logits[:1], model(AUDIO[:1, :399]).logits, 1e-6)


AS_REMOTE_CODE = """
import sys; sys.modules["hf_speech_compress"] = None
import torch, transformers
from transformers import AutoConfig, AutoModel, SpeechEncoderDecoderModel
torch.set_grad_enabled(False)
encoder, audio = AutoModel.from_pretrained("student", trust_remote_code=True), torch.linspace(0, 99, 4000).sin()[None]
torch.jit.trace(encoder, audio, strict=False).save("traced.pt")
torch.export.save(torch.export.export(encoder, (audio,)), "exported.pt2")
AutoConfig.register(encoder.config.model_type, type(encoder.config), exist_ok=True)
decoder = transformers.BertLMHeadModel(transformers.BertConfig(
    vocab_size=9, hidden_size=32, num_hidden_layers=1, num_attention_heads=2, is_decoder=True, add_cross_attention=True
))
whole = SpeechEncoderDecoderModel(encoder=encoder, decoder=decoder).eval()
print(whole(audio, decoder_input_ids=torch.tensor([[1]])).encoder_last_hidden_state.tolist())
"""
IN_A_NEW_PROCESS = """
import torch, transformers.modeling_outputs
audio = torch.linspace(0, 99, 4000).sin()[None]
print(torch.jit.load("traced.pt")(audio)["last_hidden_state"].tolist())
print(torch.export.load("exported.pt2").module()(audio)[0].tolist())
"""


def test_remote_code_traces_exports_and_joins_a_decoder(tmp_path):
    config = compact_config(stock_model("WavLM").config, kept_heads=[[], [1, 3], [2]])
    model = compact_class("WavLM")(config).eval()
    model.save_pretrained(tmp_path / "student")
    printed = "".join(run_python("-c", code, cwd=tmp_path).stdout for code in (AS_REMOTE_CODE, IN_A_NEW_PROCESS))
    wanted = model(torch.linspace(0, 99, 4000).sin()[None])[0]
    assert_close([torch.tensor(json.loads(line)) for line in printed.splitlines()], [wanted] * 3)


@pytest.mark.parametrize("order", ["hf_speech_compress, transformers", "transformers, hf_speech_compress"])
def test_importing_the_package_registers_the_auto_classes(order):
    program = f"import {order}; print(type(transformers.AutoConfig.for_model('compact_wavlm')).__name__)"
    assert run_python("-c", program).stdout.strip() == "CompactWavLMConfig"
