"""Checkpoints of formats 2 to 5 open in every later release. The fixtures are never regenerated."""

import pytest
import torch
import transformers
from safetensors.torch import load_file

import hf_speech_compress  # noqa: F401 - registers the Auto classes
from tests.support.models import ROOT, assert_close


@pytest.mark.parametrize("version", [2, 3, 4, 5])
@pytest.mark.parametrize("own_code", [False, True])
def test_the_checkpoint_gives_its_outputs(own_code, version):
    stored = ROOT / f"tests/fixtures/format-{version}"
    wanted = load_file(stored / "outputs.safetensors")
    model = transformers.AutoModel.from_pretrained(stored / "checkpoint", trust_remote_code=own_code)
    found = model(wanted["audio"], output_hidden_states=True)
    assert model.config.compact_format_version == version
    assert_close(found.last_hidden_state, wanted["last_hidden_state"])
    assert_close(torch.stack(found.hidden_states[:-1]), wanted["lower_states"])
