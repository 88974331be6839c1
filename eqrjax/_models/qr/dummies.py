"""An exact fit whose design holds the dummies of a large category, by the solver that absorbs them."""

from typing import NamedTuple

import numpy as np

from eqrjax._input.dataset import Dataset
from eqrjax._input.term_names import large_categories
from eqrjax._models.panel import run
from eqrjax._run import exact
from eqrjax._run.units import Units
from eqrjax.core._panel.effects import Effects
from eqrjax.core._panel.estimate import Panel


class Dummies(NamedTuple):
    columns: list[int]
    codes: np.ndarray  # each row's level
    coding: np.ndarray  # (levels, levels): each level's row of any constant and of those columns


def largest_in(data: Dataset) -> Dummies | None:
    """Return the largest category of many levels whose columns, with any intercept, give each its effect."""
    columns = max(large_categories(data).values(), key=len, default=None)
    if columns is None or len(columns) == len(data.names):
        return None
    # Whatever the contrasts, rows of one level agree in these columns, and so in a random sum of them.
    sums = np.zeros(len(data.y))
    for column, factor in zip(columns, np.random.default_rng(0).random(len(columns)), strict=True):
        sums += factor * data.X[:, column]
    _, first, codes = np.unique(sums, return_index=True, return_inverse=True)
    if len(first) != len(columns) + data.intercept:
        return None
    coding = np.column_stack([np.ones(len(first)), data.X[first][:, columns]])[:, data.free]
    return Dummies(columns, codes.astype(np.int32), coding)


def fits(
    data: Dataset, dummies: Dummies, weights: np.ndarray, levels: np.ndarray, units: Units
) -> exact.Fits:
    """Fit each level under each row of (B, n) weights."""
    others = np.delete(np.arange(len(data.names)), dummies.columns)
    panel = Panel(Effects(dummies.codes[None], (len(dummies.coding),)), None, "exact")
    found = run.fits(data.X[:, others], data.y, weights, panel, levels, units.of_columns(others))
    estimates = np.zeros((*found.converged.shape, 1 + len(data.names)))
    estimates[..., 1 + others] = found.estimates[..., 1:]
    own = np.append(0, 1 + np.array(dummies.columns))[data.free]
    estimates[..., own] = found.effects @ np.linalg.inv(dummies.coding).T
    return exact.Fits(estimates, found.converged, found.effort, np.zeros_like(found.converged))
