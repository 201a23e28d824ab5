"""Every recipe, `evaluate` and `export` on a simulated accelerator, which raises on mixed devices."""

import json

import numpy as np
import pytest
import torch
import transformers
from torch.utils import backend_registration

from hf_speech_compress import Budget
from hf_speech_compress.checkpoints.families import compact_config, to_compact
from hf_speech_compress.devices import Timing
from hf_speech_compress.pruning.budget.cost import mac_cost
from hf_speech_compress.pruning.groups import kinds, widths
from hf_speech_compress.recipes.catalog import packaged
from hf_speech_compress.recipes.schema import load_recipe
from hf_speech_compress.run import memory
from hf_speech_compress.run.request import TimingFlags
from tests.support.models import ROOT, run_python, stock_model

GATED = ("dphubert", "skill")  # their gates decide the shapes, so each pass copies them to the host once


@pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"), reason="this torch is too old"
)
def test_a_training_step_waits_no_more_than_trainers_own(teacher, clips, tmp_path):
    script = ROOT / "tests/support/on_accelerator.py"
    done = run_python(script, teacher, clips, tmp_path, *packaged(), env={"PYTHONPATH": str(ROOT)})
    seen = json.loads(done.stdout.splitlines()[-1])
    stock = seen["syncs"].pop("stock")
    assert stock >= 1 and set(seen["syncs"]) == {*packaged(), "reshaped"}
    assert all(count <= stock for count in seen["syncs"].values()), seen
    assert seen["syncs"]["fast"] == 0 and all(seen["syncs"][name] == 1 for name in GATED), seen
    assert all(length % 4000 == 0 for length in seen["lengths"]) and "Character error rate" in done.stdout


def test_the_batch_follows_the_devices_free_memory(monkeypatch):
    base, recipe, found = compact_config(transformers.HubertConfig()), load_recipe("dphubert"), []
    for gigabytes in (8, 80):
        monkeypatch.setattr(memory, "free_bytes", lambda device, free=gigabytes * 1e9: free)
        seconds, passes = memory.default_batch(base, recipe, torch.device("cuda"), 1)
        assert seconds * passes == pytest.approx(640)
        found.append(seconds)
    assert found[1] > 10 * found[0]


def test_an_accelerator_is_timed_on_a_large_batch_and_gets_aligned_widths():
    timing = TimingFlags().resolved(torch.device("cuda"), "bf16")
    assert timing.batch_size == 16 and TimingFlags("cpu").resolved(torch.device("cuda"), "bf16") == Timing(
        torch.device("cpu")
    )
    teacher = to_compact(stock_model(conv_dim=[32] * 7))
    budget, config = Budget.from_speedup(teacher, 2), teacher.config
    budget.meter.timing, budget.meter.fit_table, budget.meter.time_shape = timing, mac_cost, lambda *shape: 0.5
    counts = budget.spend(config, lambda *limits: np.maximum(widths(config) * 3 // 5, 1))
    assert counts[kinds(config) != "heads"].tolist() == [16] * 7 + [56] * 3
