"""On HuBERT Base: a speed budget, then a parameter budget of the size that it led to, from the same scores."""

from functools import partial

import torch
import transformers

from hf_speech_compress import Budget, demo
from hf_speech_compress.checkpoints.families import count_parameters, to_compact
from hf_speech_compress.data.batches import Batches, cut_windows
from hf_speech_compress.data.corpus import Corpus
from hf_speech_compress.devices import pick_device, time_in_turn
from hf_speech_compress.pruning.groups import KINDS, prunable
from hf_speech_compress.pruning.one_shot import OneShotPruner
from hf_speech_compress.pruning.pruner import Calibration

from .common import noise, print_table

SPEEDUP = 4


def main() -> None:
    torch.manual_seed(0)
    device, corpus = pick_device(), Corpus(demo.SPEECH)
    stock = transformers.HubertModel(transformers.HubertConfig()).eval().to(device)
    teacher, batches = to_compact(stock, copy=False), Batches(corpus, cut_windows(corpus.lengths, 4), 16)
    calibration = Calibration(lambda seconds: batches.sample(seconds, device))
    pruner = OneShotPruner(calibration_seconds=160, refit=False)  # the refit changes weights, not widths
    scores = pruner.score(teacher, prunable(teacher.config, KINDS), calibration)
    by_speed = pruner.prune(teacher, scores, Budget.from_speedup(teacher, SPEEDUP), calibration)
    size = count_parameters(by_speed)
    by_size = pruner.prune(teacher, scores, Budget.from_params(teacher.config, size), calibration)
    models = {"none": stock, f"--speedup {SPEEDUP}": by_speed, f"--params {size}": by_size}
    audio = noise(1, 10).to(device)
    with torch.no_grad():
        times = time_in_turn({name: partial(model, audio) for name, model in models.items()}, device, rounds=11)
    rows = [
        [name, f"{count_parameters(model):,}", list(model.config.conv_dim), f"{times['none'] / times[name]:.2f}x"]
        for name, model in models.items()
    ]
    print_table(["Budget", "Parameters", "Conv channels", "Speed"], rows)


if __name__ == "__main__":
    main()
