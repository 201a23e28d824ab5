"""The timer itself, on models whose time is known."""

import time
from types import SimpleNamespace

import pytest
import torch

from hf_speech_compress.devices import Timing
from hf_speech_compress.evaluation import timing
from hf_speech_compress.evaluation.subjects import InPyTorch
from tests.support.models import noise

CPU = torch.device("cpu")


def test_each_model_hears_each_whole_clip_in_turn_and_is_charged_its_own_time(monkeypatch):
    now, heard = [0.0], []

    def model(name, pace):
        def run(audio):
            heard.append((name, audio.shape[1]))
            now[0] += pace * audio.shape[1] / 16_000

        return SimpleNamespace(timed_calls=lambda batches, device: [lambda x=x: run(x) for x in batches])

    monkeypatch.setattr(time, "perf_counter", lambda: now[0])
    clips = [noise(1, 16_000), noise(1, 40_000), noise(1, 8000)]
    seconds = timing.time_models([model("slow", 0.3), model("quick", 0.1)], Timing(CPU), Timing(CPU).batches(clips, 3))
    assert seconds == pytest.approx([3.0, 1.0])  # for 10 s of audio
    assert heard[2:] == [("slow", 16_000), ("quick", 16_000), ("slow", 40_000), ("quick", 40_000)]


def test_the_real_clock_sees_a_sleep():
    def model(seconds):
        return SimpleNamespace(timed_calls=lambda batches, device: [lambda: time.sleep(seconds)])

    assert timing.time_models([model(0.02)], Timing(CPU), [noise(1, 160_000)])[0] >= 0.02


def test_a_run_times_in_fp32_on_held_out_clips_and_gives_one_figure(run, monkeypatch):
    seen, timed_calls = set(), InPyTorch.timed_calls

    def watching(subject, batches, device):
        seen.update(audio.shape for audio in batches)
        calls = timed_calls(subject, batches, device)
        return [lambda call=call: seen.add(call()[0].dtype) for call in calls]

    monkeypatch.setattr(InPyTorch, "timed_calls", watching)
    result = run(sparsity=0.5, max_steps=0, precision="bf16")
    assert torch.float32 in seen and seen <= {torch.float32, (1, 32_000), (1, 32_800), (1, 33_600)}
    figure = f"{result.report['speedup']:.2f}x"
    assert figure in str(result) and figure in (result.output_dir / "README.md").read_text()
