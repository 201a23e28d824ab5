import json

import pytest
import torch
from torch.utils.flop_counter import FlopCounterMode

from hf_speech_compress.checkpoints.speech_model import load_model
from hf_speech_compress.evaluation.profile import LiveBytes, profile_models
from tests.support.models import FAMILIES, noise, size, stock_model


def counted_macs(model, seconds):
    with FlopCounterMode(display=False) as counter, torch.no_grad():
        model(noise(1, seconds * 16_000), output_attentions=True)  # attention then runs as matmuls, which are counted
    return counter.get_total_flops() / 2 / seconds


@pytest.mark.parametrize("family", FAMILIES)
def test_macs_equal_torchs_count_of_the_stock_model(family):
    stock = stock_model(family, attn_implementation="eager")
    (result,) = profile_models([load_model(stock)], torch.device("cpu"), "fp32", 3)
    assert result["macs"] == pytest.approx(counted_macs(stock, 3), rel=0.002)


def test_the_command_compares_models_by_part(cli, teacher, student):
    code, output, _ = cli(
        "profile", teacher, student, "--json", "--seconds", 2, "--batch-size", 2, "--precision", "bf16"
    )
    stock, compact = json.loads(output)
    assert code == 0 and stock["parameters"] == size(stock_model()) == stock["bytes"] / 2
    assert stock["parts"]["ffn"]["parameters"] == 3 * (2 * 32 * 96 + 96 + 32)
    assert stock["real_time_factor"] == pytest.approx(stock["seconds"] / 4)
    assert stock["peak_memory_bytes"] >= 2 * 6399 * 12 * 2
    assert compact["macs"] == pytest.approx(counted_macs(load_model(student).encoder, 2), rel=0.06)
    assert "attention" in cli("profile", student, "--seconds", 1)[1]


def test_live_bytes_count_new_storage_and_notice_its_release():
    with LiveBytes() as live:
        first = torch.zeros(1000)
        second = first.view(10, 100).add_(1) * 2
        del first
        assert live.now == second.nbytes
    assert live.peaks["other"] == 8000
