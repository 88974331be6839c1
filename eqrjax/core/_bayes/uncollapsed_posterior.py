"""The envelope posterior as Lee, Chakraborty and Su write it, with nothing integrated out.

The envelope is the span of the identity stacked on a matrix A, the chart. The working coefficients are the
intercept, the kept slopes, and the enveloped slopes.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from eqrjax.core._bayes.envelope_posterior import Envelope, envelope, log_subspace_prior
from eqrjax.core._bayes.posterior import (
    Censor,
    Information,
    Normal,
    Regression,
    mixture_variance,
    regression_on,
)
from eqrjax.core._bayes.prior import Prior, as_matrix, given
from eqrjax.core._numerics import linalg
from eqrjax.core._numerics.design import Design, as_floats, row_weights, weighted_mean
from eqrjax.core._numerics.subspace import slope_span, split_columns


class Uncollapsed(NamedTuple):
    """Data and prior for one level and one dimension."""

    regression: Regression  # holds the prior on the intercept and on σ, but not that on the slopes
    collapsed: Envelope  # serves only to find a start
    scatter: Float[Array, "p p"]
    mean: Float[Array, " p"]
    prior: Prior


class Bases(NamedTuple):
    """The paper's orthonormal bases Γ₁(A) and Γ₂(A), of the envelope and of its complement."""

    material: Float[Array, "p u"]
    immaterial: Float[Array, "p p-u"]


class Precisions(NamedTuple):
    """Ω₁⁻¹ and Ω₂⁻¹."""

    material: Float[Array, "u u"]
    immaterial: Float[Array, "p-u p-u"]


class Coefficients(NamedTuple):
    """The parameters that, with the envelope, place the fitted quantile."""

    intercept: Float[Array, ""]  # the paper's μ_Y, the fit at the predictors' mean
    eta: Array  # the kept slopes, and then η
    center: Float[Array, " p"]  # the predictors' mean less their sample mean

    def working(self, span: Array) -> Array:
        """Return the working coefficients, given the `working_span` of the envelope."""
        slopes = span @ self.eta
        return jnp.append(self.intercept - slopes[-len(self.center) :] @ self.center, slopes)


def _centered_design(centered: Array, mean: Array, order: np.ndarray) -> Design:
    """Return the design of the centred predictors, with its columns in this order."""
    transform = jnp.eye(len(order) + 1, dtype=mean.dtype).at[0, 1:].set(-mean)
    matrix = jnp.column_stack([jnp.ones(len(centered), mean.dtype), centered[:, order]])
    return Design(matrix, transform[:, np.append(0, order + 1)])


def uncollapsed(
    X: ArrayLike,
    y: ArrayLike,
    tau: ArrayLike,
    weights: ArrayLike | None = None,
    censor: Censor = None,
    prior: Prior | None = None,
    *,
    width: int,
    keep: tuple[int, ...] = (),
) -> Uncollapsed:
    """Gather the data and the prior for an envelope of dimension ``width``."""
    prior = prior or Prior()
    isotropic = prior._replace(eta_precision=None, material_scale=None, immaterial_scale=None)
    collapsed = envelope(X, y, tau, weights, censor, isotropic, width=width, keep=keep)
    X, y, tau = as_floats(X, y, tau)
    weights = row_weights(weights, y)
    kept, enveloped = split_columns(X.shape[1], keep)
    mean = weighted_mean(X, weights)
    centered = X - mean[None, :]
    design = _centered_design(centered, mean, np.concatenate([kept, enveloped]))
    regression = regression_on(design, y, tau, weights, censor, isotropic._replace(coef_cov=None))
    scatter = (centered[:, enveloped] * weights[:, None]).T @ centered[:, enveloped]
    prior = prior._replace(
        material_scale=given(prior.material_scale, collapsed.prior.material_scale, y),
        immaterial_scale=given(prior.immaterial_scale, collapsed.prior.immaterial_scale, y),
    )
    return Uncollapsed(regression, collapsed, scatter, mean[enveloped], prior)


def _polar(matrix: Array) -> Array:
    """Return A (AᵀA)^(−1/2), from the singular vectors so that a far chart point loses no orthogonality."""
    if matrix.size == 0:
        return matrix
    values, vectors = linalg.right_singular(matrix)
    return matrix @ vectors / values[None, :] @ vectors.T


def bases(chart: Float[Array, "p-u u"]) -> Bases:
    rest, dim = chart.shape
    material = _polar(jnp.concatenate([jnp.eye(dim, dtype=chart.dtype), chart]))
    immaterial = _polar(jnp.concatenate([-chart.T, jnp.eye(rest, dtype=chart.dtype)]))
    return Bases(material, immaterial)


def working_span(basis: Array, model: Uncollapsed) -> Array:
    """Return the map from the kept slopes and η to all working slopes."""
    return slope_span(basis, len(model.regression.to_working) - 1 - len(basis))


def eta_prior(span: Array, scale: Array, model: Uncollapsed) -> Normal:
    """Return the prior of the kept slopes and η."""
    prior = model.prior
    to_working = model.regression.to_working[1:, 1:]
    mean = to_working @ jnp.broadcast_to(given(prior.coef_mean, 0, span), (len(span),))
    if prior.coef_cov is None:
        precision = as_matrix(given(prior.eta_precision, 0, span), span.shape[1])
        return Normal(mean @ span, precision / (scale * mixture_variance(model.regression.tau)))
    covariance = to_working @ as_matrix(given(prior.coef_cov, None, span), len(span)) @ to_working.T
    pulled = span.T @ linalg.inverse(covariance)
    return Normal(linalg.solve(pulled @ span, pulled @ mean), pulled @ span)


def scatter_about(center: Array, model: Uncollapsed) -> Array:
    return model.scatter + model.regression.rows * jnp.outer(center, center)


def predictor_precision(chart: Array, precisions: Precisions) -> Array:
    material, immaterial = bases(chart)
    return material @ precisions.material @ material.T + immaterial @ precisions.immaterial @ immaterial.T


def log_chart_density(
    chart: Array,
    coefficients: Coefficients,
    scale: Array,
    precisions: Precisions,
    information: Information,
    model: Uncollapsed,
) -> Array:
    """Return the paper's H(A). ``information`` is the regression's log density given Z."""
    basis = bases(chart).material
    p, dim = basis.shape
    span = working_span(basis, model)
    working = coefficients.working(span)
    prior = eta_prior(span, scale, model)
    total = information.shift @ working - working @ information.precision @ working / 2
    total -= jnp.sum(predictor_precision(chart, precisions) * scatter_about(coefficients.center, model)) / 2
    deviation = coefficients.eta - prior.mean
    total -= deviation @ prior.precision @ deviation / 2
    if model.prior.coef_cov is not None:
        total += linalg.log_det(prior.precision) / 2
    # In the chart, the uniform distribution on subspaces is a matrix t.
    total -= p / 2 * linalg.log_det(jnp.eye(dim, dtype=chart.dtype) + chart.T @ chart)
    return total + log_subspace_prior(basis, jnp.ones(dim, bool), model.prior)
