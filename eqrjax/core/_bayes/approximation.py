"""A Gaussian approximation to the plain posterior. It starts chains and shapes proposals, and no more."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from eqrjax.core._bayes.posterior import (
    Position,
    Regression,
    as_left_censored,
    least_squares,
    position_of,
    prior_information,
    scale_prior,
)
from eqrjax.core._numerics import linalg
from eqrjax.core._numerics.design import gram, weighted_mean
from eqrjax.core._numerics.loss import normal_pdf, smoothed_check_loss, smoothed_score

# The extra bandwidth falls by `_COOLING` in each iteration, so it ends near 10⁻⁴ of the typical residual.
_ITERATIONS = 30
_COOLING = 0.73
# The smoothed loss is close to quadratic within this many bandwidths, so no step moves the fit farther.
_TRUST = 1.5
# The first guess at the residuals' density spreads them evenly over this many typical residuals.
_FIRST_WIDTH = 4
# Chains start this many posterior sds apart, so that R-hat means something.
_OVERDISPERSION = 2.0


class Approximation(NamedTuple):
    """Mean and precision of the working coefficients, and the mean and relative sd of σ."""

    mean: Float[Array, " d"]
    precision: Float[Array, "d d"]
    root: Float[Array, "d d"]  # the covariance is rootᵀ root
    scale: Float[Array, ""]
    scale_spread: Float[Array, ""]


class _RowTerms(NamedTuple):
    """Each row's expected loss, and its first two derivatives in the residual."""

    loss: Float[Array, " n"]
    slope: Float[Array, " n"]
    curvature: Float[Array, " n"]


def _row_terms(residual: Array, bandwidth: Array, scale: Array, model: Regression) -> _RowTerms:
    loss = smoothed_check_loss(residual, model.tau, bandwidth)
    slope = smoothed_score(residual, model.tau, bandwidth)
    curvature = normal_pdf(residual / bandwidth) / bandwidth
    if model.side is None:
        return _RowTerms(loss, slope, curvature)
    limit, level = as_left_censored(residual / scale, model.tau, model.side)
    tail = (1 - level) * jnp.exp(-level * jnp.maximum(limit, 0))
    hazard = level * tail / (1 - tail)
    seen = model.side == 0
    return _RowTerms(
        jnp.where(seen, loss, scale * (1 - limit * hazard)),
        jnp.where(seen, slope, model.side * hazard),
        jnp.where(seen, curvature, (limit > 0) * hazard * level / (1 - tail) / scale),
    )


def _newton_step(
    current: Approximation, extra_bandwidth: Array, count: Array, model: Regression
) -> Approximation:
    matrix = model.design.matrix
    weights = model.weights
    residual = model.y - matrix @ current.mean
    bandwidth = jnp.sqrt(jnp.square(matrix @ current.root.T).sum(axis=1) + extra_bandwidth**2)
    rows = _row_terms(residual, bandwidth, current.scale, model)
    scale = model.known_scale
    if scale is None:
        shape, rate = scale_prior(current.mean, model)
        scale = (rate + weights @ rows.loss) / (shape + count)

    prior = prior_information(scale, model)
    precision = gram(matrix, weights * rows.curvature / scale, model.products) + prior.precision
    precision = (precision + current.precision) / 2
    root = linalg.inverse_cholesky(precision)
    gradient = (weights * rows.slope / scale) @ matrix + prior.shift - prior.precision @ current.mean
    step = root.T @ (root @ gradient)

    length = jnp.sqrt(weighted_mean(jnp.square(matrix @ step / bandwidth), weights))
    # A normal prior can lie far from the data, and where it dominates the objective is quadratic.
    prior_share = step @ prior.precision @ step / (step @ precision @ step + jnp.finfo(step.dtype).tiny)
    damping = jnp.maximum(_TRUST / jnp.maximum(length, _TRUST), jnp.minimum(prior_share, 1))
    return Approximation(current.mean + damping * step, precision, root, scale, current.scale_spread)


def approximate(model: Regression) -> Approximation:
    """Find the variational Gaussian, by damped Newton steps on the expected loss.

    Under a Gaussian each row's residual is normal, so its expected check loss is the smoothed one, with
    the sd of the fit at that row as the bandwidth.
    """
    matrix = model.design.matrix
    weights = model.weights
    count = weights.sum()
    start = least_squares(model.design, model.y, weights)
    typical = weighted_mean(jnp.abs(model.y - matrix @ start), weights) + model.scale_rate / count
    # At the median, σ is half the mean absolute residual.
    scale = typical / 2 if model.known_scale is None else model.known_scale
    precision = gram(matrix, weights, model.products) / (_FIRST_WIDTH * typical * scale)
    seen = count if model.side is None else weights @ (model.side == 0)
    spread = lax.rsqrt(seen + model.scale_shape) if model.known_scale is None else jnp.zeros_like(typical)
    first = Approximation(start, precision, linalg.inverse_cholesky(precision), scale, spread)

    def improve(iteration: Array, current: Approximation) -> Approximation:
        extra_bandwidth = typical * _COOLING ** jnp.asarray(iteration).astype(typical.dtype)
        return _newton_step(current, extra_bandwidth, count, model)

    return lax.fori_loop(0, _ITERATIONS, improve, first)


def dispersed_start(key: PRNGKeyArray, approximation: Approximation, model: Regression) -> Position:
    noise = _OVERDISPERSION * jax.random.normal(key, approximation.mean.shape, approximation.mean.dtype)
    return position_of(approximation.mean + noise @ approximation.root, approximation.scale, model)
