"""A task head's usual scores, such as WER and CER or accuracy, on the clips that have labels."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..report.schema import TaskScore
from .criterion import Criterion, Decisions
from .measures import Classes, Values
from .transcripts import Transcripts


def task_scores(criterion: Criterion, models: Sequence[Decisions]) -> dict[str, TaskScore]:
    """Score each model against the clips' labels, by metric. Empty unless most clips have fitting ones."""
    references = list(criterion.references.values())
    measure = criterion.measure
    if 2 * len(references) < len(criterion.clips):
        return {}
    results: list[dict[str, float]] = []
    for decisions in models:
        labelled = [decisions[position] for position in criterion.references]
        if isinstance(measure, Transcripts):
            from .metrics import ErrorRates  # evaluate takes seconds to import

            texts = [measure.as_reference(heard.text) for heard in labelled]
            results.append(ErrorRates().compute(predictions=texts, references=references))
        elif isinstance(measure, Values):
            results.append({"rmse": float(np.square(np.array(labelled) - references).mean() ** 0.5)})
        else:
            errors = criterion.against_labels(decisions)(np.ones(len(references)))
            results.append({"accuracy": 100 - errors} if isinstance(measure, Classes) else {"speaker_eer": errors})
    return {key: {"scores": [result[key] for result in results], "clips": len(references)} for key in results[0]}
