"""Bottlenecks and the spectral front end: formats 3 and 4."""

import numpy as np
import pytest
import torch
import transformers
from torch.utils.flop_counter import FlopCounterMode
from transformers import audio_utils

from hf_speech_compress import PruningPlan, Units, add_gates, finalize
from hf_speech_compress.checkpoints.families import compact_class, to_stock
from hf_speech_compress.deploy.bottlenecks import fit_for_int8
from hf_speech_compress.pruning.budget.cost import mac_cost, parameter_cost
from hf_speech_compress.pruning.groups import widths
from hf_speech_compress.pruning.methods.gates.hard_concrete import GATE_KINDS
from hf_speech_compress.pruning.refit.bottlenecks import without_bottlenecks
from tests.support.models import FAMILIES, LOW_RANK, SHORTCUTS, SPECTRAL, STYLES, TINY, assert_close, noise, size, tones

every_model = pytest.mark.parametrize(("family", "style"), [(f, s) for f in FAMILIES for s in STYLES])


def low_rank(family="Hubert", style="base", task="Model", ranks=SHORTCUTS, **changes):
    torch.manual_seed(0)
    model_class, adapter = compact_class(family, task), {"adapter_attn_dim": 4} if family == "Wav2Vec2" else {}
    model = model_class(model_class.config_class(**{**TINY, **STYLES[style], **ranks, **adapter, **changes})).eval()
    for parameter in model.parameters():
        parameter.data += 0.2 * torch.randn_like(parameter)
    return model


@every_model
@pytest.mark.parametrize(("ranks", "version"), [(LOW_RANK, 3), (SHORTCUTS, 4)])
@torch.no_grad()
def test_it_equals_the_stock_model_that_holds_the_products(family, style, ranks, version):
    model, audio = low_rank(family, style, ranks=ranks), noise(2, 8000)
    stock = to_stock(without_bottlenecks(model))
    assert type(stock) is getattr(transformers, f"{family}Model") and model.config.compact_format_version == version
    assert_close(model(audio)[0], stock(audio)[0], 1e-3)


@every_model
def test_gates_slice_it_exactly_and_every_weight_trains(family, style):
    model, audio = low_rank(family, style, **SPECTRAL), noise(2, 6000)
    with torch.no_grad():
        gated = add_gates(model, GATE_KINDS)
        gated.gates.log_alpha.normal_(0.5, 3.0)
        assert_close(finalize(gated)(audio)[0], gated(audio)[0], 1e-3)
    (model(audio)[0] * noise(2, 18, 32)).sum().backward()
    assert [name for name, parameter in model.named_parameters() if parameter.grad is None] == ["masked_spec_embed"]


@torch.no_grad()
def test_an_emptied_sublayer_still_adds_its_bias():
    model, nothing = low_rank(), Units(torch.zeros(0, dtype=torch.long), torch.zeros(0))
    smaller = finalize(model, PruningPlan([None] * 7, [None] * 3, [nothing, None, None]))
    model.encoder.layers[0].feed_forward.output_dense.weight.zero_()
    assert_close(smaller(noise(1, 4000))[0], model(noise(1, 4000))[0])


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("ranks", [LOW_RANK, SHORTCUTS])
def test_costs_equal_what_torch_counts(family, ranks):
    model = low_rank(family, ranks=ranks, **SPECTRAL, kept_heads=[[1], [0, 2], []]).requires_grad_(False)
    with FlopCounterMode(display=False) as counter:
        model(noise(1, 160_000), output_attentions=True)
    ffts = 100 * 400 * (2 + np.log2(400)) + 400 * 96 * (2 + np.log2(96))  # torch does not count them
    assert mac_cost(model.config)(widths(model.config)) == pytest.approx(
        counter.get_total_flops() / 20 + ffts, rel=0.005
    )
    emptier = low_rank(family, ranks=ranks, **SPECTRAL, kept_heads=[[], [3], []], intermediate_sizes=[5, 0, 9])
    assert parameter_cost(model.config)(widths(emptier.config)) == size(emptier)


@torch.no_grad()
def test_it_compiles_to_one_graph():
    model, audio = low_rank("WavLM", **SPECTRAL), noise(2, 6000)
    assert_close(torch.compile(model, fullgraph=True, backend="eager")(audio)[0], model(audio)[0])


def test_lora_takes_the_usual_names_and_merges():
    peft = pytest.importorskip("peft")
    names, audio = ["q_proj", "v_proj", "out_proj", "intermediate_dense", "output_dense"], noise(1, 6000)
    plain = low_rank(task="ForCTC")(audio).logits
    model = peft.get_peft_model(low_rank(task="ForCTC"), peft.LoraConfig(target_modules=names, init_lora_weights=False))
    adapted = model.eval()(audio).logits
    adapted.square().sum().backward()
    assert sum(p.grad is not None and bool(p.grad.any()) for p in model.parameters()) == 2 * 3 * len(names)
    assert not torch.allclose(adapted, plain, atol=1e-2)
    assert_close(model.merge_and_unload()(audio).logits, adapted, 1e-3)


@pytest.mark.parametrize("style", STYLES)
@torch.no_grad()
def test_a_padded_batch_equals_each_clip_alone(style):
    model, lengths, audio = (
        low_rank(style=style, **SPECTRAL),
        [9001, 8721, 5199, 5200, 719, 720, 400, 90],
        noise(8, 9001),
    )
    batch = model(audio, torch.arange(9001) < torch.tensor(lengths)[:, None])[0]
    for row, length in enumerate(lengths[:-1]):
        alone = model(audio[row : row + 1, :length])[0][0]
        assert len(alone) == (length - 400) // 320 + 1
        assert_close(batch[row, : len(alone)], alone, 1e-3)
    assert batch.isfinite().all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
@torch.no_grad()
def test_silence_and_any_level_stay_finite(dtype):
    audio = torch.from_numpy(tones(0.5)) * torch.tensor([0, 1e-6, 1, 3e4])[:, None]
    with torch.autocast("cpu", dtype, enabled=dtype != torch.float32):
        assert low_rank("WavLM", **SPECTRAL)(audio)[0].isfinite().all()
    assert low_rank(**SPECTRAL).to(dtype)(audio.to(dtype))[0].isfinite().all()


def test_the_short_spectra_equal_transformers_own():
    wave, front_end = tones(1), low_rank(**SPECTRAL).feature_extractor
    unit = np.pad((wave - wave.mean()) / wave.std(), 28)
    filters = audio_utils.mel_filter_bank(49, 4, 20, 8000, 16_000, mel_scale="kaldi", triangularize_in_mel_space=True)
    wanted = np.log(audio_utils.spectrogram(unit, np.hanning(96), 96, 40, 96, 2.0, False, mel_filters=filters).T + 1e-4)
    found = 4 * front_end.inputs(torch.from_numpy(wave)[None])[0, 5, 128:168]
    assert_close(found, torch.from_numpy(wanted[40:50]).float().flatten(), 2e-3)


def test_bad_ranks_are_named():
    with pytest.raises(ValueError, match="ffn_ranks"):
        low_rank(ffn_ranks=[[8, -8]])
    with pytest.raises(ValueError, match="at most the stream's width 32"):
        low_rank(ffn_ranks=[[8, 40]])


@pytest.mark.parametrize("ranks", [LOW_RANK, SHORTCUTS])
@pytest.mark.parametrize("samples", [400, 16_000])
@torch.no_grad()
def test_the_form_for_int8_is_the_same_function_after_any_audio(ranks, samples):
    model = low_rank("WavLM", ranks=ranks)
    even = fit_for_int8(model, [noise(1, samples, seed=1)])
    assert not even.config.rank_shortcuts and even.config.attention_ranks[1][0] == 8
    assert_close(even(noise(2, 6000))[0], model(noise(2, 6000))[0], 1e-3)
