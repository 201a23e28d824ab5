"""A run for a script of one's own on `DistillPruneTrainer`, with the safety and the ending of `compress`."""

from __future__ import annotations

import copy
import json
import math
import shutil
import time
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import asdict, replace
from pathlib import Path
from types import TracebackType
from typing import TYPE_CHECKING, Any

from safetensors.torch import load_file
from transformers import PreTrainedModel, TrainingArguments, set_seed

from .. import processes
from ..checkpoints.loading import ModelSource
from ..checkpoints.speech_model import SpeechModel
from ..clock import Clock
from ..data.batches import Batches, cut_windows
from ..data.overlap import shared_windows
from ..data.sources import Data
from ..errors import exiting_cleanly
from ..files import remove
from ..hub_access import reading_as
from ..options import require
from ..pruning.budget.budget import Budget
from ..publish.contents import checkpoint_files
from ..report.schema import REPORT_FILE, Option
from ..training.trainer import DistillationTrainer
from .candidates import Candidate
from .compress import CompressionResult, explaining_faults, require_pushable, result_of
from .config import CompressionConfig
from .flags import HONOURED
from .loading import identity, load
from .recipe import load_recipe
from .report import finish
from .run_folder import BOUNDS, MEMORY_FLAGS, RunFolder
from .settings import WITHOUT_EFFECT_ON_WEIGHTS
from .stages.stage import Job, LearnedObjective, Outcome
from .stages.train import Train, training_record
from .targets import Target, budget_of
from .to_size import OBJECTIVE_FILE, Result, record_job

if TYPE_CHECKING:
    from .trainer import DistillPruneTrainer

OWN_METHOD = "a script on DistillPruneTrainer"
EARLIER_FOLDERS = {"step-1": "training-1", "step-2": "training-2", "sliced": "model-1"}  # of the example, in 0.6


class CompressionRun:
    """A script's output folder, teacher and audio. Use it in a `with` block around the script's trainers.

    It replaces and uploads only its own files, keeps other commands out, and resumes only under the same settings.
    Within the block, a mistake, Ctrl-C and SIGTERM end the program with one line.

    Args:
        teacher, data, eval_data: As for `compress`. Without `eval_data`, some speakers of `data` are held out.
        args: They give the output folder, the batches and the Hub's settings.
        method, reference: The method's name and its paper, for the report and the card.
        **budget: One of `sparsity`, `params`, `macs` and `speedup`, or none.

    Attributes:
        teacher: The model, with its task head if it has one.
        budget: For a trainer with gates.
        datasets: `train_dataset` and `eval_dataset`, as keywords for a trainer.
    """

    def __init__(
        self,
        teacher: ModelSource,
        data: Data,
        args: TrainingArguments,
        eval_data: Data | None = None,
        method: str = OWN_METHOD,
        reference: str = "",
        **budget: float | str | None,
    ) -> None:
        self._sources: dict[str, Any] = {"teacher": teacher, "data": data, "eval_data": eval_data, **budget}
        self.args = DistillationTrainer.complete_arguments(args)
        self.method = method
        self.reference = reference
        self._steps = 0
        self._stack = ExitStack()

    def __enter__(self) -> CompressionRun:
        with ExitStack() as stack:
            stack.callback(processes.leave)
            stack.enter_context(exiting_cleanly())
            folder = RunFolder(Path(self.args.output_dir).expanduser())
            processes.on_main(_take_over_earlier_folders, folder)
            folder.require_usable()
            self._open(stack, folder)
            self._stack = stack.pop_all()
        set_seed(self.args.seed)  # gates and projections are drawn before any Trainer sets it
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._stack.__exit__(kind, error, trace)

    def _open(self, stack: ExitStack, folder: RunFolder) -> None:
        """Load the teacher and the audio, and start or resume the folder, for as long as `stack` lasts."""
        args = self.args
        batches = {name: getattr(args, name) for name in ("seconds_per_batch", "max_clip_seconds", "seed", "use_cpu")}
        config = CompressionConfig.from_keywords(
            **self._sources,
            **batches,
            gradient_accumulation_steps=args.gradient_accumulation_steps,
            output_dir=folder.output_dir,
            recipe="dphubert",  # only for the loading: like a script's, its student keeps the teacher's interface
            precision="bf16" if args.bf16 else "fp16" if args.fp16 else "fp32",
            hub_private_repo=args.hub_private_repo,
            hub_token=args.hub_token,
        )
        stack.enter_context(reading_as(args.hub_token))
        stack.enter_context(explaining_faults(config))
        flag, values = config.budget()
        require(flag != "max_loss" and len(values) <= 1, "A script takes one budget in size.")
        repository = repository_of(args, folder.output_dir) if args.push_to_hub else None
        target = self._target = Target(load_recipe("dphubert"), flag, values[0] if flag else 0.0, folder, repository, 0)
        context = self._context = load(config, [target], time.monotonic())
        target.budget = budget_of(context, target)
        target.options = {flag: target.value} if flag else {}
        target.recipe = copy.copy(target.recipe)
        vars(target.recipe).update(name=self.method, reference=self.reference, description="", stages=[])
        processes.on_main(require_pushable, context, target)
        settings, equivalents = identity(context, target.recipe)
        stored = (folder.stored_state() or {}).get("settings", {})
        require(
            not stored.get("recipe"),
            f"{folder.output_dir} holds a run of `hf-speech-compress compress`. That command goes on with it.",
        )
        steps = {name: value for name, value in stored.items() if name.startswith("step ")}  # `train` checks these
        self._settings = {**settings, "recipe": None, "seed": args.seed, **target.options, **steps}
        if "is_taken_over" in (folder.stored_state() or {}):
            folder.state = folder.stored_state() or {}
            if processes.is_main() and not stored:
                folder.update(settings=json.loads(json.dumps(self._settings)))
            self._note_what_was_learnt()
        stack.enter_context(folder.opened(self._settings, {name: equivalents[name] for name in ("data", "eval_data")}))
        context.clock = Clock(math.inf, context.clock.used() + folder.state["seconds"])
        context.speech.corpus.on_skip = folder.note_skipped

    def _note_what_was_learnt(self) -> None:
        """Mark the held-out audio as learnt, for a student that has trained on all of `data`."""
        speech = self._context.speech
        everything = cut_windows(speech.corpus.lengths, self.args.max_clip_seconds)
        test = speech.test
        if test.corpus is speech.corpus or shared_windows(speech.corpus, everything, test.corpus, test.windows).any():
            learnt = replace(test, is_learnt=True, unseen_speakers=test.unseen_speakers and False)
            self._context.speech = replace(speech, test=learnt, test_words="training audio")

    @property
    def teacher(self) -> PreTrainedModel:
        return self._context.teacher.whole()

    @property
    def budget(self) -> Budget | None:
        return self._target.budget

    @property
    def datasets(self) -> dict[str, Batches]:
        speech = self._context.speech
        batches = Batches.for_training(speech.corpus, speech.windows, self._context.teacher.normalize, self.args)
        return {"train_dataset": batches, "eval_dataset": speech.test_batches}

    def train(self, trainer: DistillPruneTrainer) -> PreTrainedModel:
        """Do the script's next step: train, resume, or load what an earlier command finished.

        Returns:
            The student after it, sliced to the budget if it had gates. The trainer's objective keeps what it learned.
        """
        folder = self._target.folder
        position = self._steps
        self._steps += 1
        trainer.run = self
        processes.on_main(self._require_same_step, position, _settings_of(trainer))
        folder.refresh()
        if not folder.is_finished and len(folder.state["jobs"]) <= position:
            began = time.monotonic()
            trainer.args.output_dir = str(folder.training(position))
            trainer.train(resume_from_checkpoint=True)
            self._record(trainer, position, began)
        if folder.is_finished:
            return self._context.teacher.reloaded(folder.output_dir).whole()
        latest = folder.result(len(folder.state["jobs"]) - 1)
        if len(folder.state["jobs"]) == position + 1:
            trainer.objective.load_state_dict(load_file(latest / OBJECTIVE_FILE))
        return self._context.teacher.reloaded(latest).whole()

    def _require_same_step(self, position: int, settings: Mapping[str, object]) -> None:
        folder = self._target.folder
        name = f"step {position + 1}"
        before = folder.state["settings"].get(name, settings)
        has_begun = position < len(folder.state["jobs"]) or any(folder.training(position).glob("checkpoint-*"))
        changed = [f"{key} was {before.get(key)}" for key in settings if settings[key] != before.get(key)]
        require(
            not (changed and has_begun),
            f"{folder.output_dir} holds a run whose {name} had other settings ({'; '.join(changed)}). "
            "Nothing is overwritten: repeat its command, or choose another --output_dir.",
        )
        if not folder.is_finished:
            folder.update(settings={**folder.state["settings"], name: settings})

    def _record(self, trainer: DistillPruneTrainer, position: int, began: float) -> None:
        """Save a finished trainer's student as the run's next job."""
        objective = trainer.objective
        options = {"name": objective.name, **asdict(objective.options)}
        outcome = None
        if processes.is_main():
            student = replace(self._context.teacher, encoder=trainer.finalized().base_model, head=trainer.head)
            record = training_record(trainer, None, None)
            record["stage"] = f"train ({objective.name})" + " with gates" * (trainer.gates is not None)
            outcome = Outcome(student, LearnedObjective(options, objective.state_dict()), record)
        record_job(self._context, Job(Train(steps=0), position=position), outcome, began)

    def finish(self, trainer: DistillPruneTrainer) -> CompressionResult:
        """Put the last step's student in the output folder, with its report and its card, and push it if asked."""
        context = self._context
        target = self._target
        folder = target.folder
        if not folder.is_finished:
            require(bool(folder.state["jobs"]), "Nothing has been trained: give each trainer to the run's `train`.")
            processes.on_main(lambda: finish(context, target, self._result(trainer)))
        return result_of(context, target)

    def _result(self, trainer: DistillPruneTrainer) -> Result:
        folder = self._target.folder
        latest = folder.result(len(folder.state["jobs"]) - 1)
        student: SpeechModel = self._context.teacher.reloaded(latest)
        objective = trainer.objective
        same_space = objective.keeps_space and not (student.head is not None and objective.follows_head)
        return Result(Candidate(latest), replace(student, encoder=objective.finish(student.encoder)), same_space)


def repository_of(args: TrainingArguments, output_dir: Path) -> str:
    """The Hub repository of a script. As in `Trainer`, its folder names it by default."""
    return args.hub_model_id or output_dir.resolve().name


def finish_alone(trainer: DistillPruneTrainer, method: str, reference: str) -> CompressionResult:
    """End a trainer that belongs to no run, in its own `output_dir`. What it saved there itself is replaced."""
    require(trainer.batches is not None, "The report needs a train_dataset.")
    assert trainer.batches is not None
    args = copy.copy(trainer.args)
    args.push_to_hub = False
    eval_data: Any = trainer.eval_batches and trainer.eval_batches.corpus
    data: Any = trainer.batches.corpus
    teacher: Any = trainer.teacher
    run = CompressionRun(teacher, data, args, eval_data, method, reference)
    folder = RunFolder(Path(args.output_dir).expanduser())
    with ExitStack() as stack:
        processes.on_main(_start_anew, folder, trainer.saved_files)
        run._open(stack, folder)
        run._target.budget = trainer.budget
        run._note_what_was_learnt()
        run._context.clock.add(trainer.schedule.elapsed)
        run._record(trainer, 0, time.monotonic() - trainer.schedule.elapsed)
        result = run.finish(trainer)
    return result


def _start_anew(folder: RunFolder, saved: set[Path]) -> None:
    """Remove the model that the trainer saved in the folder, or that an earlier report there lists."""
    is_of_a_command = (folder.stored_state() or {}).get("settings", {}).get("recipe")
    require(not is_of_a_command, f"{folder.output_dir} holds a run of `compress`. Choose another output_dir.")
    remove(folder.path / "state.json")
    earlier = checkpoint_files(folder.output_dir) if (folder.output_dir / REPORT_FILE).is_file() else []
    for file in {*(folder.output_dir / name for name in earlier), *saved}:
        if file.resolve().is_relative_to(folder.output_dir.resolve()):
            remove(file)


def _settings_of(trainer: DistillPruneTrainer) -> dict[str, Option]:
    """The settings that shape a step's result, as JSON values. Its bounds and memory flags may change."""
    names = set(HONOURED.split()) - {*BOUNDS, *MEMORY_FLAGS, "use_cpu"} | {"least_gate_steps"}
    shaping = sorted(name for name in names if not name.startswith(WITHOUT_EFFECT_ON_WEIGHTS))
    found: dict[str, object] = {name: getattr(trainer.args, name, None) for name in shaping}
    found["objective"] = f"{type(trainer.objective).__name__} {asdict(trainer.objective.options)}"
    found["gates"] = getattr(trainer.student, "gated_units", None)
    found["budget"] = trainer.budget and trainer.budget.words(trainer.budget.limit)
    return {name: value if isinstance(value, int | float | None) else str(value) for name, value in found.items()}


def _take_over_earlier_folders(folder: RunFolder) -> None:
    """Move the steps that the example script of release 0.6 left unfinished into `run/`."""
    found = {path.name for path in folder.output_dir.glob("*")}
    if "step-1" not in found or found - set(EARLIER_FOLDERS):
        return
    folder.path.mkdir()
    for name in found:
        shutil.move(folder.output_dir / name, folder.path / EARLIER_FOLDERS[name])
    has_sliced = (folder.result(0) / OBJECTIVE_FILE).is_file()
    jobs = [{"stage": "train (layerwise) with gates"}] * has_sliced
    folder.update(format=4, settings={}, jobs=jobs, teacher=None, seconds=0.0, is_taken_over=True)
