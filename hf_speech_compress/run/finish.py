"""Measure the finished student, and write its checkpoint, report and card."""

from __future__ import annotations

from pathlib import Path

import torch
import transformers
import yaml

from .. import __version__
from ..checkpoints.speech_model import SpeechModel
from ..data.sources import hub_ids
from ..distillation.objective import Objective
from ..evaluation.fidelity import compare_with_teacher
from ..evaluation.profile import kept_units, size_figures, time_models
from ..evaluation.report import DataRecord, Figures, Report
from ..evaluation.summary import MAX_NAMED_FILES, REPORT_FILE, REPORT_FORMAT, short_name, skipped_record
from ..evaluation.task_scores import task_scores
from ..files import remove, write_json
from ..modeling.compact_front_end import frame_geometry
from ..pruning.budget.budget import Budget
from ..publish.card import RECIPE_FILE, inherited_metadata, write_card
from ..recipes.schema import Promote, Prune, Student, Train, build_method
from .stages import Context

SPEED_MARGIN = 0.1
TIME_TOLERANCE = 1.02  # the closing measurements take about as long as was planned, not exactly


def finish(context: Context, student: SpeechModel) -> None:
    """Publish the checkpoint in the output folder."""
    folder = context.plan.target.folder
    staged = folder.path / "finished"
    remove(staged)
    student.save(staged)
    report = _report(context, student, staged)
    recipe = context.setup.request.recipe.to_dict()
    text = yaml.safe_dump(recipe, sort_keys=False, allow_unicode=True, default_flow_style=None)
    (staged / RECIPE_FILE).write_text(text, encoding="utf-8")
    write_card(staged, report, inherited_metadata(context.setup.original.name), str(folder.output_dir))
    write_json(staged / REPORT_FILE, report)
    folder.publish(staged)


def _report(context: Context, student: SpeechModel, staged: Path) -> Report:
    setup, budget, records = context.setup, context.plan.budget, context.plan.target.folder.state["jobs"]
    args, recipe = setup.settings.base, setup.recipe
    report: Report = {
        "format": REPORT_FORMAT,
        "recipe": {"name": recipe.name, "description": recipe.description, "reference": recipe.reference},
        "options": context.plan.options,
        "budget": None,
        "task": None if student.head is None else student.head.task,
    }
    if budget is not None:
        report["budget"] = {"unit": budget.unit, "limit": budget.limit, "words": budget.words(budget.limit)}
    report.update(_measure(context, student, any("density" in record for record in records)))
    report["student"]["file_bytes"] = sum(file.stat().st_size for file in staged.glob("model*.safetensors"))
    report["data"] = _data_record(context)
    report["training"] = {
        "precision": setup.settings.precision,
        "processes": args.world_size,
        "seconds_per_step": args.seconds_per_batch * args.gradient_accumulation_steps * args.world_size,
        "steps": sum(record.get("steps", 0) for record in records),
        "minutes": round(context.time.used() / 60, 2),
    }
    report["stages"] = records
    report["versions"] = {
        "hf_speech_compress": __version__,
        "torch": torch.__version__,
        "transformers": transformers.__version__,
    }
    notes = [*setup.teacher.notes, *(note for record in records for note in record.get("notes", ()))]
    notes += budget_notes(report, budget)
    if context.time.used() > TIME_TOLERANCE * context.time.limit:
        notes.append("--max_minutes was too short for loading, pruning and measuring, which cannot be left out.")
    report["notes"] = list(dict.fromkeys(notes))
    return report


def _measure(context: Context, student: SpeechModel, sparse: bool) -> Report:
    setup, timing, device = context.setup, context.setup.timing, context.speech.device
    models = [student] if setup.request.teacher is None else [setup.original, student]
    figures: list[Figures] = []
    for model, seconds in zip(models, time_models(models, timing)):
        figures.append({**size_figures(model, sparse), "seconds": seconds, "units": kept_units(model.encoder.config)})
    measured: Report = {"teacher": None, "quality": None, "student": figures[-1]}
    measured["timing"] = {
        "hardware": timing.hardware(),
        "precision": timing.precision,
        "seconds": timing.seconds,
        "batch_size": timing.batch_size,
    }
    for model in (setup.teacher, *models):
        model.to(device)
    if setup.request.teacher is not None:
        theirs, ours = figures
        theirs["name"] = short_name(setup.original.name)
        seconds = context.time.similarity_seconds()
        audio, unit_audio = context.speech.test_batches.sample(seconds, device), context.speech.sample(2 * seconds)
        measured["teacher"] = theirs
        measured["sparsity"] = 1 - ours["parameters"] / theirs["parameters"]
        measured["speedup"] = theirs["seconds"] / ours["seconds"]
        measured["drop_in"] = _is_drop_in(context, student)
        measured["similarity"] = compare_with_teacher(student, setup.teacher, audio, unit_audio)
        judge = context.judge("test", student.head is not None)
        decisions = judge.decisions(judge.predictor(student, measured["drop_in"]))
        measured["quality"] = judge.quality(decisions)
        if student.head is not None:
            measured["task_scores"] = task_scores(judge, [judge.teachers, decisions])
    return measured


def _is_drop_in(context: Context, student: SpeechModel) -> bool:
    """Whether its hidden states have the teacher's number, rate and width, and were held to the teacher's values."""
    own, its = student.encoder.config, context.setup.teacher.encoder.config
    shapes = [(config.num_hidden_layers, config.hidden_size, frame_geometry(config)) for config in (own, its)]
    stays = shapes[0] == shapes[1]
    is_free = student.head is not None and not context.setup.request.wishes.layers  # only the head's outputs counted
    for job in context.plan.jobs:
        if is_free and isinstance(job.stage, Prune) and job.stage.pruner["name"] == "one-shot":
            stays = False
        if isinstance(job.stage, Promote) or (isinstance(job.stage, Student) and job.stage.init != "teacher"):
            stays = False
        elif stays and isinstance(job.stage, Train) and job.steps:
            stays = build_method(Objective, job.stage.objective, its, own).keeps_space
    return stays


def _data_record(context: Context) -> DataRecord:
    speech, folder = context.speech, context.plan.target.folder
    found = {*speech.corpus.skipped(), *speech.test.corpus.skipped(), *folder.skipped_while_reading()}
    if len(found) > MAX_NAMED_FILES:
        write_json(folder.path / "all_skipped.json", sorted(found))
    return {
        "datasets": hub_ids(context.setup.request.data),
        "hours": round(speech.corpus.seconds / 3600, 4),
        "entries": len(speech.corpus),
        "held_out": speech.test_words,
        **skipped_record(found),
    }


def budget_notes(report: Report, budget: Budget | None) -> list[str]:
    if any("density" in record for record in report["stages"]):
        return ["Pruned weights are stored as zeros. The file shrinks only when compressed, and nothing runs faster."]
    if budget is None or budget.unit != "latency" or abs(report["speedup"] * budget.limit - 1) <= SPEED_MARGIN:
        return []
    cause = (
        "the compact classes are faster than the stock one before any pruning, and a head or a sublayer goes whole"
        if report["speedup"] * budget.limit > 1
        else "the closest of the shapes that were timed was taken"
    )
    return [
        f"The model was timed at {report['speedup']:.2f}x, and {1 / budget.limit:.2f}x was asked for: {cause}. "
        "Other work on the device also moves these timings; run again when it is idle."
    ]
