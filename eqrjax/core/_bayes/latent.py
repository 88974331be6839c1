"""Draws of the latent variables of a Gibbs sweep: the mixing variables, and censored responses."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from eqrjax.core._bayes.posterior import as_left_censored, log_cdf


def draw_latent_scale(key: PRNGKeyArray, residual: Array, scale: Array, tau: Array) -> Array:
    """Draw each row's mixing variable Z from its generalised inverse Gaussian conditional.

    This is the method of Michael, Schucany and Haas (1976), arranged so that nothing is subtracted:
    ``jax.random.wald`` cancels catastrophically when a residual is near zero.
    """
    # Random bits are most of the cost of a Gibbs sweep, and 24 bits a variate are ample.
    first, second = jax.random.uniform(key, (2, *residual.shape), jnp.float32)
    half_step = float(jnp.finfo(jnp.float32).eps) / 2
    squared_normal = (2 * jax.lax.erf_inv(first + half_step) ** 2).astype(residual.dtype)
    variance = tau * (1 - tau)
    center = variance * jnp.abs(residual)
    spread = scale * variance * squared_normal
    larger = center + spread + jnp.sqrt(spread) * jnp.sqrt(spread + 2 * center)
    return jnp.where(second * (larger + center) < larger, larger, center * (center / larger))


def draw_uncensored(key: PRNGKeyArray, residual: Array, scale: Array, tau: Array, side: Array) -> Array:
    """Replace each censored row's residual by a draw from the asymmetric Laplace beyond its limit."""
    limit, level = as_left_censored(residual / scale, tau, side)
    uniform = jax.random.uniform(key, residual.shape, residual.dtype)
    log_mass = log_cdf(limit, level) + jnp.log1p(-uniform * (1 - jnp.finfo(residual.dtype).eps))
    lower = (log_mass - jnp.log(level)) / (1 - level)
    # `minimum` only guards against the distribution function rounding to one.
    upper = jnp.minimum(-jnp.log(-jnp.expm1(log_mass) / (1 - level)) / level, limit)
    return jnp.where(side == 0, residual, -side * scale * jnp.where(lower < 0, lower, upper))
