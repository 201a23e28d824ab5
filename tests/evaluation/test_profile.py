import json

import pytest
import torch
from torch.utils.flop_counter import FlopCounterMode

from hf_speech_compress import CompactHubertConfig, CompactHubertModel
from hf_speech_compress.checkpoints.speech_model import load_model
from hf_speech_compress.evaluation.profile import LiveBytes, profile_models
from tests.support.models import FAMILIES, STYLES, TINY, noise, size, stock_model


def counted_macs(model, seconds):
    with FlopCounterMode(display=False) as counter, torch.no_grad():
        model(noise(1, seconds * 16_000), output_attentions=True)  # attention then runs as matmuls, which are counted
    return counter.get_total_flops() / 2 / seconds


@pytest.mark.parametrize("family", FAMILIES)
def test_macs_equal_torchs_count_of_the_stock_model(family):
    stock = stock_model(family, attn_implementation="eager")
    (result,) = profile_models([load_model(stock)], torch.device("cpu"), "fp32", 3)
    assert result["macs"] == pytest.approx(counted_macs(stock, 3), rel=0.002)


def test_macs_equal_torchs_count_of_a_pruned_model():
    shape = {"kept_heads": [[0, 3], [], [2]], "intermediate_sizes": [5, 40, 0], "conv_dim": [3, 9, 4, 12, 7, 8, 5]}
    model = CompactHubertModel(CompactHubertConfig(**{**TINY, **STYLES["large"], **shape})).eval()
    (result,) = profile_models([load_model(model)], torch.device("cpu"), "fp32", 3)
    assert result["macs"] == pytest.approx(counted_macs(model, 3), rel=0.005)


def test_the_command_compares_models_by_part(cli, teacher, student):
    code, output, _ = cli(
        "profile", teacher, student, "--json", "--seconds", 2, "--batch-size", 2, "--precision", "bf16"
    )
    stock, compact = json.loads(output)
    assert code == 0 and stock["parameters"] == size(stock_model()) == stock["bytes"] / 2
    assert stock["parts"]["ffn"]["parameters"] == 3 * (2 * 32 * 96 + 96 + 32)
    assert stock["real_time_factor"] == pytest.approx(stock["seconds"] / 4)
    assert stock["peak_memory_bytes"] >= 2 * 6399 * 12 * 2
    assert compact["macs"] < stock["macs"] and compact["parameters"] <= stock["parameters"] / 2
    assert "attention" in cli("profile", student, "--seconds", 1)[1]


def test_live_bytes_count_new_storage_and_notice_its_release():
    with LiveBytes() as live:
        first = torch.zeros(1000)
        second = first.view(10, 100).add_(1) * 2
        del first
        assert live.now == second.nbytes
    assert live.peaks["other"] == 8000
