import argparse

import pytest
import torch
import transformers
from safetensors.torch import load_file

from tests.support.models import SHARED, STYLES, assert_close, needs_shared, noise, stock_model


@needs_shared
@pytest.mark.parametrize("name", ["hubert_base_style", "hubert_large_style", "wavlm_base_style"])
@torch.no_grad()
def test_reproduces_the_outputs_of_dphuberts_own_code(cli, tmp_path, name):
    assert cli("import", SHARED / "dphubert_checkpoints" / f"{name}.pth", "--output_dir", tmp_path / "out")[0] == 0
    wanted = load_file(SHARED / "dphubert_checkpoints" / f"{name}.expected.safetensors")
    extractor = transformers.AutoFeatureExtractor.from_pretrained(tmp_path / "out")
    inputs = extractor(wanted["waveform"][0].numpy(), sampling_rate=16_000, return_tensors="pt")
    found = transformers.AutoModel.from_pretrained(tmp_path / "out")(**inputs, output_hidden_states=True)
    tolerance = 1e-3 if extractor.do_normalize else 1e-4  # the two normalisations differ in epsilon
    assert_close(found.last_hidden_state, wanted["output"], tolerance)
    assert_close(list(found.hidden_states[1:]), [wanted[f"layer_{n}"] for n in range(1, 5)], tolerance)


@torch.no_grad()
def in_their_format(model, removed):
    """The file for a stock model without these sublayers. The model is changed to compute the same."""
    config, wavlm, scale = model.config, model.config.model_type == "wavlm", torch.rand(12) + 0.5
    weights = {"feature_extractor.dummy_weight": scale}
    for name, value in model.state_dict().items():
        if name != "masked_spec_embed" and not any(f"layers.{part}." in name for part in removed):
            name = name.replace("encoder.", "encoder.transformer.").replace(
                "feature_projection", "encoder.feature_projection"
            )
            weights[
                name.replace("parametrizations.weight.original0", "weight_g").replace(
                    "parametrizations.weight.original1", "weight_v"
                )
            ] = value.clone()
    for part in removed:
        for parameter in model.encoder.layers.get_submodule(part).parameters():
            parameter.zero_()
    model.feature_projection.register_forward_pre_hook(lambda _, inputs: inputs[0] * scale)
    heads = {"encoder_num_heads": [4] * 3, "encoder_head_dim": 8}
    if wavlm:
        heads = {"encoder_total_num_heads": [4] * 3, "encoder_remaining_heads": [[0, 1, 2, 3]] * 3}
        heads.update(encoder_num_buckets=320, encoder_max_distance=800)
    settings = {
        "extractor_mode": f"{config.feat_extract_norm}_norm",
        "extractor_conv_layer_config": list(zip(config.conv_dim, config.conv_kernel, config.conv_stride)),
        "extractor_conv_bias": config.conv_bias,
        "encoder_embed_dim": 32,
        "encoder_pos_conv_kernel": 8,
        "encoder_pos_conv_groups": 2,
        "encoder_num_layers": 3,
        "encoder_use_attention": [f"{n}.attention" not in removed for n in range(3)],
        "encoder_use_feed_forward": [f"{n}.feed_forward" not in removed for n in range(3)],
        "encoder_ff_interm_features": [96] * 3,
        "encoder_layer_norm_first": config.do_stable_layer_norm,
        "use_layerwise_prune": False,
    }
    return {"config": {**settings, **heads}, "state_dict": weights}


@pytest.mark.parametrize("removed", [[], ["0.attention", "2.feed_forward"], ["1.attention", "1.feed_forward"]])
@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("family", ["Hubert", "WavLM"])
def test_any_mix_of_family_style_and_removed_sublayers(cli, tmp_path, family, style, removed):
    stock = stock_model(family, style)
    torch.save(in_their_format(stock, removed), tmp_path / "pytorch_model.bin")
    assert cli("import", tmp_path / "pytorch_model.bin", "--output_dir", tmp_path / "out")[0] == 0
    assert_close(transformers.AutoModel.from_pretrained(tmp_path / "out")(noise(1, 6000))[0], stock(noise(1, 6000))[0])


def test_an_imported_model_can_be_pruned_further(cli, run, tmp_path):
    torch.save(in_their_format(stock_model(), ["1.attention"]), tmp_path / "a.pth")
    cli("import", tmp_path / "a.pth", "--output_dir", tmp_path / "imported")
    for recipe in ("fast", "dphubert"):
        result = run(teacher=tmp_path / "imported", recipe=recipe, macs="2M", output_dir=tmp_path / recipe)
        assert len(result.model.feature_extractor.scale) == result.model.config.conv_dim[-1]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"config": argparse.Namespace(), "state_dict": {}}, "never unpickled"),
        ({"model": {}}, "`config` and `state_dict`"),
        ({"config": {}, "state_dict": {}}, "lacks 'encoder_embed_dim'"),
        ({"config": {}, "state_dict": {"a.hard_concrete.log_alpha": torch.ones(1)}}, "still has its gates"),
        ({**in_their_format(stock_model(), []), "state_dict": {}}, "do not fit"),
    ],
)
def test_other_files_are_refused(cli, tmp_path, content, message):
    torch.save(content, tmp_path / "other.pth")
    code, _, error = cli("import", tmp_path / "other.pth", "--output_dir", tmp_path / "out")
    assert code == 2 and message in error and not (tmp_path / "out").exists()
