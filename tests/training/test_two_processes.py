import json
import socket

import pytest
import torch
import transformers
from safetensors.torch import load_file

from tests.support.hub import WRITE_TOKEN
from tests.support.models import ROOT, assert_close, noise, run_python, stock_model
from tests.support.quick import DISTINCT_RECIPES
from tests.support.two_ranks import train_with_sgd


def launch(*arguments, **options):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    launcher = ["-m", "accelerate.commands.launch", "--config_file", ROOT / "examples/accelerate/multi_gpu.yaml"]
    launcher += ["--num_processes", 2, "--main_process_ip", "127.0.0.1", "--main_process_port", port]
    environment = {"PYTHONPATH": str(ROOT), "CUDA_VISIBLE_DEVICES": "", "GLOO_SOCKET_IFNAME": socket.if_indextoname(1)}
    return run_python(*launcher, *arguments, env=environment, timeout=600, **options)


@pytest.fixture(scope="module")
def folder(quick_teacher, clips, tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    launch(ROOT / "tests/support/two_ranks.py", quick_teacher, clips, folder, *DISTINCT_RECIPES)
    return folder


def test_two_ranks_step_like_one_process_on_the_joined_batch(folder, tmp_path):
    first, second = (load_file(folder / f"rank{rank}.safetensors") for rank in (0, 1))
    alone = train_with_sgd(tmp_path, 8)
    heard = [state.pop("audio") for state in (first, second, alone)]
    assert heard[0].shape == heard[1].shape and len(torch.cat([heard[0][:4], heard[1][:4]]).unique(dim=0)) == 8
    assert first["lagrangian.multipliers"].abs().min() > 0
    assert_close(first, second, 0)
    assert_close(first, alone, 1e-4)


@pytest.mark.parametrize("recipe", [*DISTINCT_RECIPES, "slow", "timed", "quality"])
def test_every_kind_of_stage_on_two_processes(folder, recipe):
    assert json.loads((folder / recipe / "compression_report.json").read_text())["training"]["processes"] == 2
    assert transformers.AutoModel.from_pretrained(folder / recipe)(noise(1, 4000))[0].isfinite().all()


STOPPING = """
import os, runpy, signal, sys
from hf_speech_compress import DistillPruneTrainer
from tests.support import quick

def stopping(trainer, *args, step=DistillPruneTrainer.training_step):
    if trainer.gates is not None and trainer.state.global_step == 1 and trainer.is_world_process_zero():
        os.kill(os.getpid(), signal.SIGTERM)
    return step(trainer, *args)

quick.shorten_runs()
DistillPruneTrainer.training_step = stopping
runpy.run_path(sys.argv[1])["main"](sys.argv[2:])
"""
LOADING = """
import sys, torch, transformers
sys.modules["hf_speech_compress"] = None
model = transformers.AutoModel.from_pretrained("tester/example", trust_remote_code=True)
print(model.num_parameters(), bool(model(torch.ones(1, 4000))[0].isfinite().all()))
"""


def test_the_example_is_stopped_resumed_and_pushed_on_two_processes_and_loads_without_the_package(clips, hub, tmp_path):
    (teacher := stock_model("WavLM")).save_pretrained(tmp_path / "wavlm")
    (tmp_path / "stopping.py").write_text(STOPPING)
    script = ROOT / "examples/run_distill_prune.py"
    flags = ["--teacher", tmp_path / "wavlm", "--data", clips, "--max-steps", 6, "--seconds_per_batch", 4]
    flags += ["--sparsity", 0.6, "--output_dir", tmp_path / "out"]
    flags += ["--push_to_hub", "--hub_model_id", "tester/example", "--hub_token", WRITE_TOKEN]
    assert "Stopped and saved at step 2." in launch(tmp_path / "stopping.py", script, *flags, fails=True).stderr
    assert launch(script, *flags).stdout.count("and pushed to") == 1
    parameters, is_finite = run_python("-c", LOADING, cwd=tmp_path).stdout.split()
    assert 0.39 < int(parameters) / teacher.num_parameters() <= 0.4 and is_finite == "True"
