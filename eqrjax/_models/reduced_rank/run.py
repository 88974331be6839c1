"""Running the reduced-rank fit at several ranks, and under several rows of weights."""

from typing import Any, NamedTuple

import jax
import numpy as np

from eqrjax._input.dataset import Dataset
from eqrjax._results.saved import saved_as
from eqrjax._run import batch
from eqrjax._run.padding import with_copies
from eqrjax._run.resampling import map_reweighted
from eqrjax._run.units import Units, WorkingData
from eqrjax._run.users_code import current_optimizer
from eqrjax.core._gmm import reduced_rank
from eqrjax.core._linear import separate_fits
from eqrjax.core._numerics.design import whiten
from eqrjax.core._numerics.subspace import in_use

# How many numbers a fit holds for each row and level, by the way that it is solved.
_CHECK_LOSS_NUMBERS = 20
_GMM_NUMBERS = 8
# A fit also holds about this many copies of X, and of each Jacobian or square matrix of its coefficients.
_DESIGN_COPIES = 4
_MATRIX_COPIES = 6


@saved_as("reduced_rank_settings")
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


class _RankData(NamedTuple):
    """What the fits of all ranks share, in working units."""

    X: Any
    y: Any
    weights: Any
    taus: Any
    bandwidth: Any
    densities: Any
    censor: Any


def numbers_needed(X: np.ndarray, levels: int, method: str, width: int) -> int:
    """Estimate the working memory of one fit, in numbers."""
    n, p = X.shape
    per_level = _CHECK_LOSS_NUMBERS if method == "check_loss" else _GMM_NUMBERS
    per_row = levels * per_level + _DESIGN_COPIES * p
    coefficients = levels * (p + 1)
    free = (levels + p) * (width + 1)
    jacobians = free * (coefficients + free)
    weight_matrix = coefficients**2 if method == "density_gmm" else 0
    return n * per_row + _MATRIX_COPIES * (jacobians + weight_matrix)


def _fit(
    data: _RankData, rank: jax.Array, *, width: int | None, **static: Any
) -> reduced_rank.ReducedRankFit:
    used = None if width is None else in_use(rank, width).astype(data.y.dtype)
    return reduced_rank.fit_reduced_rank(
        data.X, data.y, data.taus, data.weights, used, data.bandwidth, data.densities, data.censor, **static
    )


def _in_callers_units(fit: Any, units: Units, method: str) -> Fits:
    """Convert a `ReducedRankFit` of NumPy arrays. The GMM objectives have no units."""
    return Fits(
        estimates=units.estimates(fit.intercept, fit.coef),
        objective=fit.objective * units.y_scale if method == "check_loss" else fit.objective,
        bandwidth=fit.bandwidth * units.y_scale,
        converged=fit.converged,
    )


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
    X, y, weights, bandwidth, censor = units.data(
        data.X, data.y, weights, settings.bandwidth, data.rows_at(levels)
    )
    densities = (
        None
        if settings.densities is None
        else with_copies(settings.densities / settings.densities.mean(), data.row_weights)
    )
    working = _RankData(X, y, weights, units.cast(levels), bandwidth, units.cast(densities), censor)
    item_bytes = batch.NUMBER_BYTES * numbers_needed(data.X, len(levels), settings.method, settings.width)
    is_full = ranks == min(len(data.names), len(levels))

    def fit(chosen: np.ndarray, width: int | None) -> Fits:
        with batch.precision(units.dtype):
            found = map_reweighted(
                _fit,
                working,
                ranks[chosen].astype(np.int32),
                item_bytes=item_bytes,
                most=1,
                brief=len(weights) == 1,
                label=label,
                width=width,
                method=settings.method,
                optimizer=current_optimizer(optimizer, units.dtype),
            )
        return _in_callers_units(found, units, settings.method)

    parts = [
        fit(chosen, width) for chosen, width in [(~is_full, settings.width), (is_full, None)] if chosen.any()
    ]
    return Fits(*(np.concatenate(values, axis=1) for values in zip(*parts, strict=True)))


def _densities(data: WorkingData, taus: jax.Array) -> jax.Array:
    matrix = whiten(data.X, data.weights).matrix
    return separate_fits.difference_densities(separate_fits.Data(matrix, data.y, taus, data.weights))


def working_densities(data: Dataset, levels: np.ndarray, units: Units) -> np.ndarray:
    """Return the (n, K) densities that weight ``"density_gmm"`` by default, up to a common factor."""
    working = units.data(data.X, data.y, data.row_weights)
    with batch.precision(units.dtype):
        return np.asarray(batch.call(_densities, working, units.cast(levels)), float)[: len(data.y)]
