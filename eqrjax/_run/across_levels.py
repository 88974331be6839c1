"""Running the models that tie levels together: reduced rank, and common slopes."""

from typing import Any, NamedTuple

import jax
import numpy as np

from eqrjax._input.dataset import Dataset
from eqrjax._run import batch
from eqrjax._run.resampling import map_reweighted
from eqrjax._run.units import Units
from eqrjax.core._gmm import reduced_rank
from eqrjax.core._linear import composite
from eqrjax.core._numerics.design import whiten
from eqrjax.core._numerics.subspace import in_use


class Settings(NamedTuple):
    method: str
    width: int
    bandwidth: float | None  # in the caller's units
    densities: np.ndarray | None


class Fits(NamedTuple):
    """Leading axes are (row of weights, rank)."""

    estimates: np.ndarray
    objective: np.ndarray
    bandwidth: np.ndarray
    converged: np.ndarray


def numbers_needed(X: np.ndarray, levels: int, method: str, width: int) -> int:
    """Estimate the working memory of one fit, in numbers."""
    n, p = X.shape
    coefficients, free = levels * (p + 1), (levels + p) * (width + 1)
    dense = 6 * coefficients**2 * (method == "density_gmm")
    return (
        n * (levels * (20 if method == "check_loss" else 8) + 4 * p)
        + 6 * free * (coefficients + free)
        + dense
    )


def _fit(data: tuple, rank: jax.Array, *, width: int | None, **static: Any) -> reduced_rank.ReducedRankFit:
    X, y, weights, taus, bandwidth, densities = data
    used = None if width is None else in_use(rank, width).astype(y.dtype)
    return reduced_rank.fit_reduced_rank(X, y, taus, weights, used, bandwidth, densities, **static)


def reduced_rank_fits(
    data: Dataset,
    weights: np.ndarray,
    levels: np.ndarray,
    ranks: np.ndarray,
    units: Units,
    settings: Settings,
    optimizer: Any,
    label: str,
) -> Fits:
    """Fit each of the increasing ranks under each row of the (B, n) weights."""
    bandwidth = None if settings.bandwidth is None else settings.bandwidth / units.y_scale
    densities = None if settings.densities is None else settings.densities / settings.densities.mean()
    working = (
        units.predictors(data.X),
        units.response(data.y),
        *map(units.cast, (weights, levels, bandwidth, densities)),
    )
    is_full, parts = ranks == min(len(data.names), len(levels)), []
    for chosen, width in (~is_full, settings.width), (is_full, None):
        if chosen.any():
            size = 8 * numbers_needed(data.X, len(levels), settings.method, settings.width)
            with batch.precision(units.dtype):
                options = {
                    "item_bytes": size,
                    "most": 1,
                    "label": label,
                    "method": settings.method,
                    "optimizer": optimizer,
                }
                found = map_reweighted(_fit, working, ranks[chosen].astype(np.int32), width=width, **options)
            objective = found.objective * (units.y_scale if settings.method == "check_loss" else 1)
            parts.append(
                (
                    units.estimates(found.intercept, found.coef),
                    objective,
                    found.bandwidth * units.y_scale,
                    found.converged,
                )
            )
    return Fits(*(np.concatenate(values, axis=1) for values in zip(*parts, strict=True)))


def _densities(X: jax.Array, y: jax.Array, taus: jax.Array, weights: jax.Array) -> jax.Array:
    return reduced_rank.difference_densities(whiten(X, weights).matrix, y, taus, weights)


def working_densities(data: Dataset, levels: np.ndarray, units: Units) -> np.ndarray:
    """Return the (n, K) densities that weight ``"density_gmm"`` by default, up to a common factor."""
    with batch.precision(units.dtype):
        working = (
            units.predictors(data.X),
            units.response(data.y),
            units.cast(levels),
            units.cast(data.row_weights),
        )
        return np.asarray(batch.call(_densities, *working), float)


def _fit_composite(data: tuple, taus: jax.Array) -> composite.CompositeFit:
    X, y, weights = data
    return composite.composite_qr(X, y, taus, weights=weights)


def composite_fits(
    data: Dataset, weights: np.ndarray, levels: np.ndarray, units: Units
) -> tuple[np.ndarray, np.ndarray]:
    """Return (B, K, 1 + p) estimates for the (B, n) weights, and whether each converged."""
    working = units.predictors(data.X), units.response(data.y), units.cast(weights)
    with batch.precision(units.dtype):
        size = 8 * len(data.y) * (16 * len(levels) + 4 * len(data.names))
        found = map_reweighted(
            _fit_composite, working, units.cast(levels[None]), item_bytes=size, label="fitting"
        )
    return units.estimates(found.intercept[:, 0], found.coef.repeat(len(levels), axis=1)), found.converged[
        :, 0
    ]
