"""One Trainer for every objective, with or without gates."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import torch
from safetensors import SafetensorError
from safetensors.torch import load_file, save_file
from torch import Tensor, nn
from torch.optim.lr_scheduler import LambdaLR, LRScheduler
from transformers import (
    PreTrainedModel,
    PrinterCallback,
    ProgressCallback,
    Trainer,
    TrainerCallback,
    TrainerControl,
    TrainerState,
    TrainingArguments,
)
from transformers.trainer_utils import TrainOutput

from .. import processes
from ..checkpoints.families import is_compact
from ..checkpoints.speech_model import SpeechModel, load_model
from ..checkpoints.task_head import Head, head_of
from ..data.batches import HELD_OUT_SECONDS, Batches, cut_windows
from ..data.corpus import Corpus
from ..data.sources import Data
from ..devices import explain_out_of_memory, send
from ..distillation.layerwise import LayerwiseObjective
from ..distillation.objective import Objective, Tensors
from ..errors import Stopped, UserError, first_line
from ..files import new_folder, remove
from ..numerics.strided_conv import fast_conv_backward
from ..options import require
from ..pruning.budget.budget import Budget
from ..pruning.finalize import finalize
from ..pruning.methods.gates.gated import Gated
from ..pruning.methods.gates.hard_concrete import pruned_kinds
from . import safety
from .arguments import DistillPruneArguments
from .lagrangian import Lagrangian
from .learner import Learner
from .loss_meter import LossMeter
from .optimizer import calibrate, make_optimizer
from .progress import ProgressBar
from .schedule import ENDLESS, Schedule, rate_schedule
from .teacher import Teacher
from .watchdog import Watchdog

Dataset = Data | Corpus | Batches | None


def _seed(*numbers: int) -> int:
    return int(np.random.SeedSequence(numbers).generate_state(1)[0])


def _as_student(model: PreTrainedModel) -> SpeechModel:
    """A compact encoder, or a gated model with or without a head, trains in place. Anything else is copied."""
    encoder: Any = getattr(model, "base_model", None)
    if isinstance(encoder, Gated) or (encoder is model and is_compact(encoder.config)):
        return SpeechModel(encoder, head_of(model))
    return load_model(model)


class DistillationTrainer(Trainer):
    """The training loop of every stage, and the base of `DistillPruneTrainer`, which describes its arguments."""

    loss_is_scaled_for_ga = False

    def __init__(
        self,
        model: PreTrainedModel | SpeechModel | str,
        teacher: PreTrainedModel | SpeechModel | str,
        args: TrainingArguments,
        train_dataset: Dataset = None,
        eval_dataset: Dataset = None,
        objective: Objective | None = None,
        budget: Budget | None = None,
        **kwargs: object,
    ) -> None:
        self.teacher = load_model(teacher)
        self._student = _as_student(model)
        self.student = self._student.encoder
        self._whole = model if getattr(model, "base_model", None) is self.student else self.student
        self.gates = self.student.gates if isinstance(self.student, Gated) else None
        args = self.complete_arguments(args)
        self.objective = objective or LayerwiseObjective(self.teacher.encoder.config, self.student.config)
        require((self.gates is None) == (budget is None), "Gates and a budget go together: see add_gates.")
        require(self.gates is None or not args.whiten, "whiten does not work with gates.")
        self.budget = budget and budget.measured_for(self.student.config)
        if isinstance(self.student, Gated) and self.budget and self.budget.meter is None:
            self.budget.require_reachable(self.student.config, pruned_kinds(self.student.gated_units))
        head = self._student.head if self.teacher.head is not None and args.task_weight else None
        if head is not None and self.teacher.head is not None:
            self.objective.use_task_head(self.teacher.head)
        self.learner = Learner(
            self.student,
            self.objective,
            Teacher(
                self.teacher.to(args.device),
                self.objective,
                head is not None,
                args.teacher_cache_gb * 1e9,
                args.batch_repeats,
            ),
            head,
            Lagrangian(self.budget, self.student.config) if self.budget else None,
            args.task_weight,
        )
        self.batches, self.eval_batches = (self._as_batches(data, args) for data in (train_dataset, eval_dataset))
        if args.max_steps <= 0:
            steps = len(self.batches or ()) * args.num_train_epochs / args.world_size / args.gradient_accumulation_steps
            args.max_steps = ENDLESS if args.max_minutes is not None else max(1, math.ceil(steps))
        self.schedule = Schedule(args.max_steps, args.max_minutes)
        self.loss_meter = LossMeter()
        super().__init__(self.learner, args, train_dataset=self.batches, eval_dataset=self.eval_batches, **kwargs)
        self.accelerator.device_placement = False  # the model is on `args.device`, which need not be Accelerate's
        if args.fp16 and args.device.type == "cpu":  # Accelerate would quietly train in fp32
            self.accelerator.native_amp = True
            self.accelerator.scaler = torch.amp.GradScaler("cpu")
        if self.pop_callback(ProgressCallback):  # our bar follows the clock too, and the log is printed above it
            self.add_callback(PrinterCallback)
        self.saved_files: set[Path] = set()
        self._watchdog = Watchdog(self.schedule, self.loss_meter)
        self._bar = ProgressBar(self.schedule)
        self.callback_handler.callbacks.insert(1, self._watchdog)
        if self.is_world_process_zero() and not args.disable_tqdm:
            self.add_callback(self._bar)

    @staticmethod
    def complete_arguments(given: TrainingArguments) -> DistillPruneArguments:
        """A copy of any `TrainingArguments` as this Trainer needs them."""
        args = copy.copy(given)
        if not isinstance(args, DistillPruneArguments):
            args.__class__ = DistillPruneArguments  # the added fields fall back on the class's defaults
        require(not (args.fsdp or args.deepspeed), "FSDP and DeepSpeed are not supported; use data parallelism.")
        require(args.seconds_per_batch >= 0.25, "seconds_per_batch must be at least 0.25.")
        require(not args.auto_find_batch_size, "auto_find_batch_size does not apply; set seconds_per_batch.")
        require(args.whiten or not args.find_rate, "find_rate needs whiten.")
        args.ignore_data_skip = True  # the loader starts at the right batch by itself
        args.logging_nan_inf_filter = False
        args._n_gpu = min(args.n_gpu, 1)  # several GPUs need one process each, not DataParallel
        return args

    def _as_batches(self, data: Dataset, args: DistillPruneArguments) -> Batches | None:
        if data is None or isinstance(data, Batches):
            return data
        corpus = data if isinstance(data, Corpus) else Corpus(data)
        windows = cut_windows(corpus.lengths, min(args.max_clip_seconds, args.seconds_per_batch))
        return Batches.for_training(corpus, windows, self.teacher.normalize, args)

    def get_train_dataloader(self) -> Iterator[dict[str, object]]:
        batches = self.batches
        args = self.args
        assert batches is not None
        # A generator: this line runs at the first step, after a resumed state has been loaded.
        positions = count(self.state.global_step * args.gradient_accumulation_steps)
        numbers = (batches.number(position, args.process_index, args.world_size) for position in positions)
        threads = args.dataloader_num_workers or (1 if args.device.type == "cpu" else 4)
        loaded = batches.prefetch(numbers, threads, ahead=2 * args.gradient_accumulation_steps)
        for position, (number, audio) in enumerate(loaded, self.state.global_step * args.gradient_accumulation_steps):
            pinned = audio.pin_memory() if args.device.type == "cuda" else audio
            yield {"input_values": send(pinned, args.device), "batch_key": number, "position": position}

    def compute_loss(
        self, model: nn.Module, inputs: dict[str, Any], return_outputs: bool = False, **kwargs: object
    ) -> Tensor | tuple[Tensor, Tensors]:
        args = self.args
        step = self.state.global_step
        if "position" in inputs:
            # Randomness follows from the position alone, so a resumed run repeats it. Ranks share the gates' noise.
            torch.manual_seed(_seed(args.seed, 0, inputs["position"], args.process_index))
        if self.gates is not None:
            self.gates.generator = torch.Generator().manual_seed(_seed(args.seed, 1, step))
        if self.learner.lagrangian is not None:
            self.learner.lagrangian.hurry = self.schedule.hurry(args.least_gate_steps, step)
        if args.ease_in_hours:
            hours = step * args.seconds_per_batch * args.gradient_accumulation_steps * args.world_size / 3600
            self.objective.difficulty = min(1.0, hours / args.ease_in_hours)
        terms = model(inputs["input_values"], inputs.get("batch_key"), self._ramp())
        loss = torch.stack(list(terms.values())).sum()
        self.loss_meter.record(terms, loss, step + 1)
        return (loss, terms) if return_outputs else loss

    def _ramp(self) -> float:
        return self.schedule.progress(self.state.global_step) / self.args.target_ramp if self.args.target_ramp else 1.0

    def create_optimizer(self, model: nn.Module | None = None) -> torch.optim.Optimizer:
        if self.optimizer is None:
            stock = self.optimizer_cls_and_kwargs or self.get_optimizer_cls_and_kwargs(self.args)
            self.optimizer: torch.optim.Optimizer = make_optimizer(self.learner, self.args, *stock)
        return self.optimizer

    def create_scheduler(self, num_training_steps: int, optimizer: torch.optim.Optimizer | None = None) -> LRScheduler:
        if self.lr_scheduler is None:
            rate = rate_schedule(self.args, self.schedule)
            optimizer = optimizer or self.optimizer
            schedules = [rate] * len(optimizer.param_groups)
            if self.args.least_gate_steps and self.gates is not None:  # their group is the last
                schedules[-1] = lambda step: rate(step) * self.schedule.hurry(self.args.least_gate_steps, step)
            self.lr_scheduler: LRScheduler = LambdaLR(optimizer, schedules)
            self._created_lr_scheduler = True
        return self.lr_scheduler

    def _clip_grad_norm(self, model: nn.Module) -> Tensor:
        return self.accelerator.clip_grad_norm_(self.learner.weights(), self.args.max_grad_norm)

    def floating_point_ops(self, inputs: object) -> int:
        return 0

    def prepare_objective(self) -> None:
        """Let the objective calibrate on the training audio. `train` and `evaluate` do this if it is needed."""
        batches = self.batches or self.eval_batches
        if batches is not None and not self.objective.prepared:
            self.learner.eval()
            self.objective.prepare(self.teacher.encoder, self.student, lambda s: batches.sample(s, self.args.device))
            self.objective.prepared.fill_(True)

    @contextmanager
    def _without_unused_parameters(self) -> Iterator[None]:
        """DDP's search for unused parameters makes the host wait in every step. Where they never change, they are
        found once, and frozen."""
        unused: list[nn.Parameter] = []
        if self.args.world_size > 1 and self.args.ddp_find_unused_parameters is None and self.batches is not None:
            self.args.ddp_find_unused_parameters = not self.learner.has_static_graph
            if self.accelerator.ddp_handler is not None:  # newer Trainers have read the argument by now
                self.accelerator.ddp_handler.find_unused_parameters = self.args.ddp_find_unused_parameters
            if self.learner.has_static_graph:
                self.create_optimizer()  # with every parameter, as a saved state has it
                with self.accelerator.autocast():
                    unused = self.learner.unused_parameters(self.batches.load(0).to(self.args.device))
        try:
            for parameter in unused:
                parameter.requires_grad_(False)
            yield
        finally:
            for parameter in unused:
                parameter.requires_grad_(True)
            if unused:
                self.args.ddp_find_unused_parameters = None

    def train(self, resume_from_checkpoint: str | bool | None = None, **kwargs: object) -> TrainOutput:
        """As `Trainer.train`. With `resume_from_checkpoint=True`, the last complete state is used if there is one."""
        require(self.batches is not None, "Training needs a train_dataset.")
        checkpoint = Path(resume_from_checkpoint) if isinstance(resume_from_checkpoint, str | Path) else None
        if resume_from_checkpoint is True:
            checkpoint = safety.last_complete(Path(self.args.output_dir))
        self.schedule.start(0.0)
        if checkpoint is None:
            self.prepare_objective()
            with explain_out_of_memory(self.args.seconds_per_batch):
                assert self.batches is not None
                calibrate(self.create_optimizer(), self.learner, self.batches, self.args)
        elif self._restore(checkpoint):
            return TrainOutput(self.state.global_step, math.nan, {})
        try:
            with (
                self._watchdog.signals,
                fast_conv_backward(self.student),
                explain_out_of_memory(self.args.seconds_per_batch),
                self._without_unused_parameters(),
            ):
                output = super().train(checkpoint and str(checkpoint), **kwargs)
        finally:
            self._bar.close()
            self.learner.eval()
        if self._watchdog.stopped_by:
            raise Stopped(self._watchdog.stopped_by, f"Stopped and saved at step {self.state.global_step}.")
        self.loss_meter.require_finite(self.learner.parameters(), self.state.global_step)
        return output

    def _stateful_callbacks(self) -> dict[str, TrainerCallback]:
        return {type(c).__name__: c for c in self.callback_handler.callbacks if hasattr(c, "load_state_dict")}

    def _restore(self, checkpoint: Path) -> bool:
        """Restore what `Trainer` does not. True if that state had already finished training."""
        mark = safety.read_mark(checkpoint)
        self.schedule.start(mark.get("elapsed", 0.0))
        for name, callback in self._stateful_callbacks().items():
            callback.load_state_dict(mark["callbacks"][name])
        if self.schedule.progress(mark.get("step", 0)) < 1:
            return False
        self._load_from_checkpoint(str(checkpoint))
        self.state: TrainerState = type(self.state).load_from_json(str(checkpoint / "trainer_state.json"))
        return True

    def _load_from_checkpoint(self, resume_from_checkpoint: str, model: nn.Module | None = None) -> None:
        self.learner.load_state_dict(load_file(Path(resume_from_checkpoint, "model.safetensors")), strict=True)

    def _load_rng_state(self, checkpoint: str | None) -> None:
        """Nothing to load: `compute_loss` seeds each step."""

    def _save_rng_state(self, output_dir: str) -> None:
        """Nothing to save: `compute_loss` seeds each step."""

    def _save_checkpoint(self, model: nn.Module, trial: object) -> None:
        step = self.state.global_step
        keep = self.args.save_total_limit
        self.loss_meter.require_finite(self.learner.parameters(), step)
        checkpoint = Path(self.args.output_dir, f"checkpoint-{step}")
        self.args.save_total_limit = None  # the stock rotation could delete the last complete state
        try:
            super()._save_checkpoint(model, trial)
            if self.args.should_save:
                callbacks = {name: callback.state_dict() for name, callback in self._stateful_callbacks().items()}
                safety.commit(
                    checkpoint, {"step": step, "elapsed": self.schedule.elapsed, "callbacks": callbacks}, keep
                )
        except (OSError, RuntimeError, SafetensorError) as error:
            if not (checkpoint / safety.MARK).exists():
                remove(checkpoint)
            raise UserError(
                f"Step {step} could not be saved in {checkpoint.parent} ({first_line(error)}). Is the disk full? "
                "The last good state is kept: free some space and run the same command again."
            ) from None
        finally:
            self.args.save_total_limit = keep
        processes.barrier()

    def log(self, logs: dict[str, float], start_time: float | None = None) -> None:
        if "loss" in logs:
            logs.update(self.loss_meter.drain(self.accelerator))
            self.loss_meter.require_finite((), self.state.global_step)
            if (lagrangian := self.learner.lagrangian) is not None and self.gates is not None:
                logs["expected_sparsity"] = lagrangian.expected_sparsity(self.gates).item()
                logs["target_sparsity"] = lagrangian.target(self._ramp())
                logs["lambda1"], logs["lambda2"] = lagrangian.multipliers.tolist()
        super().log(logs, start_time)

    @torch.no_grad()
    def evaluate(
        self, eval_dataset: Dataset = None, ignore_keys: object = None, metric_key_prefix: str = "eval"
    ) -> dict[str, float]:
        """The objective's mean loss terms on two minutes of `eval_dataset`. No labels are needed."""
        batches = self._as_batches(eval_dataset, self.args) or self.eval_batches
        if batches is None:
            raise UserError("Evaluation needs an eval_dataset.")
        self.prepare_objective()
        self.learner.eval()
        self.objective.difficulty = 1.0  # else a run's losses would be of different tasks; each step eases it again
        loss_meter = LossMeter()
        with torch.random.fork_rng(devices=[]), self.accelerator.autocast():
            torch.default_generator.manual_seed(0)
            for audio in batches.sample(HELD_OUT_SECONDS, self.args.device):
                terms = self.learner(audio)
                loss_meter.record(terms, torch.stack(list(terms.values())).sum(), 0)
        means = loss_meter.drain(self.accelerator)
        metrics = {
            f"{metric_key_prefix}_{name}": value for name, value in {"loss": sum(means.values()), **means}.items()
        }
        self.log(metrics)
        self.control: TrainerControl = self.callback_handler.on_evaluate(self.args, self.state, self.control, metrics)
        return metrics

    def finalized(self) -> PreTrainedModel:
        """The student as it would be saved: for a gated one, a copy sliced to the budget, with any task head."""
        if self.gates is None or self.budget is None:
            return self.student
        return finalize(self._whole, self.gates.plan_for(self.budget))

    @property
    def head(self) -> Head | None:
        """The student's task head, if it has one."""
        return self._student.head

    def save_model(self, output_dir: str | None = None, _internal_call: bool = False) -> None:
        """Save a checkpoint that `AutoModel` loads, with the teacher's preprocessor."""
        if not self.args.should_save:
            return
        folder = Path(output_dir or self.args.output_dir)
        folder.mkdir(parents=True, exist_ok=True)
        if _internal_call:
            weights = {name: value.cpu().contiguous() for name, value in self.learner.state_dict().items()}
            save_file(weights, folder / "model.safetensors")
        else:
            encoder = self.objective.finish(self.finalized().base_model)
            with new_folder(folder) as scratch:
                replace(self.teacher, encoder=encoder, head=self.head).save(scratch)
                self.saved_files.update(folder / file.name for file in scratch.iterdir())
