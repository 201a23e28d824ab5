"""Started by `accelerate launch` with two processes: TEACHER CLIPS FOLDER RECIPE..."""

import gc
import sys
import time
from pathlib import Path

import torch
from safetensors.torch import save_file
from torch.nn.parallel import DistributedDataParallel

from hf_speech_compress import Budget, DistillPruneArguments, DistillPruneTrainer, add_gates, compress
from hf_speech_compress.checkpoints import speech_model
from hf_speech_compress.pipeline import measuring
from tests.support import quick
from tests.support.models import stock_model, tones

STILL = dict.fromkeys(["hidden_dropout", "attention_dropout", "activation_dropout", "feat_proj_dropout"], 0.0)


def train_with_sgd(folder, seconds_per_batch):
    """Each step sees all eight clips: in one batch, or in one for each of two ranks."""
    teacher, seen = stock_model(**STILL), []
    options = {"optim": "sgd", "learning_rate": 0.1, "max_steps": 3, "use_cpu": True, "disable_tqdm": True}
    args = DistillPruneArguments(str(folder), seconds_per_batch=seconds_per_batch, **options)
    clips, budget = [tones(1, seed) for seed in range(8)], Budget.from_sparsity(teacher.config, 0.6)
    trainer = DistillPruneTrainer(add_gates(teacher), teacher, args, clips, budget=budget)
    trainer.learner.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0]))
    trainer.train()
    return {**trainer.learner.state_dict(), "audio": torch.cat(seen)}


if __name__ == "__main__":
    teacher, clips, folder, *recipes = sys.argv[1:]
    quick.shorten_runs()
    measuring.speed_of = lambda context, subject: (2.0, 1.0)  # a tiny model's real time is all noise
    save_file(train_with_sgd(Path(folder, "sgd"), 4), Path(folder, f"rank{torch.distributed.get_rank()}.safetensors"))
    options = {"seconds_per_batch": 4, "save_minutes": 0.002}
    for recipe in recipes:
        gc.freeze()  # Trainer collects before each stage
        size = {"sparsity": 0.75} if recipe == "fast" else {}
        compress(teacher, clips, output_dir=Path(folder, recipe), recipe=recipe, max_steps=8, **size, **options)
    searching, wrap = [], DistributedDataParallel.__init__

    def noting(*args, **kwargs):
        searching.append(kwargs.get("find_unused_parameters", False))
        wrap(*args, **kwargs)

    DistributedDataParallel.__init__ = noting
    compress(teacher, clips, output_dir=Path(folder, "both"), recipe="dphubert", max_steps=4, **options)
    options["eval_data"] = [tones(2, seed) for seed in range(100, 108)]
    compress(teacher, clips, output_dir=Path(folder, "quality"), max_loss=60, max_steps=2, **options)
    assert searching == [True, False, False], "only the stage with gates needs DDP's search"
    if torch.distributed.get_rank():  # a rank on a slow disk must still find the model that a stage starts from
        load = speech_model.load_parts
        speech_model.load_parts = lambda *where: time.sleep(1) or load(*where)
    stages = [{"prune": {"pruner": "magnitude", "units": ["ffn"], "keep": "1/2", "rounds": 3}}]
    compress(teacher, clips, output_dir=Path(folder, "slow"), recipe={"format": 1, "name": "slow", "stages": stages})
    compress(teacher, clips, output_dir=Path(folder, "timed"), recipe="dphubert", max_minutes=0.4, **options)
    torch.distributed.destroy_process_group()
