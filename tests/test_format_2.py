"""A checkpoint of format 2 opens in every later release. The fixture is never regenerated."""

import pytest
import torch
import transformers
from safetensors.torch import load_file

import hf_speech_compress  # noqa: F401 - registers the Auto classes
from tests.support.models import ROOT, assert_close

STORED = ROOT / "tests/fixtures/format-2"


@pytest.mark.parametrize("own_code", [False, True])
def test_the_checkpoint_gives_its_outputs(own_code):
    wanted = load_file(STORED / "outputs.safetensors")
    model = transformers.AutoModel.from_pretrained(STORED / "checkpoint", trust_remote_code=own_code)
    found = model(wanted["audio"], output_hidden_states=True)
    assert model.config.compact_format_version == 2
    assert_close(found.last_hidden_state, wanted["last_hidden_state"])
    assert_close(torch.stack(found.hidden_states[:-1]), wanted["lower_states"])
