"""The envelope posterior with the predictors' mean and covariance integrated out.

Everything here is in the eigenbasis of the enveloped predictors' scatter matrix. The working coefficients
are the intercept, the slopes of the kept columns, and then the enveloped slopes in that eigenbasis.
"""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from eqrjax.core._bayes.posterior import Censor, Regression, log_joint, mixture_variance, regression_on
from eqrjax.core._bayes.prior import NEGLIGIBLE_VARIANCE, Prior, as_matrix, given, is_matrix_normal
from eqrjax.core._numerics import linalg
from eqrjax.core._numerics.design import as_floats, row_weights
from eqrjax.core._numerics.subspace import in_use, padded, rotated_design, split_columns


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


def _slope_prior(
    prior: Prior, rotation: Array, p: int, keep: tuple[int, ...], like: Array
) -> tuple[Array, Array]:
    """Return the prior mean and precision of the enveloped slopes, along the eigenvectors."""
    _, enveloped = split_columns(p, keep)
    if prior.coef_cov is None:
        covariance = linalg.inverse(as_matrix(given(prior.eta_precision, None, like), p))
    else:
        covariance = as_matrix(given(prior.coef_cov, None, like), p)
    mean = jnp.broadcast_to(given(prior.coef_mean, 0, like), (p,))[enveloped] @ rotation
    return mean, linalg.inverse(rotation.T @ covariance[np.ix_(enveloped, enveloped)] @ rotation)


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
    weights = row_weights(weights, y)
    prior = prior or Prior()
    design, rotation, eigenvalues = rotated_design(X, weights, keep)
    regression = regression_on(design, y, tau, weights, censor, prior)
    mean = precision = None
    if prior.coef_cov is not None or prior.eta_precision is not None:
        mean, precision = _slope_prior(prior, rotation, X.shape[1], keep, y)
    prior = with_wishart_scales(prior, eigenvalues, weights.sum())
    return Envelope(regression, jnp.ones(width, bool), rotation, eigenvalues, prior, mean, precision)


def padded_envelope(*data: Any, width: int, keep: tuple[int, ...]) -> Envelope:
    """Do as `envelope`, but give a width of 0 one column that is not in use.

    An array cannot have no columns and still be indexed.
    """
    columns = max(width, 1)
    return envelope(*data, width=columns, keep=keep)._replace(active=in_use(width, columns))


def _mean_variance(covariance: Array) -> Array:
    return (jnp.diag(covariance) if covariance.ndim == 2 else covariance).mean()


def stiffness(model: Envelope) -> Any:
    """Return roughly how much information the prior on subspaces holds about any one angle."""
    prior = model.prior
    like = model.eigenvalues
    total = 2 * given(prior.concentration, 0, like)
    if is_matrix_normal(prior):
        row = _mean_variance(given(prior.chart_row_cov, 1, like))
        column = _mean_variance(given(prior.chart_column_cov, 1, like))
        total += 1 / (row * column)
    return total


def chart_of(basis: Array) -> Array:
    """Return the paper's A, for which the identity stacked on A spans the same subspace."""
    dim = basis.shape[1]
    return linalg.solve_general(basis[:dim].T, basis[dim:].T).T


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
        chart = chart_of(basis)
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
    prior = model.prior
    values = model.eigenvalues
    count = model.regression.rows
    dim = model.active.sum().astype(values.dtype)
    material = (given(prior.material_dof, dim, values) + count - 1) / 2
    immaterial = (given(prior.immaterial_dof, len(values) - dim, values) + count - 1) / 2
    # Dividing by a middling eigenvalue changes a constant, and keeps the sum small for float32.
    unit = values[len(values) // 2]
    # `with_wishart_scales` has made both scales arrays.
    material_metric = (values + cast(Array, prior.material_scale)) / unit
    immaterial_metric = unit / (values + cast(Array, prior.immaterial_scale))
    euclidean_metric = 0 * values + 1

    def log_det_in(metric: Array) -> Array:
        return linalg.log_det(padded((basis.T * metric[None, :]) @ basis, model.active))

    log_dets = jax.vmap(log_det_in)(jnp.stack([material_metric, immaterial_metric, euclidean_metric]))
    log_volume = log_dets[2]
    total = jnp.stack([-material, -immaterial, material + immaterial + volume_power]) @ log_dets
    total += log_subspace_prior(model.rotation @ basis, model.active, prior)
    return total + _log_slope_normaliser(basis, log_volume, scale, model)


def log_envelope(
    working: Array, scale: Array, basis: Array, model: Envelope, volume_power: Any = 0.0
) -> Array:
    """Return the log posterior density of the intercept, η, log σ and the subspace."""
    return log_joint(working, scale, model.regression) + log_subspace(basis, scale, model, volume_power)
