"""The pictures of the model card and the comparison page."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..report.schema import CandidateRecord, KeptUnits

PANEL = (4.2, 3.0)
UNIT_TITLES = {"conv": "Conv channels", "heads": "Attention heads", "ffn": "FFN units"}
MARKERS = "osD^vP*X"


def _panel(x: str, y: str) -> tuple[Figure, Axes]:
    figure = Figure(PANEL, layout="constrained")
    axes = figure.subplots()
    axes.set_xlabel(x)
    axes.set_ylabel(y, parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _style(position: int) -> dict[str, Any]:
    return {"color": f"C{position % 10}", "marker": MARKERS[position % len(MARKERS)]}


def counts(units: KeptUnits) -> dict[str, list[int]]:
    return {"conv": units["conv"], "heads": units["heads"], "ffn": units["ffn"]}


def kept_units_picture(ours: KeptUnits, theirs: KeptUnits | None) -> Figure:
    student = counts(ours)
    teacher = counts(theirs) if theirs else None
    shown = [kind for kind in UNIT_TITLES if student[kind] or (teacher and teacher[kind])]
    figure = Figure((3.2 * len(shown), 2.6), layout="constrained")
    for axes, kind in zip(figure.subplots(1, len(shown), squeeze=False)[0], shown):
        for units, colour, label in ((teacher, "#d0d4da", "teacher"), (student, "#1f6fb4", "student")):
            if units:
                axes.bar(np.arange(len(units[kind])) + 1, units[kind], color=colour, label=label)
        axes.set(title=UNIT_TITLES[kind] + ("" if student[kind] else " (replaced)"), xlabel="layer")
        axes.spines[["top", "right"]].set_visible(False)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator(integer=True))
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right upper", frameon=False)
    return figure


def candidates_picture(candidates: Sequence[CandidateRecord], allowed: float) -> Figure:
    """Plot each size's loss against its speed, with a line up to the loss's upper bound."""
    figure, axes = _panel("measured speed, times the teacher's", "points lost")
    figure.set_size_inches(5.6, 3.4)
    axes.axhline(allowed, color="grey", linestyle="--", label="allowed")
    for position, (trained, label) in enumerate(((False, "one shot"), (True, "trained"))):
        if chosen_kind := [each for each in candidates if each["trained"] == trained]:
            speeds, losses, bounds = np.array(
                [(each["speedup"], each["loss"], each["bound"]) for each in chosen_kind]
            ).T
            axes.errorbar(speeds, losses, [0 * losses, bounds - losses], linestyle="", label=label, **_style(position))
    for each in candidates:
        if each["chosen"]:
            axes.scatter(each["speedup"], each["loss"], s=200, facecolors="none", edgecolors="black", label="chosen")
    axes.margins(0.12)
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def curves_picture(stages: Sequence[Sequence[Mapping[str, float]]]) -> Figure:
    """The loss in each training stage, from its logged rows; and the gates' expected sparsity against its target."""
    has_gates = any("expected_sparsity" in rows[0] for rows in stages)
    figure = Figure((PANEL[0] * (1 + has_gates), PANEL[1]), layout="constrained")
    panels = figure.subplots(1, 1 + has_gates, squeeze=False)[0]
    done = 0.0
    for rows in stages:
        steps = [done + row["step"] for row in rows]
        done = steps[-1]
        panels[0].plot(steps, [row["loss"] for row in rows], marker=".", markersize=3)
        if "expected_sparsity" in rows[0]:
            panels[1].plot(
                steps, [row["expected_sparsity"] for row in rows], marker=".", markersize=3, label="expected"
            )
            panels[1].plot(steps, [row["target_sparsity"] for row in rows], "--", color="grey", label="target")
            panels[1].legend(frameon=False)
    for axes, name in zip(panels, ("loss", "sparsity")):
        axes.set(xlabel="step", ylabel=name)
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def heat_map(similarity: Sequence[Sequence[float]]) -> Figure:
    figure, axes = _panel("teacher layer", "teacher layer")
    figure.colorbar(axes.imshow(similarity, vmax=1, origin="lower"), label="linear CKA")
    return figure


def lines(
    series: Sequence[tuple[Sequence[float], Sequence[float]] | None], x: str, y: str, marked: bool = True
) -> Figure:
    """One line a model, or a gap where it has none. Models are numbered, so no name is drawn."""
    figure, axes = _panel(x, y)
    for position, points in enumerate(series):
        if points is not None:
            style = _style(position) if marked else {"color": _style(position)["color"]}
            axes.plot(*points, **style, markersize=4, label=f"#{position + 1}")
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def scatter(points: Sequence[tuple[float, float | None]], x: str, y: str) -> Figure:
    figure, axes = _panel(x, y)
    for position, (across, up) in enumerate(points):
        if up is not None:
            axes.scatter(across, up, **_style(position), s=45)
            axes.annotate(f"#{position + 1}", (across, up), (5, 4), textcoords="offset points")
    axes.margins(0.15)
    axes.set_xlim(0, 1.15 * max(across for across, _ in points))
    return figure
