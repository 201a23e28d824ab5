import json
import shutil

import pytest
import torch
import transformers
from safetensors.torch import load_file, save_file

from hf_speech_compress import UserError
from hf_speech_compress.checkpoints.speech_model import load_model
from tests.support.models import assert_close, noise, stock_model


def test_old_weight_norm_keys_and_no_mask_embedding(teacher, tmp_path):
    folder = shutil.copytree(teacher, tmp_path / "old")
    weights = load_file(folder / "model.safetensors")
    del weights["masked_spec_embed"]
    for new, old in (("original0", "weight_g"), ("original1", "weight_v")):
        weights = {name.replace(f"parametrizations.weight.{new}", old): value for name, value in weights.items()}
    save_file(weights, folder / "model.safetensors", {"format": "pt"})
    encoder = load_model(folder).encoder
    assert_close(encoder(noise(1, 4000))[0], stock_model()(noise(1, 4000))[0])
    assert encoder.masked_spec_embed.isfinite().all()


def test_the_teachers_normalisation_is_used_and_saved(run, tmp_path):
    stock_model(style="large").save_pretrained(tmp_path / "large")
    transformers.Wav2Vec2FeatureExtractor(return_attention_mask=True).save_pretrained(tmp_path / "large")
    saved = transformers.AutoFeatureExtractor.from_pretrained(run(teacher=tmp_path / "large").output_dir)
    assert load_model(tmp_path / "large").normalize and saved.do_normalize and saved.return_attention_mask


def test_bad_teachers_get_one_clear_message(teacher, tmp_path, hub):
    torch.save({}, tmp_path / "hubert.pt")
    transformers.WhisperConfig().save_pretrained(tmp_path / "whisper")
    cut = shutil.copytree(teacher, tmp_path / "cut")
    (cut / "model.safetensors").write_bytes((teacher / "model.safetensors").read_bytes()[:999])
    deep = shutil.copytree(teacher, tmp_path / "deep")
    (deep / "config.json").write_text(json.dumps({"model_type": "hubert", "num_hidden_layers": 10**9}))
    cases = {
        tmp_path / "hubert.pt": "single file",
        tmp_path / "whisper": "type 'whisper'",
        tmp_path: "no config.json",
        cut: "could not be loaded",
        deep: "from 1 to 512",
        "tester/absent": "not a Hub repository you can read",
    }
    for source, message in cases.items():
        with pytest.raises(UserError, match=message):
            load_model(source)


def test_an_unreachable_hub(monkeypatch):
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    with pytest.raises(UserError, match="Hub cannot be reached"):
        load_model("tester/never-cached")
