"""DPHuBERT, as a script to copy and edit: learn gates while distilling, slice, and distil again.

    accelerate launch examples/run_distill_prune.py --teacher facebook/hubert-base-ls960 \\
        --data LibriSpeech/ --sparsity 0.75 --output_dir out

It takes any flag of `DistillPruneArguments`, which extends `TrainingArguments`. Run it again to resume.
The places to edit are marked EDIT.
"""

import copy
import shlex
import sys
from dataclasses import dataclass

import torch
import transformers

from hf_speech_compress import CompressionRun, DistillPruneArguments, DistillPruneTrainer, LayerwiseObjective, add_gates

PAPER = "Peng et al., DPHuBERT: Joint Distillation and Pruning of Self-Supervised Speech Models, 2023"
PAPERS_SPARSITY, PAPERS_STEPS, PAPERS_SECONDS_A_STEP = 0.75, 75_000, 640


@dataclass
class ScriptArguments:
    """The teacher, the audio, and at most one budget in size."""

    teacher: str
    data: list[str]
    eval_data: list[str] | None = None
    sparsity: float | None = None
    params: str | None = None
    macs: str | None = None
    speedup: float | None = None


def parse_arguments(argv: list[str]) -> tuple[ScriptArguments, DistillPruneArguments]:
    parser = transformers.HfArgumentParser((ScriptArguments, DistillPruneArguments), allow_abbrev=False)
    on_cpu = not torch.accelerator.is_available()  # several processes join there only if they are told so
    parser.set_defaults(use_cpu=on_cpu, seconds_per_batch=16.0 if on_cpu else 40.0, least_gate_steps=3000)
    script, args, others = parser.parse_args_into_dataclasses(argv, return_remaining_strings=True)
    if others:
        shown = ["***" if word == args.hub_token else word for word in argv if not word.startswith("--hub_token=")]
        command = shlex.join(["hf-speech-compress", "compress", "--recipe", "dphubert", *shown])
        sys.exit(
            f"error: This script has no {others[0]}. For a flag of `compress`, and without any edits, run: {command}"
        )
    if (script.sparsity, script.params, script.macs, script.speedup) == (None, None, None, None):
        script.sparsity = PAPERS_SPARSITY
    if args.max_steps <= 0 and args.max_minutes is None:
        args.max_steps = PAPERS_STEPS
    if args.device.type != "cpu" and args.gradient_accumulation_steps == 1:
        passes = PAPERS_SECONDS_A_STEP / args.seconds_per_batch / args.world_size
        args.gradient_accumulation_steps = max(1, round(passes))
    return script, args


def for_step(args: DistillPruneArguments, share: float, rate: float, warmup: float) -> DistillPruneArguments:
    """The arguments with this share of the steps and the time, and this multiple of the learning rate."""
    step = copy.copy(args)
    step.learning_rate = rate * args.learning_rate
    step.warmup_steps = warmup
    step.max_steps = max(1, round(share * args.max_steps)) if args.max_steps > 0 else -1
    step.max_minutes = args.max_minutes and share * args.max_minutes
    return step


def main(argv: list[str]) -> None:
    script, args = parse_arguments(argv)
    with CompressionRun(**vars(script), args=args, method="DPHuBERT", reference=PAPER) as run:
        teacher = run.teacher
        teacher.config.activation_dropout = 0.0

        # EDIT: the units that may be pruned. There are also "attention_sublayers" and "ffn_sublayers".
        student = add_gates(teacher, ["conv", "heads", "ffn"])
        # EDIT: the loss. Its defaults are the paper's: layers=[0, "1/3", "2/3", "3/3"], l1=1, l2=0, cosine=1.
        objective = LayerwiseObjective(teacher.config, student.config)

        # Step 1: the gates learn which units to drop, while the student learns the teacher's layers.
        # EDIT: each step's share of the training, its learning rate and its warm-up.
        first = for_step(args, share=2 / 3, rate=1.0, warmup=0.3)
        trainer = DistillPruneTrainer(student, teacher, first, objective=objective, budget=run.budget, **run.datasets)
        student = run.train(trainer)

        # Step 2: the sliced student goes on, with the projections that step 1 learned.
        second = for_step(args, share=1 / 3, rate=0.5, warmup=0.2)
        trainer = DistillPruneTrainer(student, teacher, second, objective=objective, **run.datasets)
        run.train(trainer)

        # Size, speed and verdict; the report and the model card; and with --push_to_hub, the upload.
        result = trainer.finish()
        if args.should_save:
            print(result)


if __name__ == "__main__":
    main(sys.argv[1:])
