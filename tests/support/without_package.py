"""Run where hf_speech_compress cannot be imported: each checkpoint under FOLDER must give its stored outputs."""

import json
import sys
import tempfile
from pathlib import Path

sys.modules["hf_speech_compress"] = None

import torch  # noqa: E402
import transformers  # noqa: E402
from safetensors.torch import load_file  # noqa: E402

torch.set_grad_enabled(False)
REMOTE = {"trust_remote_code": True}


def stock_norms_its_last_state(model_type):
    shape = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 1, "intermediate_size": 4}
    shape |= {"conv_dim": [4] * 7, "do_stable_layer_norm": True}
    config = transformers.AutoConfig.for_model(model_type.removeprefix("compact_"), **shape)
    outputs = transformers.AutoModel.from_config(config).eval()(torch.randn(1, 800), output_hidden_states=True)
    return torch.equal(outputs.hidden_states[-1], outputs.last_hidden_state)


for folder in sorted(Path(sys.argv[1]).iterdir()):
    case, wanted = json.loads((folder / "case.json").read_text()), load_file(folder / "wanted.safetensors")
    auto, inputs = getattr(transformers, case["auto"]), (wanted["audio"], wanted["mask"])
    model, info = auto.from_pretrained(folder, output_loading_info=True, **REMOTE)
    assert type(model).__module__.startswith("transformers_modules"), type(model)
    assert not info["missing_keys"] and not info["unexpected_keys"], info
    if stock_norms_its_last_state(model.config.model_type):
        wanted |= {name.removesuffix(", normed"): value for name, value in wanted.items() if name.endswith("normed")}
    with tempfile.TemporaryDirectory() as again:
        model.save_pretrained(again)
        for each in (model, auto.from_pretrained(again, **REMOTE)):
            outputs = each(*inputs, output_hidden_states=True)
            torch.testing.assert_close(outputs[0], wanted["first"], atol=1e-4, rtol=1e-4)
            torch.testing.assert_close(torch.stack(outputs.hidden_states), wanted["states"], atol=1e-4, rtol=1e-4)
    if case["auto"] == "AutoModel":
        fresh = transformers.AutoModelForCTC.from_pretrained(folder, vocab_size=5, **REMOTE)
        assert fresh(*inputs).logits.isfinite().all()
        torch.testing.assert_close(fresh.base_model(*inputs)[0], wanted["first"], atol=1e-4, rtol=1e-4)
    if case["auto"] == "AutoModelForCTC":
        recognise = transformers.pipeline("automatic-speech-recognition", str(folder), **REMOTE)
        assert recognise(wanted["audio"][0].numpy())["text"] == case["text"]
        assert bool(recognise(wanted["audio"][0].repeat(8).numpy(), chunk_length_s=2)["text"]) >= bool(case["text"])
    if case["auto"] == "AutoModelForAudioClassification":
        best = transformers.pipeline("audio-classification", str(folder), **REMOTE)(wanted["audio"][0].numpy())[0]
        assert best["label"] == model.config.id2label[int(wanted["first"][0].argmax())]
    print(folder.name)
print(transformers.__version__)
