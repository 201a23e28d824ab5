"""A light front end, half the frame rate and a narrow stream leave a model a drop-in."""

import numpy as np
import pytest
import torch
from torch.utils.flop_counter import FlopCounterMode
from transformers import audio_utils

from hf_speech_compress import add_gates, finalize
from hf_speech_compress.checkpoints.families import compact_class
from hf_speech_compress.modeling.compact_read_out import pool_pairs
from hf_speech_compress.pruning.budget.cost import mac_cost, parameter_cost
from hf_speech_compress.pruning.groups import widths
from tests.support.models import FAMILIES, RESHAPED, STYLES, TINY, assert_close, noise, size, stock_model, tones

every_model = pytest.mark.parametrize(("family", "style"), [(f, s) for f in FAMILIES for s in STYLES])


def reshaped(family="Hubert", style="base", **changes):
    torch.manual_seed(0)
    model_class = compact_class(family)
    model = model_class(model_class.config_class(**{**TINY, **STYLES[style], **RESHAPED, **changes})).eval()
    for parameter in model.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    return model


@every_model
@torch.no_grad()
def test_a_padded_batch_equals_each_clip_alone_on_the_teachers_frames(family, style):
    model, teacher = reshaped(family, style), stock_model(family, style)
    lengths, audio = [9001, 8721, 5199, 5200, 719, 720, 400, 90], noise(8, 9001)
    mask = torch.arange(9001) < torch.tensor(lengths)[:, None]
    batch = torch.stack(model(audio, mask, output_hidden_states=True).hidden_states)
    for row, length in enumerate(lengths):
        alone = torch.cat(model(audio[row : row + 1, :length], output_hidden_states=True).hidden_states)
        assert (
            alone.shape
            == torch.cat(teacher(audio[:1, : max(length, 400)], output_hidden_states=True).hidden_states).shape
        )
        assert_close(batch[:, row, : alone.shape[1]], alone)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
@torch.no_grad()
def test_silence_and_any_level_stay_finite(dtype):
    audio = torch.from_numpy(tones(0.5)) * torch.tensor([0, 1e-6, 1, 3e4])[:, None]
    with torch.autocast("cpu", dtype, enabled=dtype != torch.float32):
        assert reshaped("WavLM")(audio)[0].isfinite().all()
    assert reshaped().to(dtype)(audio.to(dtype))[0].isfinite().all()


@torch.no_grad()
def test_the_light_front_ends_spectra_are_centred_on_the_teachers_frames():
    wave, front_end = tones(1), reshaped().feature_extractor
    unit = np.pad((wave - wave.mean()) / wave.std(), 240)
    filters = audio_utils.mel_filter_bank(201, 32, 20, 8000, 16_000, mel_scale="kaldi", triangularize_in_mel_space=True)
    wanted = np.log(
        audio_utils.spectrogram(unit, np.hanning(400), 400, 160, 400, 2.0, False, mel_filters=filters).T + 0.01
    )
    assert_close(front_end.log_mel(torch.from_numpy(wave)[None])[0], torch.from_numpy(wanted).float(), 2e-3)


@torch.no_grad()
def test_unpooling_restores_a_stream_that_changes_linearly():
    read_out = compact_class("Hubert")(reshaped().config).encoder.read_outs[-1]
    stream = torch.arange(12.0)[None, :, None] * torch.ones(16)
    assert_close(read_out.unpool(*pool_pairs(stream))[:, 2:-2], stream[:, 2:-2])


@pytest.mark.parametrize("family", FAMILIES)
def test_costs_count_the_spectrogram_and_the_last_read_out(family):
    model = reshaped(family, kept_heads=[[1], [0, 2], []]).requires_grad_(False)
    with FlopCounterMode(display=False) as counter:
        model(noise(1, 160_000), output_attentions=True)
    counted, ours = counter.get_total_flops() / 20, mac_cost(model.config)(widths(model.config))
    assert ours - counted == pytest.approx(100 * 400 * (2 + np.log2(400)), rel=0.02)  # torch does not count an FFT
    emptier = reshaped(family, kept_heads=[[], [3], []], intermediate_sizes=[5, 0, 9])
    assert parameter_cost(model.config)(widths(emptier.config)) == size(emptier)


@every_model
def test_it_compiles_trains_and_is_pruned_again(family, style):
    model, audio = reshaped(family, style), noise(2, 6000)
    with torch.no_grad():
        if family == "WavLM":
            assert_close(torch.compile(model, fullgraph=True, backend="eager")(audio)[0], model(audio)[0])
        gated = add_gates(model)
        gated.gates.log_alpha.normal_(0.5, 3.0)
        assert_close(finalize(gated)(audio)[0], gated(audio)[0])
    outputs = model(audio, output_hidden_states=True)
    sum((state * noise(*state.shape)).sum() for state in (outputs[0], *outputs.hidden_states)).backward()
    assert [name for name, parameter in model.named_parameters() if parameter.grad is None] == ["masked_spec_embed"]
