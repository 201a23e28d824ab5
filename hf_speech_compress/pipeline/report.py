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
from ..evaluation.profile import kept_units, size_figures, time_models
from ..evaluation.subjects import InPyTorch
from ..evaluation.task_scores import task_scores
from ..files import read_json, remove, write_json
from ..log import logger
from ..publish.card import RECIPE_FILE, inherited_metadata, write_card
from ..publish.contents import names_in
from ..report.schema import REPORT_FILE, REPORT_FORMAT, BudgetRecord, DataRecord, Figures, Report
from ..report.wording import MAX_NAMED_FILES, RAN_OVER, budget_notes, points, short_name, skipped_record
from . import evaluator
from .config import GOOD
from .context import Context
from .evaluator import Result
from .loading import fitted_timing
from .targets import Target


def write_report(context: Context, target: Target, result: Result, faults: list[str]) -> None:
    """Beside the student, with its export, recipe and card. That finishes the run."""
    config, folder, clock = context.config, target.folder, context.clock
    logger.info("Taking the closing measurements.")
    clock.follow_pace(together=False)
    context.timing = fitted_timing(context.timing, context.original)  # less memory may be free by now
    report = _of_the_run(context, target, result)
    report.update(_size_and_speed(context, result.student, any("density" in own for own in report["stages"])))
    weights = [name for name in folder.state["files"] if name.startswith("model") and name.endswith(".safetensors")]
    report["student"]["file_bytes"] = sum((folder.output_dir / name).stat().st_size for name in weights)
    folder.staged.mkdir()
    if config.teacher is not None:
        report.update(_quality(context, target, result))
    if config.runtime is not None:
        own, (seconds, speedup) = read_json(result.export / EXPORT_REPORT), evaluator.speed_of(context, result)
        report["export"] = {
            "runtime": own["runtime"],
            "precision": own["precision"],
            "file": f"export/{own['file']}",
            "bytes": own["bytes"][own["precision"]],
            "seconds": seconds,
            "speedup": speedup,
        }
        report["notes"] += [*own["notes"], *own["warnings"]]
        shutil.copytree(result.export, folder.staged / "export")
    report["notes"] += [*budget_notes(report), *_fit_notes(result.student, context.teacher), *faults]
    report["notes"] += [RAN_OVER] * (clock.used() > clock.limit)
    report["training"]["minutes"] = round(clock.used() / 60, 2)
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
    remove(folder.path / "export")


def _of_the_run(context: Context, target: Target, result: Result) -> Report:
    args, recipe, records = context.settings.base, target.recipe, target.folder.state["jobs"]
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
    if result.candidates is not None:
        report["candidates"] = result.candidates
        records[0].pop("shape", None)
        records[0].update({"shape": result.shape} if result.shape else {})
        if not any(row["trained"] and row["chosen"] for row in result.candidates):
            records = records[:1]  # training's notes would be of weights that nobody gets
    notes = [*context.teacher.notes, *(note for record in records for note in record.get("notes", ()))]
    report["notes"] = list(dict.fromkeys([*notes, *result.notes]))
    return report


def _budget_record(context: Context, target: Target, result: Result) -> BudgetRecord | None:
    if target.value == GOOD:
        limit = evaluator.judge_of(context, result.student).scale.good
        return {"unit": "loss", "limit": limit, "words": "the verdict good"}
    if target.flag == "max_loss":
        return {"unit": "loss", "limit": float(target.value), "words": f"a loss of {points(float(target.value))}"}
    budget = target.budget
    return None if budget is None else {"unit": budget.unit, "limit": budget.limit, "words": budget.words(budget.limit)}


def _size_and_speed(context: Context, student: SpeechModel, sparse: bool) -> Report:
    timing, models = context.timing, [student] if context.config.teacher is None else [context.original, student]
    figures: list[Figures] = []
    times = time_models([InPyTorch(model) for model in models], timing, min(4.0, 0.01 * context.clock.limit))
    for model, seconds in zip(models, times):
        figures.append({**size_figures(model, sparse), "seconds": seconds, "units": kept_units(model.encoder.config)})
    measured: Report = {"teacher": None, "quality": None, "student": figures[-1]}
    measured["timing"] = {
        "hardware": timing.hardware(),
        "precision": timing.precision,
        "seconds": timing.seconds,
        "batch_size": timing.batch_size,
    }
    if context.config.teacher is not None:
        theirs, ours = figures
        measured["teacher"] = {**theirs, "name": short_name(context.original.name)}
        measured["sparsity"] = 1 - ours["parameters"] / theirs["parameters"]
        measured["speedup"] = theirs["seconds"] / ours["seconds"]
    return measured


def _quality(context: Context, target: Target, result: Result) -> Report:
    judge, decisions = evaluator.judge_of(context, result.student), evaluator.judge(context, result)
    quality, speech = judge.quality(decisions, result.misses), context.speech
    seconds = context.clock.judging_seconds("similarity")
    audio, other_audio = speech.test_batches.sample(seconds, speech.device), speech.sample(2 * seconds)
    found: Report = {
        "quality": quality,
        "harder_speech": evaluator.on_harder_speech(context, result),
        "drop_in": result.same_space,
        "similarity": compare_with_teacher(result.student, context.teacher, audio, other_audio),
    }
    if result.student.head is not None:
        found["task_scores"] = task_scores(judge, [judge.teachers, decisions])
    if quality["verdict"] == "poor":
        found["next_flags"] = f"--max_loss {GOOD}" if target.recipe.name == "fast" else "--recipe fast"
    return found


def _fit_notes(student: SpeechModel, teacher: SpeechModel) -> list[str]:
    own, its = student.encoder.config.hidden_size, teacher.encoder.config.hidden_size
    if own == its or not student.other_weights:
        return []
    return [f"The weights in {OTHER_WEIGHTS_FILE} DO NOT FIT the student: they read {its} channels, and it has {own}."]


def _data_record(context: Context) -> DataRecord:
    speech, folder = context.speech, context.folder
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
