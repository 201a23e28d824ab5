import json
import socket

import pytest
import torch
import transformers
from safetensors.torch import load_file

from tests.support.models import ROOT, assert_close, noise, run_python
from tests.support.quick import DISTINCT_RECIPES
from tests.support.two_ranks import train_with_sgd

pytestmark = pytest.mark.xdist_group("two processes")


def launch(*arguments):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    launcher = ["-m", "accelerate.commands.launch", "--config_file", ROOT / "examples/accelerate/multi_gpu.yaml"]
    launcher += ["--num_processes", 2, "--main_process_ip", "127.0.0.1", "--main_process_port", port]
    environment = {"PYTHONPATH": str(ROOT), "CUDA_VISIBLE_DEVICES": "", "GLOO_SOCKET_IFNAME": socket.if_indextoname(1)}
    return run_python(*launcher, *arguments, env=environment, timeout=600)


@pytest.fixture(scope="module")
def folder(teacher, clips, tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    launch(ROOT / "tests/support/two_ranks.py", teacher, clips, folder, *DISTINCT_RECIPES)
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


def test_the_example_script_prunes_to_its_budget_on_two_processes(teacher, clips, tmp_path):
    flags = ["--teacher", teacher, "--data", clips, "--max-steps", 3, "--seconds_per_batch", 4, "--sparsity", 0.6]
    assert (
        launch(ROOT / "examples/run_distill_prune.py", *flags, "--output_dir", tmp_path).stdout.count("Saved in") == 1
    )
    student, whole = (transformers.AutoModel.from_pretrained(folder) for folder in (tmp_path, teacher))
    assert 0.39 < student.num_parameters() / whole.num_parameters() <= 0.4
