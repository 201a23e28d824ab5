"""Measure the finished student, and write its checkpoint, report and card."""

from __future__ import annotations

import shutil
from dataclasses import replace

import torch
import transformers
import yaml

from .. import __version__
from ..checkpoints.processor import copy_language_model
from ..checkpoints.speech_model import OTHER_WEIGHTS_FILE, SpeechModel
from ..checkpoints.verify import faults_of_saved
from ..data.sources import Data, hub_ids
from ..data.speech import Speech
from ..deploy.exported import EXPORT_REPORT
from ..evaluation.fidelity import compare_with_teacher
from ..evaluation.profile import kept_units, size_figures, time_models
from ..evaluation.task_scores import task_scores
from ..files import read_json, remove, write_json
from ..modeling.compact_front_end import frame_geometry
from ..publish.card import RECIPE_FILE, inherited_metadata, write_card
from ..report.schema import REPORT_FILE, REPORT_FORMAT, DataRecord, Figures, Report
from ..report.wording import MAX_NAMED_FILES, TOO_SHORT, budget_notes, points, short_name, skipped_record
from ..stages.stage import Configs, Resources
from .certify import Certified, certify
from .judging import Examiner, Judged
from .plan import Run, Setup, fitted_timing
from .run_folder import RunFolder
from .size_search import SizeSearch

TIME_TOLERANCE = 1.02  # the closing measurements take about as long as was planned, not exactly


def finish(
    setup: Setup, run: Run, student: SpeechModel, resources: Resources, examiner: Examiner, sizes: SizeSearch | None
) -> None:
    """Publish the checkpoint in the output folder. Under a budget in quality, that need not be the trained one."""
    folder = run.target.folder
    staged, export = folder.path / "finished", folder.path / "export"
    remove(staged)
    remove(export)
    setup = replace(setup, timing=fitted_timing(setup.timing, setup.original))  # less memory may be free by now
    examiner = replace(examiner, timing=setup.timing)
    result, proof, same_space = None, None, _keeps_states(setup, run, student)
    if sizes is not None:
        proof = certify(sizes, student, setup.start, folder.state["jobs"], export, same_space)
        result, student = proof.result, proof.result.student
    elif setup.request.teacher is not None:
        result = examiner.judged(student, export, same_space)
    student.save(staged)
    faults = faults_of_saved(staged, student)
    if student.language_model is not None and student.head is not None:
        copy_language_model(student.language_model, staged)
    report = _report(setup, run, student, resources, proof)
    report["student"]["file_bytes"] = sum(file.stat().st_size for file in staged.glob("model*.safetensors"))
    if result is not None:
        report.update(_quality(result, len(proof.candidates) if proof else 1, report))
    if result is not None and result.export is not None:
        report["export"] = examiner.export_record(result)
        report["notes"] += read_json(result.export / EXPORT_REPORT)["warnings"]
        shutil.copytree(result.export, staged / "export")
        remove(export)
    report["notes"] += [*budget_notes(report), *_fit_notes(student, setup.teacher), *faults]
    report["training"]["minutes"] = round(resources.timetable.used() / 60, 2)
    if resources.timetable.used() > TIME_TOLERANCE * resources.timetable.limit:
        report["notes"].append(TOO_SHORT)
    recipe = setup.request.recipe.to_dict()
    text = yaml.safe_dump(recipe, sort_keys=False, allow_unicode=True, default_flow_style=None)
    (staged / RECIPE_FILE).write_text(text, encoding="utf-8")
    write_card(staged, report, inherited_metadata(setup.original.name), str(folder.output_dir))
    write_json(staged / REPORT_FILE, report)
    folder.publish(staged)


def _report(setup: Setup, run: Run, student: SpeechModel, resources: Resources, proof: Certified | None) -> Report:
    args, recipe, budget, records = setup.settings.base, setup.recipe, run.budget, run.target.folder.state["jobs"]
    report: Report = {
        "format": REPORT_FORMAT,
        "recipe": {"name": recipe.name, "description": recipe.description, "reference": recipe.reference},
        "options": run.options,
        "budget": None,
        "task": None if student.head is None else student.head.task,
    }
    if run.max_loss is not None:
        report["budget"] = {"unit": "loss", "limit": run.max_loss, "words": f"a loss of {points(run.max_loss)}"}
    elif budget is not None:
        report["budget"] = {"unit": budget.unit, "limit": budget.limit, "words": budget.words(budget.limit)}
    report.update(_measure(setup, student, resources, any("density" in record for record in records)))
    if setup.request.teacher is not None:
        report["drop_in"] = _keeps_states(setup, run, student)
    if proof is not None:
        report["candidates"] = proof.candidates
        report["drop_in"] |= proof.shape is None and setup.request.student is None
        records[0].pop("shape", None)
        records[0].update({"shape": proof.shape} if proof.shape else {})
    report["data"] = _data_record(setup.request.data, resources.speech, run.target.folder)
    report["training"] = {
        "precision": setup.settings.precision,
        "processes": args.world_size,
        "seconds_per_step": args.seconds_per_batch * args.gradient_accumulation_steps * args.world_size,
        "steps": sum(record.get("steps", 0) for record in records),
        "minutes": 0.0,
    }
    report["stages"] = records
    report["versions"] = {
        "hf_speech_compress": __version__,
        "torch": torch.__version__,
        "transformers": transformers.__version__,
    }
    is_set_aside = any(row["trained"] and not row["chosen"] for row in report.get("candidates", ()))
    shaping = records[:1] if is_set_aside else records  # training's notes would be of weights that nobody gets
    notes = [*setup.teacher.notes, *(note for record in shaping for note in record.get("notes", ()))]
    report["notes"] = list(dict.fromkeys([*notes, *(proof.notes if proof else ())]))
    return report


def _measure(setup: Setup, student: SpeechModel, resources: Resources, sparse: bool) -> Report:
    timing, speech = setup.timing, resources.speech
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
    if setup.request.teacher is not None:
        theirs, ours = figures
        theirs["name"] = short_name(setup.original.name)
        seconds = resources.timetable.similarity_seconds()
        audio, other_audio = speech.test_batches.sample(seconds, speech.device), speech.sample(2 * seconds)
        measured["teacher"] = theirs
        measured["sparsity"] = 1 - ours["parameters"] / theirs["parameters"]
        measured["speedup"] = theirs["seconds"] / ours["seconds"]
        measured["similarity"] = compare_with_teacher(student, setup.teacher, audio, other_audio)
    return measured


def _quality(result: Judged, choices: int, report: Report) -> Report:
    judge, quality = result.judge, result.judge.quality(result.decisions, choices)
    found: Report = {"quality": quality}
    if result.student.head is not None:
        found["task_scores"] = task_scores(judge, [judge.teachers, result.decisions])
    if quality["verdict"] == "poor":
        minutes = max(60, round(2 * sum(record["seconds"] for record in report["stages"]) / 60))
        flags = f"--max_loss {judge.scale.good:g} --max_minutes {minutes}"
        found["next_flags"] = flags if report["recipe"]["name"] == "fast" else f"--recipe fast {flags}"
    return found


def _fit_notes(student: SpeechModel, teacher: SpeechModel) -> list[str]:
    own, its = student.encoder.config.hidden_size, teacher.encoder.config.hidden_size
    if own == its or not student.other_weights:
        return []
    return [f"The weights in {OTHER_WEIGHTS_FILE} DO NOT FIT the student: they read {its} channels, and it has {own}."]


def _keeps_states(setup: Setup, run: Run, student: SpeechModel) -> bool:
    """Whether its hidden states have the teacher's number, rate and width, and were held to the teacher's values."""
    if not setup.start_keeps_states:
        return False
    own, its = student.encoder.config, setup.teacher.encoder.config
    shapes = [(config.num_hidden_layers, config.hidden_size, frame_geometry(config)) for config in (own, its)]
    configs, only_head_counts = (
        Configs(its, its, own),
        student.head is not None and not setup.request.constraints.layers,
    )
    return shapes[0] == shapes[1] and all(job.stage.keeps_states(configs, job, only_head_counts) for job in run.jobs)


def _data_record(data: Data, speech: Speech, folder: RunFolder) -> DataRecord:
    found = {*speech.corpus.skipped(), *speech.test.corpus.skipped(), *folder.skipped_while_reading()}
    if len(found) > MAX_NAMED_FILES:
        write_json(folder.path / "all_skipped.json", sorted(found))
    return {
        "datasets": hub_ids(data),
        "hours": round(speech.corpus.seconds / 3600, 4),
        "entries": len(speech.corpus),
        "held_out": speech.test_words,
        **skipped_record(found),
    }
