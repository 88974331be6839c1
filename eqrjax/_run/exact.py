"""Exact quantile regression at many levels."""

import jax
import numpy as np

from eqrjax._run import batch
from eqrjax._run.resampling import map_reweighted
from eqrjax._run.units import Units, whitened
from eqrjax.core._linear import exact_qr, preprocess

# Preprocessing pays from this many rows, if its band is this many times smaller than the data.
_FEWEST_ROWS = 2000
_LEAST_SAVING = 4
_ROWS_FOR_START = 2000
_ROBUST_STEPS = 15


def _at_level(data: tuple, tau: jax.Array) -> exact_qr.QRFit:
    X, y, weights = data
    return exact_qr.qr(X, y, tau, weights=weights)


def solver_bytes(n: int) -> int:
    return 8 * 16 * n


def _preprocessed(rows: preprocess.Rows, item: tuple) -> tuple[jax.Array, jax.Array]:
    return preprocess.solve_preprocessed(rows, *item)


def _starts(
    matrix: np.ndarray, y: np.ndarray, weights: np.ndarray, levels: np.ndarray, share: float
) -> tuple[np.ndarray, np.ndarray]:
    """Guess each level's coefficients and band width, from a rough median regression on some of the rows."""
    coef, stride = (weights * y) @ matrix / weights.sum(), max(1, len(y) // _ROWS_FOR_START)
    matrix, y, weights = matrix[::stride], y[::stride], weights[::stride]
    residual = y - matrix @ coef
    # Least squares on all the rows is the better start, unless outliers have thrown it off.
    for _ in range(_ROBUST_STEPS * bool(np.abs(residual).mean() * 2 < residual.std())):
        closeness = weights / np.hypot(residual, np.median(np.abs(residual)) + np.finfo(float).eps)
        coef = coef + np.linalg.lstsq((matrix.T * closeness) @ matrix, (closeness * residual) @ matrix)[0]
        residual = y - matrix @ coef
    half = np.minimum(levels, 1 - levels) / 2
    low, middle, high = np.quantile(residual, [levels - half, levels, levels + half])
    width = share * (high - low) / (4 * half * np.sqrt(len(coef))) + np.finfo(np.float32).eps
    return coef + np.outer(middle / matrix[0, 0], np.eye(len(coef))[0]), width


def _by_preprocessing(
    X: np.ndarray, y: np.ndarray, weights: np.ndarray, levels: np.ndarray, units: Units
) -> tuple[np.ndarray, np.ndarray]:
    n, order = len(y), X.shape[1] + 1
    matrix, transform = whitened(X, weights / weights.sum())
    y = (y - units.y_center) / units.y_scale
    start, width = _starts(matrix, y, weights, levels, preprocess.band_size(n, order) / n)
    reach = np.sqrt(np.einsum("ij,ij->i", matrix, matrix)) * (weights > 0)
    padded = np.zeros((order + 3, n + -n % preprocess.GROUP), units.dtype)
    padded[:order, :n], padded[order:, :n] = matrix.T, (y, weights / weights.mean(), reach)
    rows, items = (
        preprocess.Rows._make([padded[:order], *padded[order:]]),
        tuple(map(units.cast, (levels, start, width))),
    )
    with batch.precision(units.dtype):
        working, proved = batch.map_batch(_preprocessed, rows, items, item_bytes=8 * 3 * n, label="fitting")
    estimates = units.y_scale * working @ transform.T
    estimates[:, 0] += units.y_center
    return estimates, proved


def exact_fits(
    X: np.ndarray, y: np.ndarray, weights: np.ndarray | None, levels: np.ndarray, units: Units
) -> tuple[np.ndarray, np.ndarray]:
    """Return the (K, 1 + p) estimates in the caller's units, and whether each converged.

    With many rows, preprocessing is tried first. Any level that it cannot prove optimal, as heavy ties can
    cause, is solved on all the rows.
    """
    weights = np.ones(len(y)) if weights is None else weights
    estimates, converged = np.empty((len(levels), X.shape[1] + 1)), np.zeros(len(levels), bool)
    if np.count_nonzero(weights) >= max(
        _FEWEST_ROWS, _LEAST_SAVING * preprocess.band_size(len(y), X.shape[1] + 1)
    ):
        estimates, converged = _by_preprocessing(X, y, weights, levels, units)
    left = ~converged
    if left.any():
        data = units.predictors(X), units.response(y), units.cast(weights)
        with batch.precision(units.dtype):
            most = None if left.all() else 1
            fits = batch.map_batch(
                _at_level,
                data,
                units.cast(levels[left]),
                item_bytes=solver_bytes(len(y)),
                most=most,
                label="fitting",
            )
        estimates[left], converged[left] = units.estimates(fits.intercept, fits.coef), fits.converged
    return estimates, converged


def reweighted_fits(
    X: np.ndarray, y: np.ndarray, weights: np.ndarray, levels: np.ndarray, units: Units
) -> tuple[np.ndarray, np.ndarray]:
    """Do as `exact_fits` for each row of the (B, n) weights."""
    data = units.predictors(X), units.response(y), units.cast(weights)
    with batch.precision(units.dtype):
        size = solver_bytes(len(y)) + 8 * X.size * (X.shape[1] + 4)
        fits = map_reweighted(_at_level, data, units.cast(levels), item_bytes=size, label="resampling")
    return units.estimates(fits.intercept, fits.coef), fits.converged
