"""Covariances of directional quantiles, and the bands round their contours."""

from typing import NamedTuple

import numpy as np

from eqrjax._errors import InputError
from eqrjax._inference import halfspaces, jackknife, robust
from eqrjax._inference.densities import kernel_density
from eqrjax._inference.likelihood import Likelihood
from eqrjax._inference.sandwich import inverse_or_nan
from eqrjax._input import options
from eqrjax._input.dataset import Dataset
from eqrjax._input.dependence import Dependence
from eqrjax._run import directional
from eqrjax._run.directional import Geometry
from eqrjax._run.units import rounding_in, whitened
from eqrjax.core._numerics.design import gram

# The jackknife looks at every row for this many draws. Its error is then about 1% of a standard error.
_JACKKNIFE_DRAWS = 1000
_BAND_RAYS = 180
_BAND_BISECTIONS = 40
# A band is followed to this many times the contour's own size before it is called unbounded.
_BAND_REACH = 20.0


class Working(NamedTuple):
    """The regressions of a fit in working units, with leading axes (K, M, D)."""

    coef: np.ndarray
    draws: np.ndarray | None
    scales: np.ndarray | None


class _Regression(NamedTuple):
    design: np.ndarray
    y: np.ndarray
    tau: float
    data: Dataset
    kernel: np.ndarray  # the weights of a local model
    coef: np.ndarray

    @property
    def residual(self) -> np.ndarray:
        return self.y - self.design @ self.coef

    @property
    def weights(self) -> np.ndarray:
        return self.data.row_weights * self.kernel

    @property
    def variance_weights(self) -> np.ndarray:
        return self.data.variance_weights * self.kernel**2

    @property
    def filling(self) -> np.ndarray:
        """The model need not hold, so the scores' own spread is used."""
        return gram(self.design, self.variance_weights * np.square(self.tau - (self.residual < 0)))


def _robust(regression: _Regression, dtype: str, smoothing: float = 0.0) -> np.ndarray:
    matrix, transform = whitened(regression.design[:, 1:], regression.weights)
    rows = robust.Rows(
        matrix,
        regression.residual,
        regression.tau,
        regression.weights,
        regression.variance_weights,
        rounding_in(dtype),
        dtype,
    )
    factor = transform @ robust.whitened_factor(rows, smoothing)
    return factor @ factor.T


def _by_kernel(regression: _Regression) -> np.ndarray:
    weights = regression.weights
    density = kernel_density(regression.residual, weights, regression.tau)
    bread = inverse_or_nan(gram(regression.design, weights * density))
    return bread @ regression.filling @ bread


def _of_sampled(
    regression: _Regression, draws: np.ndarray, scales: np.ndarray, kind: str, dependence: Dependence | None
) -> np.ndarray:
    draws = draws.reshape(scales.size, -1)
    if kind == "jackknife":
        likelihood = Likelihood(regression.design, regression.y, regression.tau, None, draws, scales.ravel())
        influences = jackknife.row_influences(likelihood, _JACKKNIFE_DRAWS) * regression.kernel
        regressors = regression.design[:, 1:]
        factor = jackknife.factor(influences, regression.data, dependence, regressors, regression.weights)
        return factor @ factor.T
    posterior = np.atleast_2d(np.cov(draws.T))
    if kind == "posterior":
        return posterior
    if kind == "robust":
        # A posterior mean is a smoothed fit, whose bandwidth is the posterior sd of the fitted quantiles.
        variance = np.sum(posterior * gram(regression.design, regression.weights)) / regression.weights.sum()
        return _robust(regression, "float64", np.sqrt(variance))
    return posterior @ regression.filling @ posterior / scales.mean() ** 2


def covariances(
    data: Dataset,
    levels: np.ndarray,
    geometry: Geometry,
    working: Working,
    kind: str,
    dependence: Dependence | None,
) -> np.ndarray:
    """Return the covariance of each regression's estimates in the caller's units, as (K, M, D, ·, ·)."""
    dtype = geometry.dtype
    geometry = geometry._replace(dtype="float64")
    shared = geometry.shared(data)
    to_estimates = geometry.affines().matrix
    shape = working.coef.shape[:3]
    found = []
    for index, tau, point, frame in zip(np.ndindex(shape), *geometry.items(levels), strict=True):
        predictors, response, kernel = directional.rows(*shared, point, frame, geometry.local)
        design = np.column_stack([np.ones(len(response)), predictors])
        regression = _Regression(design, response, tau, data, kernel, working.coef[index])
        if working.draws is None or working.scales is None:
            found.append(_robust(regression, dtype) if kind == "robust" else _by_kernel(regression))
        else:
            found.append(
                _of_sampled(regression, working.draws[index], working.scales[index], kind, dependence)
            )
    within = np.reshape(found, shape + found[0].shape)
    return to_estimates @ within @ to_estimates.swapaxes(-1, -2)


def band(
    corners: np.ndarray, planes: np.ndarray, covariance: np.ndarray, x: np.ndarray, confidence: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the inner and outer polygons of a contour at ``x``, whose D planes have this covariance."""
    from scipy.special import ndtri

    center = corners.mean(axis=0)
    # Rays are even in the contour's own whitened coordinates, so that a thin one is traced as well.
    rays = halfspaces.spread_directions(_BAND_RAYS, 2) @ np.linalg.cholesky(np.cov(corners.T)).T

    def holds(radius: np.ndarray, errors: float) -> np.ndarray:
        points = center + radius[:, None] * rays
        terms = np.column_stack([-np.ones(len(rays)), points, -np.tile(x, (len(rays), 1))])
        spread = np.sqrt(np.maximum(((terms @ covariance) * terms).sum(axis=2).T, 0))
        return (terms @ planes.T + errors * spread >= 0).all(axis=1)

    def boundary(errors: float) -> np.ndarray:
        near = np.zeros(len(rays))
        far = np.full(len(rays), _BAND_REACH)
        if holds(far, errors).any() or not np.isfinite(covariance).all():
            raise InputError(
                "The band is unbounded: the contour is too uncertain here. Use more rows, or a lower level."
            )
        if not holds(near, errors).all():
            return np.empty((0, 2))
        for _ in range(_BAND_BISECTIONS):
            middle = (near + far) / 2
            inside = holds(middle, errors)
            near = np.where(inside, middle, near)
            far = np.where(inside, far, middle)
        return center + near[:, None] * rays

    errors = ndtri((1 + options.probability(confidence, "level")) / 2)
    return boundary(-errors), boundary(errors)
