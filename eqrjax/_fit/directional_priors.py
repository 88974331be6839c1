"""The priors of directional quantiles, restated for each regression in its working units."""

from typing import Any, NamedTuple

import numpy as np

from eqrjax._errors import InputError, listed
from eqrjax._input import options
from eqrjax._input.dataset import Dataset
from eqrjax._input.frames import as_array
from eqrjax._input.priors import checked_prior
from eqrjax._results import halfspaces
from eqrjax._results.directional import DirectionalResult
from eqrjax._run.directional import Geometry, complements
from eqrjax._run.units import triangular_factor
from eqrjax.core._bayes.prior import Prior

# A coefficient on which a prior says nothing gets this sd, in working units where the responses' sd is one.
_VAGUE_SD = 1e3
# Depth is taken over this many directions for each dimension beyond the first.
_MEDIAN_DIRECTIONS = 180


class SphericalPrior(NamedTuple):
    """The belief that each contour is a sphere about the Tukey median (Guggisberg, section 2.3).

    Attributes
    ----------
    distance : float, or one for each level
        The expected distance from the median to the contour, at x = 0, in the units of the responses.
    distance_sd : float, or one for each level
    tilt_sd : float
        The sd of each slope on the responses across a direction. A sphere has them all zero.
    coef_mean, coef_sd : float, or one for each predictor
        The prior of the slopes on x, which shrink the sphere. It is vague unless the sd is given.
    center : (k,) array, optional
        The median. By default it is estimated, by `tukey_median`.
    """

    distance: Any
    distance_sd: Any
    tilt_sd: Any = 1.0
    coef_mean: Any = 0.0
    coef_sd: Any = None
    center: Any = None


def median_of(data: Dataset, geometry: Geometry) -> np.ndarray:
    white = (data.y - geometry.y_center) @ geometry.whitening
    center = halfspaces.tukey_center(white, data.row_weights, _MEDIAN_DIRECTIONS * (white.shape[1] - 1))
    return geometry.y_center + np.linalg.solve(geometry.whitening.T, center)


def _vector(value: Any, name: str, count: int, *, positive: bool = False) -> np.ndarray:
    values = options.positive(value, f"prior.{name}") if positive else as_array(value, f"prior.{name}")
    if values.shape not in ((), (count,)) or not np.isfinite(values).all():
        raise InputError(f"prior.{name} must be a finite number, or {count} of them, not {value!r}.")
    return np.broadcast_to(values, (count,))


def _paper_coordinates(geometry: Geometry, center: np.ndarray) -> np.ndarray:
    """Return the map from estimates to the paper's (α, β_y, β_x), for responses measured from ``center``."""
    (count, k), p = geometry.directions.shape, len(geometry.x_scale)
    matrix = np.zeros((count, k + p, 1 + k + p))
    matrix[:, 0, 0], matrix[:, 0, 1 : 1 + k] = 1, -center
    matrix[:, 1:k, 1 : 1 + k], matrix[:, k:, 1 + k :] = (
        -complements(geometry.directions).swapaxes(1, 2),
        np.eye(p),
    )
    return matrix


def _stated(
    prior: Prior | SphericalPrior, data: Dataset, levels: np.ndarray, geometry: Geometry
) -> tuple[np.ndarray, ...]:
    """Return rows R on the estimates, and (K, rows) targets t: the prior is R·estimates ~ N(t, I)."""
    k, p = data.y.shape[1], len(data.names)
    if isinstance(prior, SphericalPrior):
        center = median_of(data, geometry) if prior.center is None else _vector(prior.center, "center", k)
        slope_sd = (
            np.full(p, np.inf)
            if prior.coef_sd is None
            else _vector(prior.coef_sd, "coef_sd", p, positive=True)
        )
        others = (
            np.append(np.zeros(k - 1), _vector(prior.coef_mean, "coef_mean", p)),
            np.append(_vector(prior.tilt_sd, "tilt_sd", k - 1, positive=True), slope_sd),
        )
        firsts = (
            -_vector(prior.distance, "distance", len(levels), positive=True),
            _vector(prior.distance_sd, "distance_sd", len(levels), positive=True),
        )
        mean, sd = (
            np.column_stack([first, np.tile(rest, (len(levels), 1))])
            for first, rest in zip(firsts, others, strict=True)
        )
        return _paper_coordinates(geometry, center) / sd[:, None, :, None], mean / sd
    if unused := [
        name
        for name in ("scale", "scale_shape", "scale_rate", "eta_precision")
        if getattr(prior, name) is not None
    ]:
        raise InputError(
            f"directional_qr takes a normal prior on the coefficients, so drop {listed(unused)}. To fix σ, "
            "pass scale=."
        )
    free = k - 1 + (0 if geometry.local else p)
    prior, root, mean = checked_prior(prior, free, "hmc"), np.zeros((k + p, k + p)), np.zeros(k + p)
    if prior.coef_cov is not None:
        covariance = prior.coef_cov if prior.coef_cov.ndim == 2 else np.eye(free) * prior.coef_cov
        root[1 : 1 + free, 1 : 1 + free], mean[1 : 1 + free] = (
            np.linalg.inv(np.linalg.cholesky(covariance)),
            0 if prior.coef_mean is None else prior.coef_mean,
        )
    target = root @ mean
    if prior.intercept_sd is not None:
        root[0, 0], root[0, 1 : 1 + free] = (
            1 / prior.intercept_sd,
            (0 if prior.anchor is None else prior.anchor) / prior.intercept_sd,
        )
        target[0] = (0 if prior.intercept_mean is None else prior.intercept_mean) / prior.intercept_sd
    return np.stack([root @ _paper_coordinates(geometry, np.zeros(k))] * len(levels)), np.tile(
        target, (len(levels), 1)
    )


def _learned(
    earlier: DirectionalResult, data: Dataset, levels: np.ndarray, geometry: Geometry
) -> tuple[np.ndarray, ...]:
    """Do as `_stated`, for the normal approximation to an earlier fit."""
    if geometry.local or earlier.at is not None:
        raise InputError(
            "A local model cannot give or take an earlier fit as its prior. Fit all the rows together."
        )
    if (earlier.names, earlier._data.responses) != (data.names, data.responses):
        raise InputError(
            f"The earlier fit is of {listed(earlier._data.responses)} on ({listed(earlier.names)}). Fit "
            "the same columns, in that order."
        )
    if earlier._data.coding and data.coding and repr(earlier._data.coding) != repr(data.coding):
        raise InputError(
            "The formula's columns differ from the earlier fit's, since its transforms or categories "
            "depend on the data. Build them beforehand."
        )
    indexes = [earlier._level_index(float(tau)) for tau in levels]
    coordinates = _paper_coordinates(geometry, geometry.y_center)
    covariance = earlier._covariances_of("posterior" if "posterior" in earlier.kinds else None)[indexes, 0]
    rows = np.linalg.solve(
        np.linalg.cholesky(coordinates @ covariance @ coordinates.swapaxes(1, 2)), coordinates
    )
    return rows, (rows @ earlier._estimates[indexes, 0, :, :, None])[..., 0]


def working_prior(
    prior: Any, scale: float | None, data: Dataset, levels: np.ndarray, geometry: Geometry
) -> Prior:
    """Return a prior whose fields have one entry for each of the K·M·D regressions."""
    shape = len(levels), len(geometry.points), len(geometry.directions)
    fixed = Prior(scale=None if scale is None else np.broadcast_to(scale * geometry.stretch, shape).ravel())
    if prior is None or callable(prior):
        return fixed
    if not isinstance(prior, Prior | SphericalPrior | DirectionalResult):
        raise InputError(
            "prior must be a Prior, a SphericalPrior, an earlier directional fit or a function, not "
            f"{type(prior).__name__}."
        )
    rows, target = (
        _learned(prior, data, levels, geometry)
        if isinstance(prior, DirectionalResult)
        else _stated(prior, data, levels, geometry)
    )
    target = target[:, None, None] if target.ndim == 2 else target[:, None]
    offset, matrix = map(np.stack, zip(*map(geometry.affine, range(shape[1])), strict=True))
    design, target = rows[:, None] @ matrix, target - (rows[:, None] @ offset[..., None])[..., 0]
    # One triangular factor holds the whole prior: its first row is the intercept's, given the slopes.
    free = design.shape[-1]
    vague = np.broadcast_to(np.eye(free, free + 1) / _VAGUE_SD, (*shape, free, free + 1))
    factor = triangular_factor(
        np.concatenate([np.concatenate([design, target[..., None]], axis=-1), vague], axis=-2)
    ).reshape(-1, free + 1, free + 1)
    root = np.linalg.inv(factor[:, 1:free, 1:free])
    return fixed._replace(
        intercept_mean=factor[:, 0, free] / factor[:, 0, 0],
        intercept_sd=1 / np.abs(factor[:, 0, 0]),
        anchor=factor[:, 0, 1:free] / factor[:, :1, 0],
        coef_mean=(root @ factor[:, 1:free, free, None])[..., 0],
        coef_cov=root @ root.swapaxes(1, 2),
    )
