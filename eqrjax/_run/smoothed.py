"""Smoothed quantile regression at many levels."""

import jax
import numpy as np

from eqrjax._input.dataset import Dataset
from eqrjax._run import batch
from eqrjax._run.resampling import map_reweighted
from eqrjax._run.units import Units
from eqrjax.core._linear import smoothed
from eqrjax.core._numerics.design import Design, column_products, whiten

# In standard errors. Only derivatives of the fit need the core's much tighter default.
_TOLERANCE = 1e-4


def _prepare(X: jax.Array, y: jax.Array, weights: jax.Array, bandwidth: jax.Array | None) -> tuple:
    design = whiten(X, weights)
    pilot = smoothed.pilot_fit(design.matrix, y, weights)
    return (
        design,
        column_products(design.matrix),
        y,
        weights,
        smoothed.chosen_bandwidth(bandwidth, pilot, weights),
        pilot,
    )


def _solve(prepared: tuple, tau: jax.Array) -> tuple[jax.Array, jax.Array]:
    design: Design = prepared[0]
    products, y, weights, bandwidth, pilot = prepared[1:]
    working, _, converged = smoothed.solve_smoothed(
        design.matrix, y, tau, weights, bandwidth, pilot, _TOLERANCE, products
    )
    return design.transform @ working, converged


def _working(data: Dataset, weights: np.ndarray, bandwidth: float | None, units: Units) -> tuple:
    scaled = None if bandwidth is None else units.cast(bandwidth / units.y_scale)
    return units.predictors(data.X), units.response(data.y), units.cast(weights), scaled


def smoothed_fits(
    data: Dataset, levels: np.ndarray, bandwidth: float | None, units: Units
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the (K, 1 + p) estimates, whether each converged, and the bandwidth, in the caller's units."""
    with batch.precision(units.dtype):
        prepared = batch.call(_prepare, *_working(data, data.row_weights, bandwidth, units))
        coef, converged = batch.map_batch(
            _solve, prepared, units.cast(levels), item_bytes=8 * 6 * len(data.y), label="fitting"
        )
    return units.estimates(coef[:, 0], coef[:, 1:]), converged, float(prepared[4]) * units.y_scale


def _at_level(data: tuple, tau: jax.Array) -> smoothed.SmoothedFit:
    X, y, weights, bandwidth = data
    return smoothed.smoothed_qr(X, y, tau, weights=weights, bandwidth=bandwidth)


def reweighted_fits(
    data: Dataset, weights: np.ndarray, levels: np.ndarray, bandwidth: float, units: Units
) -> tuple[np.ndarray, np.ndarray]:
    with batch.precision(units.dtype):
        size = 8 * data.design.size * (len(data.names) + 8)
        fits = map_reweighted(
            _at_level,
            _working(data, weights, bandwidth, units),
            units.cast(levels),
            item_bytes=size,
            label="resampling",
        )
    return units.estimates(fits.intercept, fits.coef), fits.converged
