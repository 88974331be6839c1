"""Figures of the coefficients: against τ, or along the columns if there are many."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from eqrjax._results.plots.figure import BLUE, GREY, LEVEL_COLOURS, ORANGE, add_legend, literal, panels
from eqrjax._results.printing import evenly_chosen

_WIDE_INCHES = 8.0, 3.4
# Up to this many columns are each named along an axis, and up to the next many curves in a legend.
_MOST_NAMED = 40
_MOST_IN_LEGEND = 7


def _curve(
    panel: Axes, levels: np.ndarray, values: np.ndarray, colour: str, label: str, is_main: bool
) -> None:
    """Draw (K, 3) values, which are the estimate and its two limits."""
    order = np.argsort(levels)
    levels = levels[order]
    estimate, lower, upper = values[order].T
    if len(levels) == 1:
        where = levels + (0 if is_main else 0.03)
        panel.vlines(where, lower, upper, colour)
        panel.plot(where, estimate, "o", color=colour, label=label)
        panel.set_xlim(0, 1.05)
        return
    panel.fill_between(levels, lower, upper, color=colour, alpha=0.25 if is_main else 0.15, linewidth=0)
    marker = "o" if is_main and len(levels) < 25 else ""
    panel.plot(
        levels,
        estimate,
        "-" if is_main else "--",
        color=colour,
        marker=marker,
        markersize=3,
        linewidth=1.4 if is_main else 1,
        label=label,
    )


def against_levels(
    levels: np.ndarray,
    terms: Sequence[str],
    fitted: np.ndarray,
    label: str,
    plain: np.ndarray | None,
    mean: np.ndarray | None = None,
    mean_label: str = "Least squares",
) -> Figure:
    """Plot (K, terms, 3) estimates and limits against τ, with those of plain quantile regression behind.

    ``mean`` holds the same for least squares, as (terms, 3).
    """
    figure, axes = panels(len(terms))
    for j, (panel, term) in enumerate(zip(axes, terms, strict=True)):
        if plain is not None:
            _curve(panel, levels, plain[:, j], GREY, "Plain quantile regression", False)
        _curve(panel, levels, fitted[:, j], BLUE, label, True)
        if mean is not None:
            panel.axhline(mean[j, 0], color=ORANGE, linewidth=1.2, label=mean_label)
            for limit in mean[j, 1:]:
                panel.axhline(limit, color=ORANGE, linewidth=0.8, linestyle=":")
        if panel.get_ylim()[0] < 0 < panel.get_ylim()[1]:
            panel.axhline(0, color="black", linewidth=0.5)
        panel.set(title=literal(term), xlabel="τ")
    # Two long labels side by side would run off a narrow figure.
    add_legend(figure, axes[0], columns=2 if len(terms) > 2 else 1)
    return figure


def with_sets(
    levels: np.ndarray, term: str, estimates: np.ndarray, sets: list[list[tuple[float, float]]], label: str
) -> Figure:
    """Plot one coefficient against τ, with each level's confidence set, whose pieces may be unbounded."""
    figure, (panel,) = panels(1)
    pieces = np.array(
        [(tau, *piece) for tau, own in zip(levels, sets, strict=True) for piece in own]
    ).reshape(-1, 3)
    shown = np.append(estimates, pieces[:, 1:])
    shown = np.append(shown[np.isfinite(shown)], 0)
    ends = np.array([shown.min(), shown.max()]) + (np.ptp(shown) or 1) * np.array([-0.15, 0.15])
    lower, upper = np.clip(pieces[:, 1:], ends[0], ends[1]).T
    panel.vlines(pieces[:, 0], lower, upper, BLUE, label=label)
    for edges, end, arrow in zip(pieces[:, 1:].T, ends, "v^", strict=True):
        panel.plot(pieces[np.isinf(edges), 0], np.full(np.isinf(edges).sum(), end), arrow, color=BLUE)
    panel.plot(levels, estimates, "o", color="black", markersize=4, label="Estimate")
    panel.axhline(0, color="black", linewidth=0.5)
    panel.set(title=literal(term), xlabel="τ", xlim=(0, 1))
    add_legend(figure, panel)
    return figure


def _numbers_in(names: Sequence[str]) -> tuple[str, np.ndarray] | None:
    """Return the stem and the numbers of names such as nm900, nm902, if they are all in order."""
    matches: list[Any] = [re.fullmatch(r"(\D*)(\d+\.?\d*)(\D*)", name) for name in names]
    if not all(matches) or len({(match[1], match[3]) for match in matches}) > 1:
        return None
    numbers = np.array([float(match[2]) for match in matches])
    is_ordered = (np.diff(numbers) > 0).all() or (np.diff(numbers) < 0).all()
    return ((matches[0][1] + matches[0][3]).strip(" _.") or "column", numbers) if is_ordered else None


def along_columns(names: Sequence[str], levels: np.ndarray, coef: np.ndarray, label: str) -> Figure:
    """Plot (K, p) slopes against their columns: as points if those are few, and otherwise as curves."""
    figure, (panel,) = panels(1, _WIDE_INCHES)
    is_named = len(names) <= _MOST_NAMED
    axis, places = (None if is_named else _numbers_in(names)) or ("column", np.arange(len(names)))
    in_legend = evenly_chosen(levels, _MOST_IN_LEGEND)
    style: Any = {"marker": "o", "markersize": 4, "linestyle": ""} if is_named else {"linewidth": 1}
    for k in np.argsort(levels):
        name = f"τ = {levels[k]:g}" if k in in_legend else None
        panel.plot(places, coef[k], color=LEVEL_COLOURS(levels[k]), label=name, **style)
    panel.axhline(0, color="black", linewidth=0.5)
    panel.set(xlabel="" if is_named else literal(axis), ylabel=label)
    if is_named:
        panel.set_xticks(places, [literal(name) for name in names], rotation=90)
    add_legend(figure, panel, _MOST_IN_LEGEND)
    return figure
