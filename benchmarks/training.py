"""One whole training step on a Base teacher, 2 clips of 5 s in fp32, and the share of a step that loading takes."""

import copy
import os
import statistics
import tempfile
import time
from collections.abc import Callable

import torch
import transformers

from hf_speech_compress import (
    Budget,
    DistillPruneArguments,
    DistillPruneTrainer,
    LayerwiseObjective,
    add_gates,
    demo,
    finalize,
)
from hf_speech_compress.devices import pick_device, time_in_turn
from hf_speech_compress.pruning.methods.gates.hard_concrete import sample_gates

from .common import S80, noise, print_table
from .masked_baseline import masked_forward

DEVICE = pick_device()
AUDIO = noise(2, 5).to(DEVICE)
DECIDED = 20.0  # a log alpha at which a gate is always drawn as exactly 0 or 1


def gated_to_s80(teacher: transformers.HubertModel) -> torch.nn.Module:
    model = add_gates(teacher)
    counts = [*S80["conv_dim"], *map(len, S80["kept_heads"]), *S80["intermediate_sizes"]]
    for where, count in zip(model.gates.unit_slices, counts):
        order = torch.randperm(where.stop - where.start)
        model.gates.log_alpha.data[where] = torch.where(order < count, DECIDED, -DECIDED)
    return model


def update(loss: torch.Tensor, optimizer: torch.optim.Optimizer) -> None:
    loss.backward()
    torch.nn.utils.clip_grad_norm_([p for group in optimizer.param_groups for p in group["params"]], 10.0)
    optimizer.step()
    optimizer.zero_grad()


def baseline_step(teacher: transformers.HubertModel) -> Callable[[], None]:
    """It gets the same loss and the same fused optimiser, so that only the computation differs."""
    student, gates = copy.deepcopy(teacher).train(), gated_to_s80(teacher).gates
    objective = LayerwiseObjective(teacher.config, teacher.config).to(DEVICE)
    optimizer = torch.optim.AdamW([*student.parameters(), gates.log_alpha, *objective.parameters()], 1e-6, fused=True)

    def step() -> None:
        with torch.no_grad():
            features = teacher.feature_projection(teacher.feature_extractor(AUDIO).transpose(1, 2))
            wanted = []
            hooks = [
                layer.register_forward_hook(lambda _, i, out: wanted.append(out)) for layer in teacher.encoder.layers
            ]
            teacher.encoder(features.clone())
            for hook in hooks:
                hook.remove()
        values = sample_gates(gates.log_alpha, torch.rand_like(gates.log_alpha))
        states, wanted = masked_forward(student, AUDIO, [values[w] for w in gates.unit_slices]), [features, *wanted]
        pairs = zip(objective.weights, objective.keys, objective.layers)
        terms = objective.options.terms((w, objective.projections[key](states[n]), wanted[n]) for w, key, n in pairs)
        update(sum(terms.values()), optimizer)

    return step


def our_step(
    student: torch.nn.Module, teacher: transformers.HubertModel, folder: str, cache_gb: float = 0.0
) -> Callable[[], None]:
    args = DistillPruneArguments(folder, max_steps=1, learning_rate=1e-6, teacher_cache_gb=cache_gb)
    budget = Budget.from_sparsity(teacher.config, 0.8) if hasattr(student, "gates") else None
    trainer = DistillPruneTrainer(student, teacher, args, budget=budget)
    learner, optimizer = trainer.learner.train(), trainer.create_optimizer()
    return lambda: update(sum(learner(AUDIO, "the batch", 1.0).values()), optimizer)


def time_steps(folder: str) -> None:
    teacher = transformers.HubertModel(transformers.HubertConfig(layerdrop=0.0)).eval().to(DEVICE)
    rivals = {
        "Stock modules, masks multiplied in": baseline_step(teacher),
        "Step 1, gates as they start": our_step(add_gates(teacher), teacher, folder),
        "Step 1, gates at S80": our_step(gated_to_s80(teacher), teacher, folder),
        "Step 1, gates at S80, cached targets": our_step(gated_to_s80(teacher), teacher, folder, 1.0),
        "Step 2, sliced": our_step(finalize(gated_to_s80(teacher)), teacher, folder),
        "Step 2, sliced, cached targets": our_step(finalize(gated_to_s80(teacher)), teacher, folder, 1.0),
    }
    times = time_in_turn(rivals, DEVICE, rounds=3)
    slowest = next(iter(times.values()))
    print_table(["Step", "Seconds", "Speed"], [[name, f"{t:.2f}", f"{slowest / t:.2f}x"] for name, t in times.items()])


def time_loading(folder: str) -> None:
    """The loader runs in a thread. Here it is timed alone, which is the most that it can take from a step."""
    os.environ["HF_SPEECH_COMPRESS_CACHE"] = folder
    teacher = transformers.AutoModel.from_pretrained(demo.TEACHER, dtype=torch.float32)
    args, budget = DistillPruneArguments(folder, seconds_per_batch=16), Budget.from_sparsity(teacher.config, 0.75)
    trainer = DistillPruneTrainer(add_gates(teacher), teacher, args, demo.SPEECH, budget=budget)
    learner, optimizer, rows = trainer.learner.train(), trainer.create_optimizer(), []
    for name in ("Opus, first epoch", "Opus, later epochs"):
        shares = []
        for number in range(12):
            start = time.perf_counter()
            audio = trainer.batches.load(number).to(DEVICE)
            loaded = time.perf_counter()
            update(sum(learner(audio, None, 1.0).values()), optimizer)
            trainer.gates.log_alpha.sum().item()  # waits for the device
            shares.append((loaded - start) / (time.perf_counter() - start))
        rows.append([name, f"{statistics.median(shares):.1%}"])
    print_table(["Loading 16 s for the demo's teacher", "Share of a dphubert step"], rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        time_steps(scratch)
        time_loading(scratch)
