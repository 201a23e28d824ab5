"""The closing measurements, and the report and the card that hold them."""

from __future__ import annotations

import shutil

import torch
import transformers
import yaml

from .. import __version__
from ..checkpoints.speech_model import OTHER_WEIGHTS_FILE, SpeechModel
from ..data.sources import hub_ids
from ..deploy.exported import EXPORT_REPORT
from ..evaluation.fidelity import compare_with_teacher
from ..evaluation.profile import kept_units, size_figures
from ..evaluation.subjects import InPyTorch
from ..evaluation.task_scores import task_scores
from ..evaluation.timing import time_models
from ..files import read_json, remove, write_json
from ..log import logger
from ..publish.card import RECIPE_FILE, inherited_metadata, write_card
from ..publish.contents import names_in
from ..report.schema import REPORT_FILE, REPORT_FORMAT, BudgetRecord, DataRecord, Figures, Report
from ..report.wording import MAX_NAMED_FILES, MERGES, RAN_OVER, budget_notes, points, short_name, skipped_record
from . import measuring
from .candidates import Candidate
from .config import GOOD
from .context import Context
from .targets import Target
from .to_size import Result

SIMILARITY_SECONDS = 30.0  # of audio
SIMILARITY_SHARE = 0.002  # of a time limit, for the teacher's pass


def finish(context: Context, target: Target, result: Result) -> None:
    """Put the student in the output folder, measure what is not yet known of it, and write its report and card."""
    faults = target.folder.keep(result.student)
    if context.config.teacher is not None and result.candidate.assessment is None:
        measuring.measure(context, result.candidate, result.student, result.same_space)
        if not context.searches:
            _undo_harmful_int8(context, result)
    write_report(context, target, result, faults)


def _undo_harmful_int8(context: Context, result: Result) -> None:
    """Export in float, if only int8 stands between the student and a good verdict."""
    assessment = result.candidate.assessment
    assert assessment is not None
    if assessment.quality()["verdict"] not in ("fair", "poor") or not measuring.is_int8(context, result.candidate):
        return
    if assessment.evaluator.assess(InPyTorch(result.student), result.same_space).quality()["verdict"] == "good":
        note = "int8 lost too much on the held-out audio, so the export is in float."
        result.candidate = Candidate(result.candidate.folder, notes=[note])
        measuring.export(context, result.candidate, result.student, int8=False)
        measuring.measure(context, result.candidate, result.student, result.same_space)


def write_report(context: Context, target: Target, result: Result, faults: list[str]) -> None:
    """Write the report, the export, the recipe and the card beside the student. That finishes the run."""
    config = context.config
    folder = target.folder
    clock = context.clock
    candidate = result.candidate
    logger.info("Taking the closing measurements.")
    report = _of_the_run(context, target, result)
    report.update(_size_and_speed(context, result, any("density" in stage for stage in report["stages"])))
    weights = [name for name in folder.state["files"] if name.startswith("model") and name.endswith(".safetensors")]
    report["student"]["file_bytes"] = sum((folder.output_dir / name).stat().st_size for name in weights)
    folder.staged.mkdir()
    if config.teacher is not None:
        report.update(_quality(context, target, result))
    if config.runtime is not None:
        exported = read_json(candidate.export / EXPORT_REPORT)
        report["export"] = {
            "runtime": exported["runtime"],
            "precision": exported["precision"],
            "file": f"export/{exported['file']}",
            "bytes": exported["bytes"][exported["precision"]],
            "seconds": candidate.seconds,
            "speedup": candidate.speedup,
        }
        report["notes"] += [*exported["notes"], *exported["warnings"]]
        if exported.get("merged_frames", 1) > 1:
            report["notes"].append(MERGES.format(exported["merged_frames"]))
        shutil.copytree(candidate.export, folder.staged / "export")
    report["notes"] += [*budget_notes(report), *_fit_notes(result.student, context.teacher), *faults]
    report["notes"] += [RAN_OVER] * (clock.used() > clock.limit)
    report["training"]["minutes"] = round(clock.used() / 60, 2)
    if target.recipe.stages:  # a script has none
        text = yaml.safe_dump(target.recipe.to_dict(), sort_keys=False, allow_unicode=True, default_flow_style=None)
        (folder.staged / RECIPE_FILE).write_text(text, encoding="utf-8")
    shutil.copyfile(folder.output_dir / "config.json", folder.staged / "config.json")
    report["files"] = folder.state["files"]
    write_card(folder.staged, report, inherited_metadata(context.original.name), str(folder.output_dir))
    report["files"] = sorted({*folder.state["files"], *names_in(folder.staged), REPORT_FILE})
    write_json(folder.staged / REPORT_FILE, report)
    folder.move_up()
    folder.delete_models(set())
    remove(folder.trained)
    remove(folder.path / "unpruned")


def _of_the_run(context: Context, target: Target, result: Result) -> Report:
    args = context.settings.base
    recipe = target.recipe
    records = target.folder.state["jobs"]
    report: Report = {
        "format": REPORT_FORMAT,
        "recipe": {"name": recipe.name, "description": recipe.description, "reference": recipe.reference},
        "options": target.options,
        "budget": _budget_record(context, target, result),
        "task": None if result.student.head is None else result.student.head.task,
        "data": _data_record(context),
        "training": {
            "precision": context.settings.precision,
            "processes": args.world_size,
            "seconds_per_step": args.seconds_per_batch * args.gradient_accumulation_steps * args.world_size,
            "steps": sum(record.get("steps", 0) for record in records),
            "minutes": 0.0,
        },
        "stages": records,
        "versions": {"hf_speech_compress": __version__, "torch": torch.__version__},
    }
    report["versions"]["transformers"] = transformers.__version__
    if result.rows is not None:
        report["candidates"] = result.rows
        records[0].pop("shape", None)
        records[0].update({"shape": result.candidate.shape} if result.candidate.shape else {})
        if not any(row["trained"] and row["chosen"] for row in result.rows):
            records = records[:1]  # training's notes would be of weights that nobody gets
    notes = [*context.teacher.notes, *(note for record in records for note in record.get("notes", ()))]
    report["notes"] = list(dict.fromkeys([*notes, *result.candidate.notes]))
    return report


def _budget_record(context: Context, target: Target, result: Result) -> BudgetRecord | None:
    if target.value == GOOD:
        limit = measuring.evaluator_of(context, result.student).limits.good
        return {"unit": "loss", "limit": limit, "words": "the verdict good"}
    if target.flag == "max_loss":
        return {"unit": "loss", "limit": float(target.value), "words": f"a loss of {points(float(target.value))}"}
    budget = target.budget
    return None if budget is None else {"unit": budget.unit, "limit": budget.limit, "words": budget.words(budget.limit)}


def _size_and_speed(context: Context, result: Result, sparse: bool) -> Report:
    """The figures of the checkpoints in PyTorch. A student that the search timed there is not timed again."""
    timing = context.timing
    models = [context.original, result.student]
    times = [result.candidate.teacher_seconds, result.candidate.seconds]
    if context.config.teacher is None:
        models = [result.student]
        times = time_models([InPyTorch(result.student)], timing, measuring.timed_audio(context))
    elif context.config.runtime is not None:
        times = list(measuring.speed_of(context, InPyTorch(result.student)))
    figures: list[Figures] = []
    for model, seconds in zip(models, times):
        figures.append({**size_figures(model, sparse), "seconds": seconds, "units": kept_units(model.encoder.config)})
    measured: Report = {"teacher": None, "quality": None, "student": figures[-1]}
    measured["timing"] = {
        "hardware": timing.hardware(),
        "precision": timing.precision,
        "seconds": timing.seconds,
        "batch_size": timing.batch_size,
        "whole_clips": timing.has_whole_clips,
    }
    if context.config.teacher is not None:
        theirs, ours = figures
        measured["teacher"] = {**theirs, "name": short_name(context.original.name)}
        measured["sparsity"] = 1 - ours["parameters"] / theirs["parameters"]
        measured["speedup"] = theirs["seconds"] / ours["seconds"]
    return measured


def _quality(context: Context, target: Target, result: Result) -> Report:
    assessment = result.candidate.assessment
    assert assessment is not None
    quality = assessment.quality(result.misses)
    speech = context.speech
    seconds = context.affordable(SIMILARITY_SECONDS, SIMILARITY_SHARE)
    audio = speech.test_batches.sample(seconds, speech.device)
    subject = measuring.subject_of(context, result.candidate, result.student)
    found: Report = {
        "quality": quality,
        "harder_speech": measuring.on_harder_speech(context, assessment, subject),
        "drop_in": result.same_space,
        "similarity": compare_with_teacher(result.student, context.teacher, audio, speech.sample(seconds)),
    }
    if states := assessment.states():
        found["states"] = states
    if result.student.head is not None:
        first = assessment.comparisons[0]
        found["task_scores"] = task_scores(first.criterion, [first.criterion.teachers, first.decisions])
    if quality["verdict"] == "poor":
        found["next_flags"] = f"--max_loss {GOOD}" if target.recipe.name == "fast" else "--recipe fast"
    return found


def _fit_notes(student: SpeechModel, teacher: SpeechModel) -> list[str]:
    width = student.encoder.config.hidden_size
    its = teacher.encoder.config.hidden_size
    if width == its or not student.other_weights:
        return []
    return [
        f"The weights in {OTHER_WEIGHTS_FILE} DO NOT FIT the student: they read {its} channels, and it has {width}."
    ]


def _data_record(context: Context) -> DataRecord:
    speech = context.speech
    folder = context.folder
    found = {*speech.corpus.skipped(), *speech.test.corpus.skipped(), *folder.skipped_while_reading()}
    if len(found) > MAX_NAMED_FILES:
        write_json(folder.path / "all_skipped.json", sorted(found))
    return {
        "datasets": hub_ids(context.config.data or ()),
        "hours": round(speech.corpus.seconds / 3600, 4),
        "entries": len(speech.corpus),
        "held_out": speech.test_words,
        **skipped_record(found),
    }
