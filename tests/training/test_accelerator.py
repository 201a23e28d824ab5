"""Every kind of stage, `evaluate` and `export` on a simulated accelerator, which raises on mixed devices."""

import json

import numpy as np
import pytest
import torch
import transformers
from torch.utils import backend_registration

from hf_speech_compress import Budget
from hf_speech_compress.checkpoints.families import compact_config, to_compact
from hf_speech_compress.data.batches import Batches, cut_windows
from hf_speech_compress.data.corpus import Corpus
from hf_speech_compress.devices import Timing
from hf_speech_compress.pipeline import memory
from hf_speech_compress.pipeline.config import CompressionConfig
from hf_speech_compress.pipeline.loading import timing_of
from hf_speech_compress.pipeline.recipe import load_recipe
from hf_speech_compress.pipeline.speech import streaming_hours
from hf_speech_compress.pruning.budget.cost import mac_cost
from hf_speech_compress.pruning.groups import kinds, widths
from hf_speech_compress.training.teacher import TargetCache, Teacher
from tests.support.models import ROOT, run_python, stock_model, tones
from tests.support.quick import DISTINCT_RECIPES

# Their gates decide the shapes, so each pass copies them to the host once.
GATED = ("dphubert", "skill-warm")


@pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"), reason="this torch is too old"
)
def test_a_training_step_waits_no_more_than_trainers_own(quick_teacher, clips, tmp_path):
    script = ROOT / "tests/support/on_accelerator.py"
    done = run_python(script, quick_teacher, clips, tmp_path, *DISTINCT_RECIPES, env={"PYTHONPATH": str(ROOT)})
    seen = json.loads(done.stdout.splitlines()[-1])
    stock = seen["syncs"].pop("stock")
    assert seen["off_the_cpu"] == {"operators": [], "syncs": 0}
    assert stock >= 1 and set(seen["syncs"]) == {*DISTINCT_RECIPES, "reshaped"}
    assert all(count <= stock for count in seen["syncs"].values()), seen
    assert seen["syncs"]["fast"] == 0 and all(seen["syncs"][name] == 1 for name in GATED), seen
    assert all(length % 4000 == 0 for length in seen["lengths"]) and "Character error rate" in done.stdout


def test_the_batch_follows_the_devices_free_memory(monkeypatch):
    base, recipe, found = compact_config(transformers.HubertConfig()), load_recipe("dphubert"), []
    for gigabytes in (8, 80):
        monkeypatch.setattr(memory, "free_bytes", lambda device, free=gigabytes * 1e9: free)
        seconds, passes = memory.default_batch(
            base, recipe.seconds_per_step, recipe.max_clip_seconds, torch.device("cuda"), 1
        )
        assert seconds * passes == pytest.approx(640)
        found.append(seconds)
    assert found[1] > 10 * found[0]


def test_an_accelerator_is_timed_on_a_large_batch_and_gets_aligned_widths():
    plain, named = (CompressionConfig("t", "d", "out", timing_device=name) for name in (None, "cpu"))
    timing = timing_of(plain, torch.device("cuda"))
    assert timing.batch_size == 16 and timing_of(named, torch.device("cuda")) == Timing(torch.device("cpu"))
    teacher = to_compact(stock_model(conv_dim=[32] * 7))
    budget, config = Budget.from_speedup(teacher, 2), teacher.config
    budget.meter.timing, budget.meter.fit_table, budget.meter.time_shape = timing, mac_cost, lambda *shape: 0.5
    counts = budget.spend(config, lambda *limits: np.maximum(widths(config) * 3 // 5, 1))
    assert counts[kinds(config) != "heads"].tolist() == [16] * 7 + [56] * 3


@pytest.mark.parametrize(("flag", "used"), [("fp32", torch.float32), (None, torch.bfloat16)])
def test_the_precision_flag_wins_over_an_accelerate_config_and_the_report_is_true(run, monkeypatch, flag, used):
    seen, targets = set(), Teacher.targets

    def watching(*args):
        seen.add((torch.ones(1, 1) @ torch.ones(1, 1)).dtype)
        return targets(*args)

    monkeypatch.setenv("ACCELERATE_MIXED_PRECISION", "bf16")
    monkeypatch.setattr(Teacher, "targets", watching)
    report = run(recipe={"stages": [{"train": {"steps": 2}}]}, precision=flag).report
    assert seen == {used} and report["training"]["precision"] == (flag or "bf16")


def test_coarse_batches_hold_the_audio_that_is_reported():
    lengths = np.random.default_rng(0).integers(2 * 16_000, 16 * 16_000, 2000)
    batches = Batches(Corpus([tones(1)]), cut_windows(lengths, 10), 64, coarse=True)
    first, end, crop = batches.spans.T
    assert 62.5 < np.mean((end - first) * crop) / 16_000 <= 64 and not (crop % 4000).any()
    assert (crop <= batches.usable[first]).all()


def test_cached_targets_go_after_their_last_use():
    cache, cpu, computed = TargetCache(1e6, uses=2), torch.device("cpu"), []
    for key in "abab":
        cache.fetch(key, cpu, lambda: computed.append(1) or {"x": torch.ones(100)})
    assert (len(computed), cache.size) == (2, 0)


def test_pinned_memory_counts_as_torch_hands_it_out():
    cache = TargetCache(1e6)
    cache.fetch("a", torch.device("cuda"), lambda: {"x": torch.ones(300)})
    assert cache.size == 2048


def test_a_stream_gives_what_the_time_can_use_and_a_run_keeps_that():
    def hours(minutes, stored):
        return streaming_hours(CompressionConfig("t", "d", "out", max_minutes=minutes, device="cpu"), stored)

    assert [hours(minutes, {}) for minutes in (1, 60, 6000, None)] == [1, 6, 100, 100]
    assert [hours(120, {"settings": settings}) for settings in ({"streamed_hours": 6}, {})] == [6, 100]
