"""Figures of contours."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy.spatial import ConvexHull

from eqrjax._results import plots

_STYLES: tuple[Any, ...] = ("-", "--", "-.", ":")


class Slice(NamedTuple):
    label: str
    contours: list[np.ndarray]  # one for each level
    bands: list[tuple[np.ndarray, np.ndarray]]


class Layer(NamedTuple):
    label: str
    responses: np.ndarray
    slices: list[Slice]


def _closed(polygon: np.ndarray) -> np.ndarray:
    return np.concatenate([polygon, polygon[:1]])


def _draw_slice(panel: Any, piece: Slice, colour: Any) -> None:
    for inner, outer in piece.bands:
        panel.fill(
            *np.concatenate([_closed(outer), _closed(inner)[::-1]]).T, color=colour, alpha=0.2, linewidth=0
        )
    for index, corners in enumerate(piece.contours):
        if corners.shape[1] == 2:
            panel.plot(
                *_closed(corners).T, color=colour, linestyle=_STYLES[index % len(_STYLES)], linewidth=1.5
            )
        elif len(corners):
            panel.plot_trisurf(
                *corners.T, triangles=ConvexHull(corners).simplices, color=colour, alpha=0.25, linewidth=0
            )


def draw(layers: Sequence[Layer], levels: np.ndarray, names: Sequence[str]) -> Figure:
    """Colour tells the slices or the groups apart, and the line style the levels."""
    panel: Any
    figure, (panel,) = plots.panels(1, (6.5, 5.5), projection="3d" if len(names) == 3 else None)
    handles = []
    for layer, colour, palette in zip(
        layers, (plots.BLUE, plots.ORANGE), ("viridis", "autumn"), strict=False
    ):
        panel.scatter(
            *layer.responses.T, s=4, color=colour if len(layers) > 1 else plots.GREY, alpha=0.15, linewidths=0
        )
        shades = (
            colormaps[palette](np.linspace(0, 0.8, len(layer.slices))) if len(layer.slices) > 1 else [colour]
        )
        for piece, shade in zip(layer.slices, shades, strict=True):
            _draw_slice(panel, piece, shade)
            if label := ", ".join(str(part) for part in (layer.label, piece.label) if part):
                handles.append(Line2D([], [], color=shade, label=plots.literal(label)))
    for index, tau in enumerate(levels):
        handles.append(
            Line2D(
                [],
                [],
                color="black",
                linestyle=_STYLES[index % len(_STYLES)] if len(names) == 2 else "",
                label=f"τ = {tau:g}",
            )
        )
    panel.set(**{f"{axis}label": plots.literal(name) for axis, name in zip("xyz", names, strict=False)})
    figure.legend(handles=handles, loc="outside upper center", ncols=min(len(handles), 3), frameon=False)
    return figure
