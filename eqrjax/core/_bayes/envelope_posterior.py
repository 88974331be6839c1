"""The envelope posterior with the predictors' mean and covariance integrated out.

Everything here is in the eigenbasis of the enveloped predictors' scatter matrix. The working coefficients
are the intercept, the slopes of the kept columns, and then the enveloped slopes in that eigenbasis.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from eqrjax.core._bayes.posterior import Censor, Regression, log_joint, mixture_variance, regression_on
from eqrjax.core._bayes.prior import NEGLIGIBLE_VARIANCE, Prior, as_matrix, given, is_matrix_normal
from eqrjax.core._numerics import linalg
from eqrjax.core._numerics.design import as_floats, row_weights
from eqrjax.core._numerics.subspace import padded, rotated_design, split_columns


class Envelope(NamedTuple):
    """Data and prior for one level and one dimension."""

    regression: Regression
    active: Array  # which columns of a basis are in use
    rotation: Float[Array, "p p"]  # the eigenvectors, as columns
    eigenvalues: Float[Array, " p"]
    prior: Prior
    slope_mean: Array | None  # the enveloped slopes' own prior, if they have one
    slope_precision: Array | None


def with_wishart_scales(prior: Prior, eigenvalues: Array, count: Array) -> Prior:
    negligible = NEGLIGIBLE_VARIANCE * eigenvalues[-1] / count
    return prior._replace(
        material_scale=given(prior.material_scale, negligible, eigenvalues),
        immaterial_scale=given(prior.immaterial_scale, negligible, eigenvalues),
    )


def envelope(
    X: ArrayLike,
    y: ArrayLike,
    tau: ArrayLike,
    weights: ArrayLike | None = None,
    censor: Censor = None,
    prior: Prior | None = None,
    *,
    width: int,
    keep: tuple[int, ...] = (),
) -> Envelope:
    """Gather the data and the prior of the envelope model, with all ``width`` columns in use."""
    X, y, tau = as_floats(X, y, tau)
    weights, prior = row_weights(weights, y), prior or Prior()
    design, rotation, eigenvalues = rotated_design(X, weights, keep)
    regression = regression_on(design, y, tau, weights, censor, prior)
    mean = precision = None
    if prior.coef_cov is not None or prior.eta_precision is not None:
        p, inside = X.shape[1], split_columns(X.shape[1], keep)[1]
        if prior.coef_cov is None:
            covariance = linalg.inverse(as_matrix(given(prior.eta_precision, None, y), p))
        else:
            covariance = as_matrix(given(prior.coef_cov, None, y), p)
        mean = jnp.broadcast_to(given(prior.coef_mean, 0, y), (p,))[inside] @ rotation
        precision = linalg.inverse(rotation.T @ covariance[np.ix_(inside, inside)] @ rotation)
    prior = with_wishart_scales(prior, eigenvalues, weights.sum())
    return Envelope(regression, jnp.ones(width, bool), rotation, eigenvalues, prior, mean, precision)


def stiffness(model: Envelope) -> Any:
    """Return roughly how much information the prior on subspaces holds about any one angle."""
    prior, like = model.prior, model.eigenvalues
    total = 2 * given(prior.concentration, 0, like)
    if is_matrix_normal(prior):
        row, column = (given(v, 1, like) for v in (prior.chart_row_cov, prior.chart_column_cov))
        total += 1 / math.prod((jnp.diag(v) if v.ndim == 2 else v).mean() for v in (row, column))
    return total


def log_subspace_prior(basis: Array, active: Array, prior: Prior) -> Any:
    """Return the log prior density against the uniform distribution, for a basis in the caller's axes."""
    total: Any = 0.0
    if prior.subspace is not None:
        known = given(prior.subspace, None, basis).reshape(len(basis), -1)
        overlap = basis.T @ known @ linalg.inverse_cholesky(known.T @ known).T
        aligned = linalg.inverse_cholesky(padded(basis.T @ basis, active)) @ overlap
        total += given(prior.concentration, 0, basis) * jnp.square(aligned).sum()
    if is_matrix_normal(prior):
        p, dim = basis.shape
        chart = linalg.solve_general(basis[:dim].T, basis[dim:].T).T
        row = linalg.inverse_cholesky(as_matrix(given(prior.chart_row_cov, 1, basis), p - dim))
        column = linalg.inverse_cholesky(as_matrix(given(prior.chart_column_cov, 1, basis), dim))
        total -= jnp.square(row @ (chart - given(prior.chart_mean, 0, basis)) @ column.T).sum() / 2
        total += p / 2 * linalg.log_det(jnp.eye(dim, dtype=basis.dtype) + chart.T @ chart)
    return total


def _log_slope_normaliser(basis: Array, log_volume: Array, scale: Array, model: Envelope) -> Any:
    """Return what turns the slopes' prior density into its conditional given the subspace."""
    if model.slope_precision is None or model.slope_mean is None:
        return 0.0
    precision = model.slope_precision
    total: Any = 0.0
    if model.regression.scaled_normal is not None:
        precision = precision / (scale * mixture_variance(model.regression.tau))
        # `log_joint` charged σ for all p slopes.
        total += len(basis) / 2 * jnp.log(scale)
    root = linalg.inverse_cholesky(padded(basis.T @ precision @ basis, model.active))
    shift = precision @ model.slope_mean
    outside = model.slope_mean @ shift - jnp.square(root @ (basis.T @ shift)).sum()
    return total + outside / 2 - jnp.log(jnp.diag(root)).sum() - log_volume / 2


def log_subspace(basis: Array, scale: Array, model: Envelope, volume_power: Any = 0.0) -> Array:
    """Return all of the log posterior that depends on the subspace when the slopes are held fixed.

    ``basis`` need not be orthonormal. The density is against the uniform distribution on subspaces, times
    |basisᵀbasis| to ``volume_power``, which is where a chart's Jacobian goes.
    """
    prior, values = model.prior, model.eigenvalues
    count, dim = model.regression.weights.sum(), model.active.sum().astype(values.dtype)
    material = (given(prior.material_dof, dim, values) + count - 1) / 2
    immaterial = (given(prior.immaterial_dof, len(values) - dim, values) + count - 1) / 2
    # Dividing by a middling eigenvalue changes a constant, and keeps the sum small for float32.
    unit = values[len(values) // 2]
    metrics = [
        (values + prior.material_scale) / unit,
        unit / (values + prior.immaterial_scale),
        0 * values + 1,
    ]
    log_dets = jax.vmap(lambda m: linalg.log_det(padded((basis.T * m[None, :]) @ basis, model.active)))(
        jnp.stack(metrics)
    )
    total = jnp.stack([-material, -immaterial, material + immaterial + volume_power]) @ log_dets
    total += log_subspace_prior(model.rotation @ basis, model.active, prior)
    return total + _log_slope_normaliser(basis, log_dets[2], scale, model)


def log_envelope(
    working: Array, scale: Array, basis: Array, model: Envelope, volume_power: Any = 0.0
) -> Array:
    """Return the log posterior density of the intercept, η, log σ and the subspace."""
    return log_joint(working, scale, model.regression) + log_subspace(basis, scale, model, volume_power)
