"""Running the GMM envelope at any mix of levels, dimensions and row weights."""

from typing import Any, NamedTuple

import jax
import numpy as np

from eqrjax._input.dataset import Dataset
from eqrjax._run import batch, exact
from eqrjax._run.resampling import map_reweighted
from eqrjax._run.units import Units
from eqrjax.core._gmm.envelope import EnvelopeFit, fit_envelope
from eqrjax.core._gmm.envelope_inference import EnvelopeInference, envelope_inference
from eqrjax.core._numerics.design import weighted_mean
from eqrjax.core._numerics.subspace import in_use, split_columns

# A block runs as long as its slowest fit, so small blocks waste the least.
_LARGEST_BLOCK = 4


class Settings(NamedTuple):
    keep: tuple[int, ...]
    width: int
    bandwidth: float | None  # in the caller's units
    moments: str
    starts: int


class Fits(NamedTuple):
    """Leading axes are (row of weights, pair of level and dimension). Bases are padded, in working units."""

    estimates: np.ndarray
    bases: np.ndarray
    objective: np.ndarray
    bandwidth: np.ndarray
    converged: np.ndarray


def _fit(data: tuple, setting: tuple, *, width: int, standardized: bool, **static: Any) -> EnvelopeFit:
    (X, y, weights, bandwidth), (tau, dim) = data, setting
    # Scaling is part of the estimator, so a resample or a fold is scaled by its own sds.
    sd = weighted_mean((X - weighted_mean(X, weights)) ** 2, weights) ** 0.5 if standardized else 1.0
    found = fit_envelope(X / sd, y, tau, weights, in_use(dim, width), bandwidth, **static)
    return found._replace(coef=found.coef / sd)


def _item_bytes(data: Dataset, settings: Settings) -> int:
    n, p = data.X.shape
    moments = p * (p + 5) // 2 if settings.moments == "full" else p * settings.width
    return 8 * (n * (4 * p + p * p // 2 * (n * p * p < 2**24) + 2 * moments) + 12 * moments**2)


def envelope_fits(
    data: Dataset,
    weights: np.ndarray,
    levels: np.ndarray,
    dims: np.ndarray,
    units: Units,
    settings: Settings,
    optimizer: Any,
    label: str,
) -> Fits:
    """Fit each pair of a level and a dimension, under each row of the (B, n) weights."""
    kept, inside = split_columns(len(data.names), settings.keep)
    shape = len(weights), len(levels)
    fits = Fits(
        np.zeros((*shape, 1 + len(data.names))),
        np.zeros((*shape, len(inside), settings.width)),
        np.zeros(shape),
        np.zeros(shape),
        np.zeros(shape, bool),
    )
    for dim, columns in (0, kept), (len(inside), np.arange(len(data.names))):
        if (chosen := dims == dim).any():
            reduced = units._replace(x_center=units.x_center[columns], x_scale=units.x_scale[columns])
            estimates, fits.converged[:, chosen] = exact.reweighted_fits(
                data.X[:, columns], data.y, weights, levels[chosen], reduced
            )
            fits.estimates[np.ix_(np.arange(shape[0]), chosen, np.append(0, columns + 1))] = estimates
    if (chosen := (dims > 0) & (dims < len(inside))).any():
        bandwidth = None if settings.bandwidth is None else units.cast(settings.bandwidth / units.y_scale)
        working = units.predictors(data.X), units.response(data.y), units.cast(weights), bandwidth
        size = _item_bytes(data, settings)
        with batch.precision(units.dtype):
            found = map_reweighted(
                _fit,
                working,
                (units.cast(levels[chosen]), dims[chosen].astype(np.int32)),
                item_bytes=size,
                most=_LARGEST_BLOCK,
                lean=True,
                label=label,
                width=settings.width,
                standardized=units.standardized,
                keep=settings.keep,
                moments=settings.moments,
                starts=settings.starts,
                optimizer=optimizer,
            )
        parts = (
            units.estimates(found.intercept, found.coef),
            found.basis,
            found.objective,
            found.bandwidth * units.y_scale,
            found.converged,
        )
        for target, values in zip(fits, parts, strict=True):
            target[:, chosen] = values
    return fits


def _infer(data: tuple, item: tuple[jax.Array, EnvelopeFit], **static: Any) -> EnvelopeInference:
    X, y, weights = data
    return envelope_inference(item[1], X, y, item[0], weights=weights, **static)


def inference(
    data: Dataset, levels: np.ndarray, fits: Fits, units: Units, settings: Settings
) -> EnvelopeInference:
    """Return the inference, in the caller's units, for fits with one leading axis and 0 < dim < p."""
    units = units._replace(dtype="float64")
    parts = *units.working(fits.estimates), fits.bases, fits.objective, fits.bandwidth / units.y_scale
    items = levels, EnvelopeFit._make([*parts, fits.converged])
    working = units.predictors(data.X), units.response(data.y), data.row_weights
    with batch.precision(units.dtype):
        found = batch.map_batch(
            _infer,
            working,
            items,
            item_bytes=_item_bytes(data, settings),
            most=1,
            lean=True,
            keep=settings.keep,
            standardized=units.standardized,
        )
    return EnvelopeInference(
        units.jacobian @ found.influence,
        units.jacobian @ found.asymptotic_cov @ units.jacobian.T,
        found.statistic,
    )
