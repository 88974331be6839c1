"""Running the exact solver at many levels, and under many rows of weights.

Its two routes are compiled apart here, so that a first call waits for the fall-back only if it is needed.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from eqrjax._run import batch, padding
from eqrjax._run.threads import one_blas_thread
from eqrjax._run.units import Units
from eqrjax.core._inference.sample import whitened
from eqrjax.core._linear import band, exact_solver
from eqrjax.core._linear.exact_solver import Solved
from eqrjax.core._linear.interior_point import Effort

# How many numbers a fit holds for each row: in the interior point, and in an attempt on a band.
_SOLVER_NUMBERS = 16
_BAND_NUMBERS = 4
# A fit with weights of its own also holds a table of column products, and about this many copies of X.
_DESIGN_COPIES = 4
# In whitening, every row has at least this part of an equal share, since a resample may miss a category.
_LEAST_SHARE = 1e-8


class Fits(NamedTuple):
    """In the caller's units. The leading axes are the row of weights, if they have rows, and the level."""

    estimates: np.ndarray  # (..., 1 + p)
    converged: np.ndarray
    effort: Effort
    is_known_unique: np.ndarray


class _Tasks(NamedTuple):
    """The fits to make. Each has a level and, unless the weights are one vector for all, a row of them."""

    levels: np.ndarray
    rows: np.ndarray


def solver_bytes(n: int) -> int:
    """Estimate the working memory of one interior point, apart from its design."""
    return batch.NUMBER_BYTES * _SOLVER_NUMBERS * padding.padded_size(n)


def band_bytes(n: int) -> int:
    """Estimate the same for one fit by a band."""
    return batch.NUMBER_BYTES * _BAND_NUMBERS * n


def _band_job(data: tuple, item: tuple) -> Solved:
    (prepared, weights), (tau, own) = data, item
    found = band.solve(prepared, tau, weights if own is None else own)
    return Solved(found.coef, found.proved, found.iterations, found.gap, is_unique=found.is_unique)


def _all_rows_job(data: tuple, item: tuple, *, intercept: bool) -> Solved:
    (X, y, weights), (tau, own) = data, item
    return exact_solver.on_all_rows(X, y, tau, weights if own is None else own, intercept)


def _run(job: Any, data: tuple, weights: np.ndarray, tasks: _Tasks, units: Units, **options: Any) -> Fits:
    """Run a job on padded data. The weights follow the data if all share them, and otherwise the level."""
    shared, own = (weights, None) if weights.ndim == 1 else (None, batch.Rows(weights, tasks.rows))
    with batch.precision(units.dtype):
        found = batch.map_batch(job, (*data, shared), (units.cast(tasks.levels), own), **options)
    effort = Effort(found.iterations, found.gap.astype(float))
    is_unique = found.converged & (False if found.is_unique is None else found.is_unique)
    return Fits(found.estimates.astype(float), found.converged, effort, is_unique)


def _by_band(
    X: np.ndarray, y: np.ndarray, weights: np.ndarray, tasks: _Tasks, units: Units, label: str | None
) -> Fits:
    """Only a fit that is proved optimal counts as converged."""

    def padded(values: np.ndarray) -> np.ndarray:
        return padding.with_zeros(units.cast(values))

    pooled = weights.reshape(-1, len(y)).sum(axis=0)
    shares = pooled / pooled.sum()
    matrix, transform = whitened(X, shares + _LEAST_SHARE / len(y), units.intercept)
    columns = padded(matrix.T)
    del matrix
    with batch.precision(units.dtype):
        prepared = batch.on_device(band.prepare(columns, padded(units.response(y)), padded(shares)))
    del columns
    options = {"item_bytes": band_bytes(len(y)), "lean": True, "label": label}
    found = _run(_band_job, (prepared,), padded(weights), tasks, units, **options)
    estimates = units.y_scale * found.estimates @ transform.T
    estimates[:, 0] += units.y_center
    return found._replace(estimates=estimates)


def _on_all_rows(
    X: np.ndarray, y: np.ndarray, weights: np.ndarray, tasks: _Tasks, units: Units, **options: Any
) -> Fits:
    n, p = X.shape
    own_design = batch.NUMBER_BYTES * n * p * (p + _DESIGN_COPIES) if weights.ndim == 2 else 0
    X, y, weights, *_ = units.data(X, y, weights)
    options |= {"item_bytes": solver_bytes(n) + own_design, "intercept": units.intercept}
    found = _run(_all_rows_job, (X, y), weights, tasks, units, **options)
    return found._replace(estimates=units.estimates(found.estimates[:, 0], found.estimates[:, 1:]))


@one_blas_thread()
def exact_fits(
    X: np.ndarray,
    y: np.ndarray,
    weights: np.ndarray | None,
    levels: np.ndarray,
    units: Units,
    label: str | None = "fitting",
    **options: Any,
) -> Fits:
    """Fit each level, under (n,) weights or under each row of (B, n) ones.

    ``options`` go to `batch.map_batch` if there are too few rows for a band.
    """
    weights = np.ones(len(y)) if weights is None else weights
    leading = weights.shape[:-1]
    resamples = len(weights) if leading else 1
    # Like levels stand together, because a block runs for as long as its slowest member.
    tasks = _Tasks(np.repeat(levels, resamples), np.tile(np.arange(resamples), len(levels)))
    if band.pays(len(y), X.shape[1] + units.intercept):
        found = _by_band(X, y, weights, tasks, units, label)
        if (left := ~found.converged).any():
            unproved = _Tasks(tasks.levels[left], tasks.rows[left])
            again = _on_all_rows(X, y, weights, unproved, units, most=1, label=label)
            found.estimates[left], found.converged[left] = again.estimates, again.converged
            found.effort.gap[left] = again.effort.gap
            found.effort.iterations[left] += again.effort.iterations
    else:
        found = _on_all_rows(X, y, weights, tasks, units, label=label, **options)

    def arranged(values: Any) -> np.ndarray:
        by_level = values.reshape(len(levels), *leading, *values.shape[1:])
        return np.moveaxis(by_level, 0, len(leading))

    return jax.tree.map(arranged, found)
