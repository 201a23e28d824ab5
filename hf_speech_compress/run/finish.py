"""Measure the finished student, and write its checkpoint, report and card."""

from __future__ import annotations

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import torch
import transformers
import yaml

from .. import __version__
from ..devices import describe
from ..evaluation.fidelity import compare_with_teacher
from ..evaluation.profile import kept_units, size_figures, time_models
from ..evaluation.summary import REPORT_FILE, REPORT_FORMAT, short_name
from ..evaluation.task_scores import score_task
from ..files import remove, write_json
from ..pruning.budget import Budget
from ..publish.card import RECIPE_FILE, inherited_metadata, write_card
from .run_folder import RunFolder
from .stages import Bench

MAX_NAMED_FILES = 1000
SPEED_MARGIN = 0.1


def finish(bench: Bench, folder: RunFolder, budget: Budget | None, facts: dict[str, Any]) -> dict[str, Any]:
    """Publish the checkpoint in the output folder, and return its report.

    Args:
        facts: `has_teacher`, `datasets` (Hub ids), `held_out` (in words) and `options` (the user's flags).
    """
    staged, args = folder.path / "finished", bench.settings.base
    remove(staged)
    bench.student.save(staged)
    recipe, jobs = bench.settings.recipe, folder.state["jobs"]
    report: dict[str, Any] = {
        "format": REPORT_FORMAT,
        "recipe": {name: getattr(recipe, name) for name in ("name", "description", "reference")},
        "options": facts["options"],
        "budget": budget and {"unit": budget.unit, "limit": budget.limit, "words": budget.words(budget.limit)},
        "task": bench.student.head and bench.student.head.task,
        **_measure(bench, staged, facts["has_teacher"], any("density" in job for job in jobs)),
        "data": _data_facts(bench, folder, facts),
        "training": {
            "precision": bench.settings.precision,
            "processes": args.world_size,
            "seconds_per_step": args.seconds_per_batch * args.gradient_accumulation_steps * args.world_size,
            "steps": sum(job.get("steps", 0) for job in jobs),
        },
        "stages": jobs,
        "versions": {
            "hf_speech_compress": __version__,
            "torch": torch.__version__,
            "transformers": transformers.__version__,
        },
    }
    notes = [*bench.original.notes, *(note for job in jobs for note in job.get("notes", ()))]
    report["notes"] = list(dict.fromkeys([*notes, *_budget_notes(report, budget)]))
    report["training"]["minutes"] = round(bench.time.used() / 60, 2)
    if bench.time.used() > bench.time.limit:
        report["notes"].append(
            "--max_minutes was too short for loading, pruning and measuring, which cannot be left out."
        )
    text = yaml.safe_dump(recipe.to_dict(), sort_keys=False, allow_unicode=True, default_flow_style=None)
    (staged / RECIPE_FILE).write_text(text, encoding="utf-8")
    write_card(staged, report, inherited_metadata(bench.original.name), str(folder.output_dir))
    write_json(staged / REPORT_FILE, report)
    folder.publish(staged)
    return report


def _measure(bench: Bench, staged: Path, has_teacher: bool, sparse: bool) -> dict[str, Any]:
    device, precision = bench.settings.base.device, bench.settings.precision
    models = {"teacher": bench.original, "student": bench.student} if has_teacher else {"student": bench.student}
    times = time_models(list(models.values()), device, precision)
    figures: dict[str, Any] = {"teacher": None}
    for (role, model), seconds in zip(models.items(), times):
        figures[role] = {**size_figures(model, sparse), "seconds": seconds, "units": kept_units(model.encoder.config)}
    figures["student"]["file_bytes"] = sum(file.stat().st_size for file in staged.glob("*.safetensors"))
    figures["timing"] = {"hardware": describe(device), "precision": precision}
    if has_teacher:
        figures["teacher"]["name"] = short_name(bench.original.name)
        figures["sparsity"] = 1 - figures["student"]["parameters"] / figures["teacher"]["parameters"]
        figures["speedup"] = times[0] / times[1]
        seconds = bench.time.held_out_seconds()
        figures["similarity"] = compare_with_teacher(
            bench.student, bench.original, bench.held_out.sample(seconds, device)
        )
    if bench.student.head is not None:
        corpus, windows = bench.held_out.reader.corpus, bench.held_out.windows
        held = np.bincount(windows[:, 0], windows[:, 2], len(corpus))
        whole = np.flatnonzero((held > 0) & (held > 0.99 * corpus.lengths))
        limit = bench.time.held_out_seconds() if np.isfinite(bench.time.limit) else 3600.0
        figures["task_scores"] = score_task(list(models.values()), corpus, whole.tolist(), limit)
    return figures


def _data_facts(bench: Bench, folder: RunFolder, facts: dict[str, Any]) -> dict[str, Any]:
    corpora = dict.fromkeys([bench.corpus, bench.held_out.reader.corpus])
    skipped = sorted({*(item for corpus in corpora for item in corpus.skipped()), *folder.skipped_while_reading()})
    if len(skipped) > MAX_NAMED_FILES:
        write_json(folder.path / "all_skipped.json", skipped)
    return {
        "datasets": facts["datasets"],
        "hours": round(bench.corpus.seconds / 3600, 4),
        "entries": len(bench.corpus),
        "held_out": facts["held_out"],
        "skipped": len(skipped),
        "skipped_by_reason": dict(Counter(reason for _, reason in skipped).most_common(20)),
        # The report is published, so it names files without the folders above them.
        "skipped_files": [
            {"file": "/".join(Path(name).parts[-2:]), "reason": why} for name, why in skipped[:MAX_NAMED_FILES]
        ],
    }


def _budget_notes(report: dict[str, Any], budget: Budget | None) -> list[str]:
    if any("density" in job for job in report["stages"]):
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
