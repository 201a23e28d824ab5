import pytest
import torch

from hf_speech_compress import add_gates
from hf_speech_compress.checkpoints.families import to_compact
from hf_speech_compress.modeling import compact_attention, compact_front_end
from tests.support.models import ALL_FAMILIES, STYLES, assert_close, noise, stock_model

every_model = pytest.mark.parametrize(("family", "style"), [(f, s) for f in ALL_FAMILIES for s in STYLES])


@every_model
@torch.no_grad()
def test_every_hidden_state_equals_the_stock_models(family, style):
    stock, audio = stock_model(family, style), noise(2, 9000)
    gated = add_gates(stock)
    gated.gates.log_alpha.fill_(10.0)
    wanted = stock(audio, output_hidden_states=True)
    for model in (to_compact(stock), gated):
        found = model(audio, output_hidden_states=True)
        assert isinstance(model, type(stock)) and list(found) == list(wanted) and len(found.hidden_states) == 4
        assert_close(dict(found), dict(wanted))


@pytest.mark.parametrize(
    "changes", [{"conv_pos_batch_norm": True}, {"feat_proj_layer_norm": False}, {"num_conv_pos_embeddings": 65}]
)
@torch.no_grad()
def test_unusual_teachers(changes):
    stock, audio = stock_model(**changes), noise(2, 30_000)
    assert_close(to_compact(stock)(audio).last_hidden_state, stock(audio).last_hidden_state)


@every_model
def test_gradients_equal_the_stock_models_through_every_fast_path(family, style, monkeypatch):
    monkeypatch.setattr(compact_front_end, "PIECE_VALUES", 1)
    monkeypatch.setitem(compact_attention.BIAS_VALUES, "cpu", 1)
    stock, audio = stock_model(family, style, num_conv_pos_embeddings=2 if "Data" in family else 64), noise(2, 70_000)
    compact = to_compact(stock)
    for model in (stock, compact):
        output = model(audio).last_hidden_state
        (output * noise(*output.shape, seed=1)).sum().backward()
    theirs = dict(stock.named_parameters())
    for name, parameter in compact.named_parameters():
        if (wanted := theirs[name].grad) is not None:
            assert (parameter.grad - wanted).norm() <= 2e-3 * wanted.norm() + 1e-4, name


@every_model
@torch.no_grad()
def test_a_clip_in_a_padded_batch_equals_the_clip_alone(family, style):
    model, audio, lengths = to_compact(stock_model(family, style)), noise(4, 9000), [9000, 5123, 400, 90]
    batch = model(audio, attention_mask=torch.arange(9000) < torch.tensor(lengths)[:, None]).last_hidden_state
    for row, length in enumerate(lengths):
        alone = model(audio[row : row + 1, :length]).last_hidden_state[0]
        assert_close(batch[row, : len(alone)], alone)


@pytest.mark.parametrize("family", ["Hubert", "Wav2Vec2"])
@torch.no_grad()
def test_attention_maps_on_request(family):
    stock, audio = stock_model(family, attn_implementation="eager"), noise(1, 5000)
    assert_close(
        to_compact(stock)(audio, output_attentions=True).attentions, stock(audio, output_attentions=True).attentions
    )


@torch.no_grad()
def test_wavlm_attention_maps_average_to_the_stock_models():
    stock, audio = stock_model("WavLM"), noise(1, 5000)
    for ours, theirs in zip(
        *(m(audio, output_attentions=True).attentions for m in (to_compact(stock), stock)), strict=True
    ):
        assert_close(ours.mean(1), theirs.mean(1))


def test_train_mode_keeps_every_state_and_takes_short_clips():
    model = to_compact(stock_model(layerdrop=0.9, mask_time_prob=0.5)).train()
    assert len(model(noise(1, 1000), output_hidden_states=True).hidden_states) == 4


@torch.no_grad()
def test_an_explicit_mask_counts_with_spec_augment_off():
    stock, audio, mask = stock_model(), noise(1, 5000), torch.arange(15)[None] % 3 == 0
    ours = to_compact(stock)
    ours.config.apply_spec_augment = False
    assert_close(ours(audio, mask_time_indices=mask)[0], stock(audio, mask_time_indices=mask)[0])
