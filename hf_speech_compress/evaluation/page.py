"""The comparison table, and the self-contained HTML page around it."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable, Iterator, Mapping, Sequence
from difflib import SequenceMatcher
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..options import require
from ..report.schema import ChangedTranscript, Evaluation, Quality
from ..report.verdicts import measure_words
from ..report.wording import MEASURE_NAMES, amount, mean_of, score_name
from ..transcription.spelling import as_words

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Curves = Sequence[Sequence[dict[str, float]]]  # the logged rows of each stage
PICTURES_IN_VIEW = 3  # of a section; the rest fold away, or a phone would scroll for minutes
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
TITLE = "<title>Speech model comparison</title>"
STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2128; background: #fff; max-width: 72rem; margin: auto;
       padding: 1rem; }
h2 { margin-top: 2rem; } li, p { overflow-wrap: anywhere; }
.table { overflow-x: auto; } table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .35rem .6rem; border-bottom: 1px solid #d8dde3; text-align: right; white-space: nowrap; }
tr > :first-child { text-align: left; white-space: normal; min-width: 8rem; position: sticky; left: 0;
                    background: #fff; }
tbody th { font-weight: 400; }
.pictures { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(100%, 20rem), 1fr)); gap: 1rem; }
del { background: #ffd7d5; } ins { background: #c9f0d2; } small { color: #57606a; }
img { width: 100%; } summary { cursor: pointer; padding: .5rem 0; }
"""
QUALITY_ROWS: dict[str, Callable[[Quality], str]] = {
    "Points lost: {}": lambda quality: f"{quality['loss']:.1f}",
    "  95% interval": lambda quality: "{:.1f} to {:.1f}".format(*quality["interval"]),
    "  Estimated, without labels": lambda quality: "yes" if quality["estimated"] else "no",
    "  Differs from the teacher (%)": lambda quality: f"{quality['disagreement']['percent']:.1f}",
    "  Verdict": lambda quality: quality["verdict"],
}


def _quality(result: Evaluation) -> dict[str, float]:
    figures = {score_name(key): value for key, value in result["scores"].items()}
    figures.update({f"Own head: {score_name(key)}": value for key, value in result.get("task_scores", {}).items()})
    if similarity := result.get("similarity"):
        for key, name in MEASURE_NAMES.items():
            states = [len(similarity["layers"]) - 1] if key == "unit_agreement" else None
            if (mean := mean_of(similarity, key, states)) is not None:
                figures[f"{name}, last layer" if states else name] = mean
    return figures


def comparison_rows(results: Sequence[Evaluation]) -> list[tuple[str, ...]]:
    """One row a figure, one column a model; no header."""
    costs: dict[str, Callable[[Evaluation], str]] = {
        "Parameters": lambda result: f"{result['parameters']:,}",
        "Non-zeros": lambda result: f"{result['nonzeros']:,}" if "nonzeros" in result else "",
        "MACs a second": lambda result: amount(result["macs"]),
        "Time for 10 s (ms)": lambda result: f"{1e3 * result['seconds']:,.1f}",
    }
    rows = [(name, *map(show, results)) for name, show in costs.items()]
    qualities = list(map(_quality, results))
    for measure in dict.fromkeys(result["quality"]["measure"] for result in results if "quality" in result):
        comparable = [
            result["quality"] if result.get("quality", {}).get("measure") == measure else None for result in results
        ]
        for name, show in QUALITY_ROWS.items():
            rows.append(
                (
                    name.format(measure_words(measure)),
                    *("" if quality is None else show(quality) for quality in comparable),
                )
            )
    for name in dict.fromkeys(name for quality in qualities for name in quality):
        digits = 2 if "%" in name else 3
        rows.append((name, *(f"{quality[name]:.{digits}f}" if name in quality else "" for quality in qualities)))
    return rows


def _sections(
    results: Sequence[Evaluation], curves: Sequence[Curves]
) -> Iterator[tuple[str, list[tuple[str, Figure]]]]:
    from . import pictures

    qualities = list(map(_quality, results))
    costs = {
        "Parameters (M)": [result["parameters"] / 1e6 for result in results],
        "GMACs a second": [result["macs"] / 1e9 for result in results],
        "ms for 10 s": [result["seconds"] * 1e3 for result in results],
    }
    names = [
        name
        for name in dict.fromkeys(n for quality in qualities for n in quality)
        if not name.startswith(("L1", "Cos"))
    ]
    yield (
        "Quality against size, arithmetic and speed",
        [
            (
                f"{y} against {x}",
                pictures.scatter([(cost, comparable.get(y)) for cost, comparable in zip(values, qualities)], x, y),
            )
            for y in names
            for x, values in costs.items()
        ],
    )
    units = {
        title: [
            (range(1, len(kept) + 1), kept) if (kept := pictures.counts(result["units"])[kind]) else None
            for result in results
        ]
        for kind, title in pictures.UNIT_TITLES.items()
    }
    yield "Units in each layer", [(y, pictures.lines(series, "layer", y)) for y, series in units.items() if any(series)]
    layers = [result.get("similarity", {}).get("layers", []) for result in results]
    alike = {
        y: [_series(rows, "teacher_layer", key) for rows in layers]
        for y, key in (("CKA", "cka"), ("Cosine", "cosine"), ("L1", "l1"), ("Unit agreement (%)", "unit_agreement"))
    }
    yield "Similarity to the teacher", [(y, pictures.lines(s, "teacher layer", y)) for y, s in alike.items() if any(s)]
    logged = {
        y: [_series(_joined(run), "step", y.replace(" ", "_")) for run in curves] for y in ("loss", "expected sparsity")
    }
    yield "Training", [(y, pictures.lines(s, "step", y, marked=False)) for y, s in logged.items() if any(s)]


def _series(rows: Sequence[Mapping[str, Any]], x: str, y: str) -> tuple[list[float], list[float]] | None:
    rows = [row for row in rows if row.get(y) is not None]
    return ([row[x] for row in rows], [row[y] for row in rows]) if rows else None


def _joined(stages: Sequence[Sequence[dict[str, float]]]) -> list[dict[str, float]]:
    """The stages' rows, with steps counted from the start of the run."""
    rows: list[dict[str, float]] = []
    for stage in stages:
        before = rows[-1]["step"] if rows else 0
        rows += [{**row, "step": before + row["step"]} for row in stage]
    return rows


def _image(description: str, figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    encoded = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{escape(description)}" src="data:image/svg+xml;base64,{encoded}">'


def _grid(figures: Sequence[tuple[str, Figure]]) -> str:
    return f'<div class="pictures">{"".join(_image(*each) for each in figures)}</div>'


def _word_by_word(changed: ChangedTranscript) -> str:
    theirs = as_words(changed["teacher"]).split()
    ours = as_words(changed["student"]).split()
    parts = []
    for kind, first, last, own_first, own_last in SequenceMatcher(None, theirs, ours, autojunk=False).get_opcodes():
        before = escape(" ".join(theirs[first:last]))
        after = escape(" ".join(ours[own_first:own_last]))
        parts += [before] if kind == "equal" else [before and f"<del>{before}</del>", after and f"<ins>{after}</ins>"]
    return f"<li><small>{escape(changed['clip'])}</small><br>{' '.join(filter(None, parts))}</li>"


def comparison_page(results: Sequence[Evaluation], curves: Sequence[Curves], hardware: str) -> str:
    """Render the results of `evaluate` as one self-contained HTML page.

    Args:
        curves: For each model, what `training_curves` gives.
    """
    header = "".join(f'<th scope="col">#{number}</th>' for number in range(1, len(results) + 1))
    rows = (
        f'<tr><th scope="row">{escape(name)}</th>{"".join(f"<td>{escape(cell)}</td>" for cell in cells)}</tr>'
        for name, *cells in comparison_rows(results)
    )
    notes = [
        f"Timed in turn, on whole clips in fp32 ({hardware}).",
        "Probes are small heads on the frozen encoder. They are not official SUPERB scores.",
        *results[0]["notes"],
    ]
    parts = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">',
        f"{TITLE}<style>{STYLE}</style></head><body><h1>Speech model comparison</h1>",
        f"<ol>{''.join(f'<li>{escape(name)}</li>' for name in (result['model'] for result in results))}</ol>",
        f'<div class="table"><table><thead><tr><th></th>{header}</tr></thead>',
        f"<tbody>{''.join(rows)}</tbody></table></div>",
        f"<p>{escape(' '.join(notes))}</p>",
    ]
    for number, result in enumerate(results, 1):
        if result.get("changed"):
            parts.append(f"<h2>The transcripts that #{number} changed most</h2>")
            parts.append("<p>Words of <del>the teacher alone</del>, and of <ins>the student alone</ins>.</p>")
            parts.append(f"<ul>{''.join(map(_word_by_word, result['changed']))}</ul>")
    for title, figures in _sections(results, curves):
        if figures:
            parts.append(f"<h2>{title}</h2>{_grid(figures[:PICTURES_IN_VIEW])}")
        if more := figures[PICTURES_IN_VIEW:]:
            parts.append(f"<details><summary>{len(more)} more pictures</summary>{_grid(more)}</details>")
    return "\n".join([*parts, "</body></html>\n"])


def require_replaceable(file: Path) -> None:
    """Refuse to write over any file but an earlier page."""
    require(not file.is_dir(), f"--report {file} is a folder; name a file such as report.html.")
    if file.is_file() and file.stat().st_size:
        with file.open("rb") as handle:
            start = handle.read(1000)
        is_page = start.startswith(b"<!doctype html>") and TITLE.encode() in start
        require(is_page, f"--report {file} is another file, and nothing is overwritten. Choose a new name.")
