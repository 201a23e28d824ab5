"""Run on the simulated accelerator: TEACHER CLIPS FOLDER RECIPE... Prints what it saw as JSON."""

import gc
import json
import sys
from itertools import pairwise
from pathlib import Path

import torch
import transformers
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from hf_speech_compress import CompactWavLMConfig, CompactWavLMModel, DistillPruneArguments, compress
from hf_speech_compress.checkpoints.speech_model import load_model
from hf_speech_compress.cli.main import main
from hf_speech_compress.deploy.export import export_model
from hf_speech_compress.evaluation import probes
from tests.support import quick
from tests.support.models import TINY, assert_close, noise, stock_model, write_lines
from tests.support.simulated_device import DEVICE, syncs

QUIET = {"logging_strategy": "no", "disable_tqdm": True}
stages, shapes = [], set()


def counting(step):
    def counted(trainer, model, inputs, *args):
        if not trainer.state.global_step:
            stages.append([])
        stages[-1].append(len(syncs))
        shapes.add(inputs["input_values"].shape[1])
        return step(trainer, model, inputs, *args)

    return counted


def syncs_a_step():
    """Of the stage with the most. A stage's figure is that of its plainest step, without pruning or a first load."""
    found = [min(after - before for before, after in pairwise(steps)) for steps in stages if len(steps) > 1]
    stages.clear()
    return max(found, default=0)


class Watching(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.refused = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor) and leaf.dim()]
        if any(tensor.dtype == torch.float64 or tensor.device.type == "cpu" for tensor in tensors):
            self.refused.append(str(func))
        return func(*args, **(kwargs or {}))


@torch.no_grad()
def what_cuda_graphs_refuse():
    """Copies from the host, and fp64, in a pass of a pruned WavLM. Its output must be that of the CPU."""
    model = CompactWavLMModel(CompactWavLMConfig(**TINY, kept_heads=[[1, 3], [0, 1, 2, 3], []])).eval()
    wanted, audio = model(noise(1, 4000))[0], noise(1, 4000).to(DEVICE)
    model.to(DEVICE)
    before = len(syncs)
    with Watching() as watching:
        found = model(audio)[0]
    waits = len(syncs) - before
    assert_close(found.cpu(), wanted)
    return {"operators": watching.refused, "syncs": waits}


class Line(torch.nn.Linear):
    def forward(self, input_values):
        return {"loss": super().forward(input_values).square().mean()}


if __name__ == "__main__":
    teacher, clips, folder, *recipes = sys.argv[1:]
    quick.shorten_runs()
    quick.measuring.CLUSTER_SECONDS = quick.report.SIMILARITY_SECONDS = 4.0  # each operator is slow here
    transformers.Trainer.training_step = counting(transformers.Trainer.training_step)
    arguments = DistillPruneArguments(folder, max_steps=4, dataloader_pin_memory=False, **QUIET).on(DEVICE)
    stock = transformers.Trainer(Line(3, 1), arguments, train_dataset=[{"input_values": torch.ones(3)}] * 64)
    stock.accelerator.device_placement = False
    stock.train()
    seen = {"stock": syncs_a_step()}
    shapes.clear()
    options = {"device": "sim", "seconds_per_batch": 4, "timing_seconds": 0.2, "timing_batch_size": 2, **QUIET}
    for recipe in recipes:
        gc.freeze()
        rounds = {"combined": 15, "skill-warm": 6}.get(recipe, 2)
        own = {"recipe": recipe, "max_steps": 2 * rounds + 2, **({"sparsity": 0.75} if recipe == "fast" else {})}
        compress(teacher, clips, output_dir=Path(folder, recipe), **own, **options)
        seen[recipe] = syncs_a_step()
    wavlm = stock_model("WavLM", "large", "ForCTC", vocab_size=8, conv_dim=[32] * 7, num_hidden_layers=2)
    student = compress(wavlm, clips, output_dir=Path(folder, "reshaped"), macs="0.8M", max_steps=4, **options)
    seen["reshaped"] = syncs_a_step()
    cut = compress(
        teacher, clips, output_dir=Path(folder, "cut"), layers=2, sparsity=0.5, max_steps=0, **options
    ).output_dir
    compress(teacher, clips, output_dir=Path(folder, "further"), student=cut, max_steps=1, **options)
    probes.MIN_UPDATES = 20
    rows = [{"audio": str(f), "text": "AB", "speaker": n % 4} for n, f in enumerate(sorted(Path(clips).iterdir()))]
    manifest = write_lines(Path(folder, "labelled.jsonl"), rows)
    main(["evaluate", str(student.output_dir), "--teacher", teacher, "--data", str(manifest), "--device", "sim"])
    export_model(load_model(student.output_dir).to(DEVICE), Path(folder, "onnx"), [noise(1, 8000)])
    print(json.dumps({"syncs": seen, "lengths": sorted(shapes), "off_the_cpu": what_cuda_graphs_refuse()}))
