"""A checkpoint loads by its own code. OTHER_PYTHONS lists interpreters with other Transformers releases."""

import json
import os
import sys
from unittest import mock

import pytest
import torch
import transformers
from safetensors.torch import save_file

from hf_speech_compress.checkpoints.families import compact_class
from hf_speech_compress.checkpoints.speech_model import load_model
from hf_speech_compress.modeling.compact_stock import CONVENTIONS
from hf_speech_compress.modeling.configuration_compact import AUTO_CLASSES
from tests.support.models import (
    ALL_FAMILIES,
    LOW_RANK,
    RESHAPED,
    ROOT,
    SHORTCUTS,
    SPECTRAL,
    STYLES,
    ctc_processor,
    noise,
    run_python,
    tiny,
)

SHAPE = {
    "kept_heads": [[], [1, 3], [2]],
    "intermediate_sizes": [7, 0, 20],
    "vocab_size": 8,
}
LOG_MEL = {"front_end": "log_mel", "conv_kernel": [400, 2], "conv_stride": [160, 2], "conv_dim": [40, 80]}
FORMAT_2 = [
    ("WavLM", "Model", RESHAPED),
    ("Hubert", "ForCTC", {**STYLES["large"], **RESHAPED}),
    ("WavLM", "Model", {"reuse_maps": True, "head_size": 6, "kept_heads": [[1, 3], [1, 3], []]}),
]
FORMAT_3 = [
    ("Wav2Vec2", "ForCTC", {"add_adapter": True, "num_adapter_layers": 1, "output_hidden_size": 16}),
    ("Wav2Vec2", "ForCTC", {**SPECTRAL, **SHORTCUTS, "head_sizes": [8, 4, 6]}),
    ("WavLM", "Model", {**STYLES["large"], **LOW_RANK}),
]


@pytest.fixture(scope="module")
@torch.no_grad()
def checkpoints(tmp_path_factory):
    root, audio = tmp_path_factory.mktemp("checkpoints"), noise(2, 12_000)
    mask = (torch.arange(12_000) < torch.tensor([[12_000], [9000]])).long()
    cases = [
        (family, task, STYLES["large" if n % 2 else "base"])
        for family in ALL_FAMILIES
        for n, task in enumerate(AUTO_CLASSES)
    ]
    for number, (family, task, changes) in enumerate(
        [*cases, ("Hubert", "Model", LOG_MEL), ("WavLM", "Model", {"front_end_scale": True}), *FORMAT_2, *FORMAT_3]
    ):
        torch.manual_seed(number)
        model_class, folder = compact_class(family, task), root / f"case{number}"
        changes = changes if "Data" in family else {"num_conv_pos_embeddings": 64, **changes}
        weighted = {"use_weighted_layer_sum": task not in ("Model", "ForCTC")}
        model = model_class(model_class.config_class(**{**SHAPE, **tiny(family), **changes, **weighted})).eval()
        for tensor in model.state_dict().values():
            tensor += 0.1 * torch.randn_like(tensor)
        load_model(model).save(folder)
        case = {"auto": AUTO_CLASSES[task]}
        if task == "ForCTC":
            ctc_processor(folder)
            case["text"] = transformers.pipeline("automatic-speech-recognition", str(folder))(audio[0].numpy())["text"]
        outputs = model(audio, mask, output_hidden_states=True)
        wanted = {
            "audio": audio,
            "mask": mask,
            "first": outputs[0].contiguous(),
            "states": torch.stack(outputs.hidden_states),
        }
        if model.config.do_stable_layer_norm:  # some releases take the last hidden state after the final norm
            normed = (*outputs.hidden_states[:-1], model.base_model(audio, mask)[0])
            wanted["states, normed"] = torch.stack(normed)
            if task not in ("Model", "ForCTC"):
                with mock.patch.dict(CONVENTIONS, {family: CONVENTIONS[family]._replace(last_state_is_normed=True)}):
                    wanted["first, normed"] = model(audio, mask)[0].contiguous()
        save_file(wanted, folder / "wanted.safetensors")
        (folder / "case.json").write_text(json.dumps(case))
    return root


@pytest.mark.parametrize("python", [sys.executable, *os.environ.get("OTHER_PYTHONS", "").split()])
def test_same_outputs_after_load_save_and_reload(checkpoints, python, tmp_path):
    script = ROOT / "tests/support/without_package.py"
    done = run_python(
        script, checkpoints, python=python, cwd=tmp_path, env={"HF_HOME": str(tmp_path), "HF_HUB_OFFLINE": "1"}
    )
    assert done.stdout.count("case") == 33
