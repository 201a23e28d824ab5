"""Measure the finished student, and write its checkpoint, report and card."""

from __future__ import annotations

import shutil
from pathlib import Path

import torch
import transformers
import yaml

from .. import __version__
from ..checkpoints.speech_model import SpeechModel
from ..data.sources import hub_ids
from ..deploy.exported import EXPORT_REPORT
from ..distillation.objective import Objective
from ..evaluation.fidelity import compare_with_teacher
from ..evaluation.profile import kept_units, size_figures, time_models
from ..evaluation.report import DataRecord, Figures, Report
from ..evaluation.summary import MAX_NAMED_FILES, REPORT_FILE, REPORT_FORMAT, short_name, skipped_record
from ..evaluation.task_scores import task_scores
from ..files import read_json, remove, write_json
from ..modeling.compact_front_end import frame_geometry
from ..pruning.budget.budget import Budget
from ..publish.card import RECIPE_FILE, inherited_metadata, write_card
from ..recipes.schema import Promote, Prune, Student, Train, build_method
from .judging import Judged, export_record, judged
from .quality_budget import Certified, certify
from .stages import Context

SPEED_MARGIN = 0.1
TIME_TOLERANCE = 1.02  # the closing measurements take about as long as was planned, not exactly


def finish(context: Context, student: SpeechModel) -> None:
    """Publish the checkpoint in the output folder."""
    folder = context.plan.target.folder
    staged = folder.path / "finished"
    remove(staged)
    student, result, proof = _judged(context, student)
    student.save(staged)
    if result is not None and result.export is not None:
        shutil.copytree(result.export, staged / "export")
    report = _report(context, student, staged, result, proof)
    remove(folder.path / "export")
    recipe = context.setup.request.recipe.to_dict()
    text = yaml.safe_dump(recipe, sort_keys=False, allow_unicode=True, default_flow_style=None)
    (staged / RECIPE_FILE).write_text(text, encoding="utf-8")
    write_card(staged, report, inherited_metadata(context.setup.original.name), str(folder.output_dir))
    write_json(staged / REPORT_FILE, report)
    folder.publish(staged)


def _judged(context: Context, student: SpeechModel) -> tuple[SpeechModel, Judged | None, Certified | None]:
    """The student to hand over, which under a budget in quality need not be the trained one."""
    if context.setup.request.teacher is None:
        return student, None, None
    same_space, export = _keeps_states(context, student), context.plan.target.folder.path / "export"
    if context.plan.max_loss is None:
        remove(export)
        return student, judged(context, student, export, same_space), None
    proof = certify(context, student, same_space)
    return proof.result.student, proof.result, proof


def _report(
    context: Context, student: SpeechModel, staged: Path, result: Judged | None, proof: Certified | None
) -> Report:
    setup, budget, records = context.setup, context.plan.budget, context.plan.target.folder.state["jobs"]
    args, recipe = setup.settings.base, setup.recipe
    report: Report = {
        "format": REPORT_FORMAT,
        "recipe": {"name": recipe.name, "description": recipe.description, "reference": recipe.reference},
        "options": context.plan.options,
        "budget": None,
        "task": None if student.head is None else student.head.task,
    }
    if (allowed := context.plan.max_loss) is not None:
        report["budget"] = {"unit": "loss", "limit": allowed, "words": f"a loss of {allowed:g} points"}
    elif budget is not None:
        report["budget"] = {"unit": budget.unit, "limit": budget.limit, "words": budget.words(budget.limit)}
    report.update(_measure(context, student, any("density" in record for record in records)))
    if result is not None:
        report.update(_quality(context, result, len(proof.candidates) if proof else 1))
    if proof is not None:
        report["candidates"] = proof.candidates
        report["drop_in"] |= proof.shape is None and context.setup.request.student is None
        records[0].pop("shape", None)
        records[0].update({"shape": proof.shape} if proof.shape else {})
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
    notes += budget_notes(report, budget) if proof is None else proof.notes
    if result is not None and result.export is not None:
        notes += read_json(result.export / EXPORT_REPORT)["warnings"]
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
        measured["drop_in"] = _keeps_states(context, student)
        measured["similarity"] = compare_with_teacher(student, setup.teacher, audio, unit_audio)
    return measured


def _quality(context: Context, result: Judged, choices: int) -> Report:
    judge, quality = result.judge, result.judge.quality(result.decisions, choices)
    found: Report = {"quality": quality}
    if result.student.head is not None:
        found["task_scores"] = task_scores(judge, [judge.teachers, result.decisions])
    if result.export is not None:
        found["export"] = export_record(context, result)
    if quality["verdict"] == "poor":
        minutes = max(60, round(2 * context.time.used() / 60))
        flags = f"--max_loss {judge.scale.good:g} --max_minutes {minutes}"
        found["next_flags"] = flags if context.setup.recipe.name == "fast" else f"--recipe fast {flags}"
    return found


def _keeps_states(context: Context, student: SpeechModel) -> bool:
    """Whether its hidden states have the teacher's number, rate and width, and were held to the teacher's values."""
    own, its = student.encoder.config, context.setup.teacher.encoder.config
    shapes = [(config.num_hidden_layers, config.hidden_size, frame_geometry(config)) for config in (own, its)]
    stays = shapes[0] == shapes[1]
    is_free = student.head is not None and not context.setup.request.wishes.layers  # only the head's outputs counted
    for job in context.plan.jobs:
        if is_free and isinstance(job.stage, Prune) and job.stage.pruner.get("at_head"):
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
    if budget is None or budget.unit != "latency":
        return []
    speedup = report["export"]["speedup"] if "export" in report else report["speedup"]
    if abs(speedup * budget.limit - 1) <= SPEED_MARGIN:
        return []
    cause = (
        "the compact classes are faster than the stock one before any pruning, and a head or a sublayer goes whole"
        if speedup * budget.limit > 1
        else "the closest of the shapes that were timed was taken"
    )
    return [
        f"The model was timed at {speedup:.2f}x, and {1 / budget.limit:.2f}x was asked for: {cause}. "
        "Other work on the device also moves these timings; run again when it is idle."
    ]
