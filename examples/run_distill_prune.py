"""DPHuBERT, as a script to copy and edit: learn gates while distilling, slice, and distil again.

    accelerate launch examples/run_distill_prune.py --teacher facebook/hubert-base-ls960 \
        --data LibriSpeech/ --sparsity 0.75 --output_dir out

It takes any flag of `DistillPruneArguments`. Run it again to resume. `hf-speech-compress evaluate` judges the result.
"""

import copy
import sys
from dataclasses import dataclass
from pathlib import Path

import torch
import transformers
from safetensors.torch import load_file, save_file

from hf_speech_compress import (
    Budget,
    DistillPruneArguments,
    DistillPruneTrainer,
    LayerwiseObjective,
    add_gates,
    finalize,
    push,
)
from hf_speech_compress.cli.main import main as command_line

PAPERS_STEPS, PAPERS_SECONDS_A_STEP = 75_000, 640


@dataclass
class ScriptArguments:
    teacher: str
    data: list[str]
    eval_data: list[str] | None = None
    sparsity: float = 0.75


def for_step(args: DistillPruneArguments, name: str, share: float, rate: float, warmup: float) -> DistillPruneArguments:
    """With this share of the steps and the time, and this multiple of the learning rate."""
    own = copy.copy(args)
    own.output_dir, own.learning_rate, own.warmup_steps = f"{args.output_dir}/{name}", rate * args.learning_rate, warmup
    own.max_steps = max(1, round(share * args.max_steps)) if args.max_steps > 0 else -1
    own.max_minutes = args.max_minutes and share * args.max_minutes
    own.push_to_hub = False  # the student is pushed, and not the states of its training
    return own


def main(argv: list[str]) -> None:
    # Arguments
    parser = transformers.HfArgumentParser((ScriptArguments, DistillPruneArguments))
    on_cpu = not torch.accelerator.is_available()  # several processes join there only if they are told so
    parser.set_defaults(use_cpu=on_cpu, seconds_per_batch=16.0 if on_cpu else 40.0, least_gate_steps=3000)
    script, args, others = parser.parse_args_into_dataclasses(argv, return_remaining_strings=True)
    output = Path(args.output_dir)
    if others or (output / "run").is_dir():  # flags such as --recipe and --macs, and runs with them, are the command's
        return command_line(["compress", "--recipe", "dphubert", *argv])
    if (output / "config.json").exists():
        sys.exit(f"{output} already holds a model. Choose another --output_dir.")
    if args.max_steps <= 0 and args.max_minutes is None:
        args.max_steps = PAPERS_STEPS
    if args.device.type != "cpu" and args.gradient_accumulation_steps == 1:
        args.gradient_accumulation_steps = max(
            1, round(PAPERS_SECONDS_A_STEP / args.seconds_per_batch / args.world_size)
        )

    # The teacher, with its task head if it has one
    config = transformers.AutoConfig.from_pretrained(script.teacher)
    has_head = config.architectures[0].endswith(("ForCTC", "Classification", "ForXVector"))
    model_class = getattr(transformers, config.architectures[0]) if has_head else transformers.AutoModel
    teacher = model_class.from_pretrained(script.teacher, activation_dropout=0.0)
    data = {"train_dataset": script.data, "eval_dataset": script.eval_data}

    # Step 1: gates learn which units to drop, while the student learns the teacher's layers
    student, sliced = add_gates(teacher, ["conv", "heads", "ffn"]), output / "sliced"
    objective = LayerwiseObjective(teacher.config, student.config)
    if not (sliced / "objective.safetensors").exists():
        budget, own = Budget.from_sparsity(teacher.config, script.sparsity), for_step(args, "step-1", 2 / 3, 1.0, 0.3)
        trainer = DistillPruneTrainer(student, teacher, own, objective=objective, budget=budget, **data)
        trainer.train(resume_from_checkpoint=True)
        if args.should_save:
            finalize(student, student.base_model.gates.plan_for(budget)).save_pretrained(sliced)
            save_file(objective.state_dict(), sliced / "objective.safetensors")
        trainer.accelerator.wait_for_everyone()

    # Step 2: the sliced student goes on, with the projections that step 1 learned
    objective.load_state_dict(load_file(sliced / "objective.safetensors"))
    own = for_step(args, "step-2", 1 / 3, 0.5, 0.2)
    trainer = DistillPruneTrainer(str(sliced), teacher, own, objective=objective, **data)
    trainer.train(resume_from_checkpoint=True)
    metrics = trainer.evaluate() if script.eval_data else {}

    # Save and push
    trainer.save_model(str(output))
    if args.should_save:
        print(f"Saved in {output}.", *(f"{name}: {value:.4f}" for name, value in metrics.items()), sep="\n")
        if args.push_to_hub:
            print(f"Pushed to {push(output, args.hub_model_id, args.hub_private_repo, args.hub_token)}")


if __name__ == "__main__":
    main(sys.argv[1:])
