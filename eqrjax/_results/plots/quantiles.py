"""Figures that set a fit beside the data: its quantiles over the rows, and the shares of rows below them."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from eqrjax._input import categories
from eqrjax._input.dataset import Dataset
from eqrjax._input.sweep import Sweep
from eqrjax._results.plots.figure import BLUE, GREY, LEVEL_COLOURS, add_legend, literal, panels
from eqrjax._results.printing import evenly_chosen

_INCHES = 6.4, 4.0
_MOST_POINTS = 5000
MOST_IN_LEGEND = 5
# The values of at most this many other variables are written out, in lines of this many characters.
_MOST_HELD = 6
_LINE = 90
# A category's rows are scattered this far to either side of its place.
_SCATTER = 0.25
# With more categories than this, their labels stand upright.
_MOST_LEVEL_LABELS = 6


def _spelt(value: Any) -> str:
    return (
        f"{value:.4g}" if isinstance(value, float) and not value.is_integer() else categories.spelling(value)
    )


def _held_note(held: dict[str, Any]) -> str:
    if len(held) > _MOST_HELD:
        return f"With the other {len(held):,} predictors held fixed"
    values = ", ".join(f"{name} = {_spelt(value)}" for name, value in held.items())
    return "\n".join(map(literal, textwrap.wrap(f"At {values}", _LINE))) if held else ""


def _scatter(panel: Axes, data: Dataset, along: Sweep) -> None:
    rows = np.flatnonzero(data.row_weights > 0)
    generator = np.random.default_rng(0)
    rows = generator.permutation(rows)[:_MOST_POINTS]
    places = along.observed[rows]
    if along.labels is not None:
        places = places + generator.uniform(-_SCATTER, _SCATTER, len(rows))
    panel.scatter(places, data.y[rows], s=9, color=GREY, alpha=0.45, linewidths=0)


def draw_levels(
    panel: Axes, along: Sweep, levels: np.ndarray, fitted: np.ndarray, limits: np.ndarray | None
) -> None:
    """Draw (grid, K) values, and any (grid, K, 2) limits."""
    places, points = along.grid, np.arange(len(along.grid))
    if along.labels is not None:
        # Each category gets a short level line, and NaN lifts the pen before the next.
        places = (along.grid[:, None] + np.array([-1.4, 1.4, np.nan]) * _SCATTER).ravel()
        points = np.repeat(points, 3)
        rotation = 90 if len(along.labels) > _MOST_LEVEL_LABELS else 0
        panel.set_xticks(along.grid, [literal(_spelt(label)) for label in along.labels], rotation=rotation)
    in_legend = evenly_chosen(levels, MOST_IN_LEGEND)
    for k in np.argsort(levels):
        colour = LEVEL_COLOURS(levels[k])
        label = f"τ = {levels[k]:g}" if k in in_legend else None
        panel.plot(places, fitted[points, k], color=colour, linewidth=1.6 if label else 0.8, label=label)
        if limits is not None:
            panel.fill_between(places, *limits[points, k].T, color=colour, alpha=0.18, linewidth=0)
    if along.grid.dtype.kind == "M":
        panel.tick_params("x", rotation=30)
    panel.set_xlabel(literal(along.name))


def draw_over_rows(panel: Axes, data: Dataset, along: Sweep, *curves: Any) -> None:
    _scatter(panel, data, along)
    draw_levels(panel, along, *curves)
    panel.set_ylabel(literal(data.responses[0]))
    panel.set_title(_held_note(along.held), fontsize="small")


def over_rows(
    data: Dataset, along: Sweep, levels: np.ndarray, fitted: np.ndarray, limits: np.ndarray | None
) -> Figure:
    figure, (panel,) = panels(1, _INCHES)
    draw_over_rows(panel, data, along, levels, fitted, limits)
    add_legend(figure, panel, MOST_IN_LEGEND)
    return figure


def calibration(table: Any, title: str) -> Figure:
    """Plot a table of `goodness.calibration`: each level's share below, and a few levels' along the fit."""
    figure, (overall, along) = panels(2, (4.0, 3.4))
    totals = table[table["bin"] == 0]
    overall.plot([0, 1], [0, 1], color="black", linewidth=0.6)
    overall.errorbar(totals["tau"], totals["below"], 2 * totals["se"], fmt="o", color=BLUE, markersize=3)
    overall.set(title=title, xlabel="τ", ylabel="share below ± 2 se")
    levels = np.unique(table["tau"])
    for tau in levels[evenly_chosen(levels, MOST_IN_LEGEND)]:
        bins = table[(table["tau"] == tau) & (table["bin"] > 0)].drop_duplicates("bin")
        colour = LEVEL_COLOURS(tau)
        along.axhline(tau, color=colour, linewidth=0.6, linestyle="--")
        along.errorbar(
            bins["bin"],
            bins["below"],
            2 * bins["se"],
            fmt="o-",
            color=colour,
            markersize=3,
            linewidth=1,
            label=f"τ = {tau:g}",
        )
    along.set(title="Along the fit", xlabel="group of rows, from low fitted quantile to high")
    along.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    add_legend(figure, along, MOST_IN_LEGEND)
    return figure
