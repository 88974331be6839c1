"""Exact fits under resampled weights, from the rows near the fit to all the data.

A resample moves the plane only a little. So all share one band of rows, and each row outside it counts only
through the side that it is on. A fit to the band is the fit to all the rows if none of those changes side.
"""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eqrjax._run import batch, exact, padding, progress
from eqrjax._run.threads import one_blas_thread
from eqrjax._run.units import Units
from eqrjax.core._inference.sample import whitened
from eqrjax.core._linear import band

# In units of its standard error, a resample moves the plane by about √d. The band allows this much more.
_SPARE_MOVE = 3
# The band has at least this many rows, and is used only if the data have this many times more.
_LEAST_ROWS = 1000
_LEAST_SAVING = 3
# If no more than this share of the resamples leave the band, they are fitted one at a time. That reuses the
# program of the first fit, and so compiles nothing.
_FEW_LEFT = 0.1


def _band_size(n: int, order: int) -> int:
    """A move of one standard error takes the plane past about √(nd)/2 rows at the median, on either side."""
    return max(_LEAST_ROWS, round(math.sqrt(n * order) * (math.sqrt(order) + _SPARE_MOVE)))


def _job(data: band.Prepared, item: tuple[Array, Array]) -> tuple[Array, Array]:
    found = band.solve(data, jnp.asarray(0.5, data.y.dtype), *item)
    return found.coef, found.proved


def _pulled_medians(
    matrix: np.ndarray, y: np.ndarray, weights: np.ndarray, pull: np.ndarray, units: Units
) -> tuple[np.ndarray, np.ndarray]:
    """Minimise Σ w|y − matrix b|/2 − pullᵀb for each row of weights and pull, and say which are proved."""
    shares = np.full(len(y), 1 / len(y))
    columns, y, shares, weights = (padding.with_zeros(units.cast(v)) for v in (matrix.T, y, shares, weights))
    with batch.precision(units.dtype):
        data = band.prepare(columns, y, shares)
        items = weights, units.cast(pull)
        coef, proved = batch.map_batch(_job, data, items, item_bytes=exact.band_bytes(len(y)), lean=True)
    return coef.astype(float), proved


def _moves(
    matrix: np.ndarray, residual: np.ndarray, weights: np.ndarray, tau: float, units: Units
) -> tuple[np.ndarray, np.ndarray]:
    """Return how each row of weights changes the whitened coefficients, and whether that is proved."""
    n, order = matrix.shape
    size = _band_size(n, order)
    # No move shorter than a row's distance can take the plane past it.
    distance = np.abs(residual) / np.linalg.norm(matrix, axis=1).clip(np.finfo(float).eps)
    ranked = np.argpartition(distance, size)
    near, far, reach = np.sort(ranked[:size]), ranked[size:], distance[ranked[size]]

    # The check loss is |r|/2 + (τ − 1/2)r. So the band is a median regression, which its own linear terms
    # and all the other rows pull on.
    scores = tau - (residual < 0)
    scores[near] = tau - 0.5
    pull = weights @ (scores[:, None] * matrix)
    near_weights = weights.take(near, axis=1)
    # A move passes about as many rows as it takes to balance the scores again.
    imbalance = pull + near_weights @ (np.sign(residual[near, None]) / 2 * matrix[near])
    weight_passed = 2 * math.sqrt(order) * np.linalg.norm(imbalance, axis=1)
    if reach <= units.resolution or np.mean(weight_passed > near_weights.sum(axis=1)) > _FEW_LEFT:
        return np.zeros_like(pull), np.zeros(len(pull), bool)

    moves, proved = _pulled_medians(matrix[near], residual[near] / reach, near_weights, pull, units)
    moves = np.where(proved[:, None], moves, 0) * reach
    if (is_long := proved & (np.linalg.norm(moves, axis=1) >= reach)).any():
        proved[is_long] = (moves[is_long] @ matrix[far].T / residual[far] < 1).all(axis=1)
    return moves, proved


@one_blas_thread()
def refits(
    X: np.ndarray, y: np.ndarray, weights: np.ndarray, levels: np.ndarray, estimates: np.ndarray, units: Units
) -> tuple[np.ndarray, np.ndarray]:
    """Return (B, K, 1 + p) fits under (B, n) weights, and which converged. ``estimates`` are near them."""
    order = X.shape[1] + units.intercept
    size = _band_size(len(y), order)
    found = np.zeros((len(weights), *estimates.shape))
    converged = np.zeros(found.shape[:2], bool)
    if len(y) >= _LEAST_SAVING * size and band.pays(size, order) and np.isfinite(estimates).all():
        matrix, transform = whitened(X, np.full(len(y), 1 / len(y)), units.intercept)
        with progress.bar("resampling", len(levels)) as show:
            for k, (tau, plane) in enumerate(zip(levels, estimates, strict=True)):
                moves, converged[:, k] = _moves(matrix, y - plane[0] - X @ plane[1:], weights, tau, units)
                found[:, k] = plane + moves @ transform.T
                show(1)
    left = np.flatnonzero(~converged.all(axis=1))
    if len(left) == len(weights):
        return exact.exact_fits(X, y, weights, levels, units, "resampling")[:2]
    for rows in left if len(left) <= _FEW_LEFT * len(weights) else [left]:
        found[rows], converged[rows], *_ = exact.exact_fits(X, y, weights[rows], levels, units, "resampling")
    return found, converged
