"""A panel for each predictor, with a curve along it for each level."""

from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from eqrjax._errors import InputError
from eqrjax._input.dataset import Dataset
from eqrjax._input.sweep import Sweep
from eqrjax._results.plots.figure import GREY, add_legend, literal, panels
from eqrjax._results.plots.quantiles import MOST_IN_LEGEND, draw_levels, draw_over_rows
from eqrjax._results.printing import evenly_chosen

_MOST_TICKS = 300
_MOST_CHARTS = 12
_MOST_LABELLED = 11


class Curve(NamedTuple):
    title: str
    along: Sweep
    values: np.ndarray  # (grid, K)
    limits: np.ndarray | None  # (grid, K, 2)


def side_by_side(curves: list[Curve], levels: np.ndarray, label: str) -> Figure:
    """Ticks along the foot of each panel show where the rows lie."""
    figure, axes = panels(len(curves), (3.4, 2.6))
    for panel, (title, along, values, limits) in zip(axes, curves, strict=True):
        draw_levels(panel, along, levels, values, limits)
        if along.labels is None:
            ticks = np.random.default_rng(0).permutation(along.observed)[:_MOST_TICKS]
            panel.plot(
                ticks, np.zeros(len(ticks)), "|", color=GREY, alpha=0.5, transform=panel.get_xaxis_transform()
            )
        panel.set_title(literal(title) if title != along.name else "", fontsize="medium")
    figure.supylabel(literal(label), fontsize="medium")
    add_legend(figure, axes[0], MOST_IN_LEGEND)
    return figure


def centile_charts(charts: list[tuple[Dataset, Sweep, np.ndarray]], levels: np.ndarray) -> Figure:
    """Draw each group's (grid, K) quantiles over its rows, with the centiles written at their ends."""
    if len(charts) > _MOST_CHARTS:
        raise InputError(
            f"by has {len(charts)} values, and a chart has room for {_MOST_CHARTS}. Name a category."
        )
    figure, axes = panels(len(charts), (6.4 if len(charts) == 1 else 4.5, 4.4))
    for panel, (data, along, values) in zip(axes, charts, strict=True):
        draw_over_rows(panel, data, along, levels, values, None)
        for k in evenly_chosen(levels, _MOST_LABELLED):
            end = along.grid[-1], values[-1, k]
            panel.annotate(
                f"{100 * levels[k]:g}", end, (3, 0), textcoords="offset points", va="center", fontsize="small"
            )
        if panel is not axes[0]:
            panel.sharey(axes[0])
    return figure
