"""A task head's usual scores, such as WER and CER or accuracy, on the clips that have labels."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..report.schema import TaskScore
from .measures import Classes, Transcripts, Values
from .quality import Decisions, Judge


def task_scores(judge: Judge, models: Sequence[Decisions]) -> dict[str, TaskScore]:
    """For each metric, one score a model and the number of clips. Empty without fitting labels."""
    references, measure = judge.references, judge.measure
    if references is None:
        return {}
    results: list[dict[str, float]] = []
    for decisions in models:
        if isinstance(measure, Transcripts):
            from .metrics import ErrorRates  # evaluate takes seconds to import

            results.append(ErrorRates().compute(predictions=decisions, references=references))
        elif isinstance(measure, Values):
            results.append({"rmse": float(np.square(np.array(decisions) - references).mean() ** 0.5)})
        else:
            errors = measure.score(decisions, references)(np.ones(len(references)))
            results.append({"accuracy": 100 - errors} if isinstance(measure, Classes) else {"speaker_eer": errors})
    return {key: {"scores": [result[key] for result in results], "clips": len(references)} for key in results[0]}
