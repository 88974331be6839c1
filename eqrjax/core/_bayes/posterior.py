"""The posterior of quantile regression under the asymmetric Laplace working likelihood."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from eqrjax.core._bayes.prior import VAGUE, Prior, as_matrix, given
from eqrjax.core._censored.rows import CensoredFit, rows_of
from eqrjax.core._docstrings import documented
from eqrjax.core._numerics import linalg
from eqrjax.core._numerics.design import (
    Design,
    as_floats,
    column_products,
    gram,
    row_weights,
    weighted_mean,
    whiten,
)
from eqrjax.core._numerics.loss import check_loss

Censor = CensoredFit | tuple[ArrayLike | None, ArrayLike | None] | None


@documented
class Position(NamedTuple):
    """One value of a Bayesian model's parameters: a point of a chain, or a place to start one.

    Positions that ``jax.lax.scan`` or ``vmap`` has stacked have further leading axes.

    Attributes
    ----------
    {line}
    {scale}
    basis : (enveloped, dim) array or None
        Orthonormal columns that span the envelope, with a row for each predictor that is not in ``keep``.
        It is None in the model without an envelope.

    Examples
    --------
    >>> import numpy as np
    >>> import eqrjax as eq
    >>> plain = eq.core.Position(intercept=0.0, coef=np.ones(4), scale=0.4)
    >>> enveloped = plain._replace(basis=np.full((4, 1), 0.5))
    >>> print(plain.basis, enveloped.basis.shape)
    None (4, 1)
    """

    intercept: Float[Array, "..."]
    coef: Float[Array, "... p"]
    scale: Float[Array, "..."]
    basis: Float[Array, "... enveloped dim"] | None = None


class Normal(NamedTuple):
    """A normal prior on several coefficients together. Its precision may be singular."""

    mean: Float[Array, " d"]
    precision: Float[Array, "d d"]


class Information(NamedTuple):
    """The log density −½ bᵀ precision b + shiftᵀ b. The shift is the precision times the mean."""

    precision: Float[Array, "d d"]
    shift: Float[Array, " d"]

    def plus(self, other: "Information") -> "Information":
        return Information(self.precision + other.precision, self.shift + other.shift)


class Regression(NamedTuple):
    """Data and prior for one level, in the working coordinates of ``design``."""

    design: Design
    to_working: Float[Array, "d d"]
    products: Array | None
    y: Float[Array, " n"]
    tau: Float[Array, ""]
    weights: Float[Array, " n"]
    rows: Float[Array, ""]  # how many the predictors have, which censoring does not change
    side: Float[Array, " n"] | None  # −1 for a row censored from below, +1 from above, otherwise 0
    scale_shape: Float[Array, ""]
    scale_rate: Float[Array, ""]
    known_scale: Float[Array, ""] | None
    normal: Normal | None
    scaled_normal: Normal | None  # its precision is divided by σγ²


def _normal_priors(prior: Prior, p: int, like: Array) -> tuple[Normal | None, Normal | None]:
    """Return the ``normal`` and the ``scaled_normal`` of a `Regression`."""
    coef_mean = jnp.broadcast_to(given(prior.coef_mean, 0, like), (p,))
    anchor = jnp.broadcast_to(given(prior.anchor, 0, like), (p,))
    mean = jnp.append(given(prior.intercept_mean, 0, like) - anchor @ coef_mean, coef_mean)
    flat = jnp.zeros((p + 1, p + 1), like.dtype)
    precision = flat
    if prior.coef_cov is not None:
        precision = flat.at[1:, 1:].set(linalg.inverse(as_matrix(given(prior.coef_cov, None, like), p)))
    if prior.intercept_sd is not None:
        row = jnp.append(1, anchor) / given(prior.intercept_sd, None, like)
        precision += jnp.outer(row, row)
    is_flat = prior.coef_cov is None and prior.intercept_sd is None
    normal = None if is_flat else Normal(mean, precision)
    if prior.eta_precision is None:
        return normal, None
    return normal, Normal(mean, flat.at[1:, 1:].set(as_matrix(given(prior.eta_precision, None, like), p)))


def least_squares(design: Design, y: Array, weights: Array) -> Array:
    return linalg.solve(gram(design.matrix, weights), (weights * y) @ design.matrix)


def censored_side(y: Array, censor: Censor) -> Array | None:
    if censor is None:
        return None
    lower = given(censor[0], -jnp.inf, y)
    upper = given(censor[1], jnp.inf, y)
    return (y >= upper).astype(y.dtype) - (y <= lower).astype(y.dtype)


def regression_on(
    design: Design, y: Array, tau: Array, weights: Array, censor: Censor, prior: Prior
) -> Regression:
    """Gather the data and the prior on a design that the caller has chosen."""
    order, rows = design.matrix.shape[1], weights.sum()
    if isinstance(censor, CensoredFit):
        y, weights, censor = rows_of(censor, y, tau)[0], weights * censor.shares.astype(y.dtype), None
    residual = y - design.matrix @ least_squares(design, y, weights)
    # The second term keeps the posterior proper when the fit is perfect.
    typical = weighted_mean(jnp.abs(residual) + jnp.finfo(y.dtype).eps * jnp.abs(y), weights)
    normal, scaled_normal = _normal_priors(prior, order - 1, y)
    return Regression(
        design=design,
        to_working=linalg.solve_general(design.transform, jnp.eye(order, dtype=y.dtype)),
        products=column_products(design.matrix),
        y=y,
        tau=tau,
        weights=weights,
        rows=rows,
        side=censored_side(y, censor),
        scale_shape=given(prior.scale_shape, VAGUE, y),
        scale_rate=given(prior.scale_rate, VAGUE * typical, y),
        known_scale=None if prior.scale is None else given(prior.scale, None, y),
        normal=normal,
        scaled_normal=scaled_normal,
    )


def regression(
    X: ArrayLike,
    y: ArrayLike,
    tau: ArrayLike,
    weights: ArrayLike | None = None,
    censor: Censor = None,
    prior: Prior | None = None,
) -> Regression:
    """Gather the data and the prior of the plain model."""
    X, y, tau = as_floats(X, y, tau)
    weights = row_weights(weights, y)
    return regression_on(whiten(X, weights), y, tau, weights, censor, prior or Prior())


def working_coef(position: Position, model: Regression) -> Array:
    return model.to_working @ jnp.append(position.intercept, position.coef)


def position_of(working: Array, scale: Array, model: Regression, basis: Array | None = None) -> Position:
    coef = model.design.transform @ working
    return Position(coef[0], coef[1:], scale, basis)


def mixture_variance(tau: Array) -> Array:
    """Return γ² of the normal–exponential mixture."""
    return 2 / (tau * (1 - tau))


def as_left_censored(residual: Array, tau: Array, side: Array) -> tuple[Array, Array]:
    """Reflect rows censored from above, so that one formula serves both sides."""
    return jnp.where(side > 0, -residual, residual), jnp.where(side > 0, 1 - tau, tau)


def log_cdf(standardised: Array, tau: Array) -> Array:
    """Return the log distribution function of the standard asymmetric Laplace."""
    upper = jnp.log1p(-(1 - tau) * jnp.exp(-tau * jnp.maximum(standardised, 0)))
    return jnp.where(standardised > 0, upper, jnp.log(tau) + (1 - tau) * standardised)


def row_log_likelihood(residual: Array, scale: Array, tau: Array, side: Array | None) -> Array:
    """Return each row's log density, or its log probability if it is censored."""
    density = jnp.log(tau * (1 - tau) / scale) - check_loss(residual, tau) / scale
    if side is None:
        return density
    return jnp.where(side == 0, density, log_cdf(*as_left_censored(residual / scale, tau, side)))


def total_loss(working: Array, model: Regression) -> Array:
    return model.weights @ check_loss(model.y - model.design.matrix @ working, model.tau)


def prior_distance(prior: Normal | None, working: Array, model: Regression) -> Any:
    """Return half the squared Mahalanobis distance from the prior mean."""
    if prior is None:
        return 0.0
    deviation = model.design.transform @ working - prior.mean
    return deviation @ prior.precision @ deviation / 2


def prior_information(scale: Array, model: Regression) -> Information:
    """Return the normal priors together, in working coordinates."""
    transform = model.design.transform
    total = Information(jnp.zeros_like(transform), jnp.zeros_like(transform[0]))
    for prior, divisor in (model.normal, 1), (model.scaled_normal, scale * mixture_variance(model.tau)):
        if prior is not None:
            pulled = transform.T @ prior.precision / divisor
            total = total.plus(Information(pulled @ transform, pulled @ prior.mean))
    return total


def scale_prior(working: Array, model: Regression) -> tuple[Array, Array]:
    """Return the shape and rate of σ's inverse gamma prior, joined with a prior on slopes that involves σ."""
    if model.scaled_normal is None:
        return model.scale_shape, model.scale_rate
    distance = prior_distance(model.scaled_normal, working, model) / mixture_variance(model.tau)
    return model.scale_shape + (len(working) - 1) / 2, model.scale_rate + distance


def log_joint(working: Array, scale: Array, model: Regression) -> Array:
    """Return the log posterior density of the coefficients and log σ, up to a constant."""
    shape, rate = scale_prior(working, model)
    log_prior = -shape * jnp.log(scale) - rate / scale - prior_distance(model.normal, working, model)
    if model.side is None:
        # Summing the loss first spares the gradient a pass over the rows.
        log_peak = jnp.log(model.tau * (1 - model.tau) / scale)
        return log_prior + model.weights.sum() * log_peak - total_loss(working, model) / scale
    residual = model.y - model.design.matrix @ working
    return log_prior + model.weights @ row_log_likelihood(residual, scale, model.tau, model.side)


def log_marginal(working: Array, model: Regression) -> Array:
    """Return the log posterior density of the coefficients with σ integrated out. No row may be censored."""
    shape, rate = scale_prior(working, model)
    log_density = -(shape + model.weights.sum()) * jnp.log(rate + total_loss(working, model))
    return log_density - prior_distance(model.normal, working, model)
