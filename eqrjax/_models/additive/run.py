"""Running an additive fit, once or under many rows of weights."""

from typing import Any

import jax
import numpy as np

from eqrjax._input.dataset import Dataset
from eqrjax._results.saved import saved_as
from eqrjax._run import batch
from eqrjax._run.resampling import map_reweighted
from eqrjax._run.units import Units
from eqrjax.core._additive.solver import GRID_LEVELS, PATTERNS, Grid, Solved, solve
from eqrjax.core._additive.splines import Penalty

# A fit holds about this many numbers for each row and level of the grid.
_NUMBERS = 8

saved_as("additive_grid", coef="grid p", ridge="patterns p", freedom="patterns p", spread="n")(Grid)


def _job(data: tuple, taus: Any, *, keeps_grid: bool) -> Solved:
    X, y, weights, penalty = data
    found = solve(X, y, taus, weights, penalty)
    return found if keeps_grid else found._replace(grid=None)


def _solved(data: Dataset, weights: np.ndarray, levels: np.ndarray, units: Units, keeps_grid: bool) -> Solved:
    """Fit under each row of (B, n) weights, in working units."""
    penalty = Penalty.of(data.curves[0].columns.start, [(c.spline, c.shapes) for c in data.curves], data.y)
    penalty = jax.tree.map(lambda values: values if values.dtype == bool else units.cast(values), penalty)
    numbers = len(data.y) * (_NUMBERS * GRID_LEVELS + len(data.names)) + (PATTERNS * len(data.names)) ** 2
    with batch.precision(units.dtype):
        found = map_reweighted(
            _job,
            (*units.data(data.X, data.y, weights)[:3], penalty),
            units.cast(levels[None]),
            item_bytes=batch.NUMBER_BYTES * numbers,
            most=1,
            label="fitting",
            keeps_grid=keeps_grid,
        )
    return jax.tree.map(lambda values: values[:, 0], found)


def refits(
    data: Dataset, weights: np.ndarray, levels: np.ndarray, units: Units
) -> tuple[np.ndarray, np.ndarray]:
    found = _solved(data, weights, levels, units, keeps_grid=False)
    return units.estimates(found.intercept, found.coef), np.repeat(
        found.converged[:, None], len(levels), axis=1
    )


def fit(data: Dataset, levels: np.ndarray, units: Units) -> tuple[np.ndarray, np.ndarray, np.ndarray, Grid]:
    """Return the estimates, whether each level converged, their places in the grid, and the grid."""
    found = _solved(data, data.row_weights[None], levels, units, keeps_grid=True)
    first = jax.tree.map(lambda values: np.asarray(values[0], float), found)
    own = units.estimates(first.grid.intercept, first.grid.coef)
    grid = first.grid._replace(
        intercept=own[:, 0],
        coef=own[:, 1:],
        ridge=first.grid.ridge / units.y_scale**2,
        least_spread=first.grid.least_spread * units.y_scale,
        spread=first.grid.spread[: len(data.y)] * units.y_scale,
    )
    return (
        units.estimates(first.intercept, first.coef),
        np.full(len(levels), found.converged[0]),
        first.places,
        grid,
    )
