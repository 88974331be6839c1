"""Exact quantile regression at many levels."""

import jax
import numpy as np

from eqrjax._run import batch
from eqrjax._run.resampling import map_reweighted
from eqrjax._run.units import Units
from eqrjax.core import _qr


def _at_level(data: tuple, tau: jax.Array) -> _qr.QRFit:
    X, y, weights = data
    return _qr.qr(X, y, tau, weights=weights)


def solver_bytes(n: int) -> int:
    return 8 * 16 * n


def exact_fits(
    X: np.ndarray, y: np.ndarray, weights: np.ndarray | None, levels: np.ndarray, units: Units
) -> tuple[np.ndarray, np.ndarray]:
    """Return the (K, 1 + p) estimates in the caller's units, and whether each converged."""
    data = units.predictors(X), units.response(y), units.cast(np.ones(len(y)) if weights is None else weights)
    with batch.precision(units.dtype):
        fits = batch.map_batch(
            _at_level, data, units.cast(levels), item_bytes=solver_bytes(len(y)), label="fitting"
        )
    return units.estimates(fits.intercept, fits.coef), fits.converged


def reweighted_fits(
    X: np.ndarray, y: np.ndarray, weights: np.ndarray, levels: np.ndarray, units: Units
) -> tuple[np.ndarray, np.ndarray]:
    """Do as `exact_fits` for each row of the (B, n) weights."""
    data = units.predictors(X), units.response(y), units.cast(weights)
    with batch.precision(units.dtype):
        size = solver_bytes(len(y)) + 8 * X.size * (X.shape[1] + 4)
        fits = map_reweighted(_at_level, data, units.cast(levels), item_bytes=size, label="resampling")
    return units.estimates(fits.intercept, fits.coef), fits.converged
