"""Random draws that the samplers share."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from eqrjax.core import _linalg
from eqrjax.core._posterior import as_left_censored, log_cdf


def choose(uniform: Array, odds: Array) -> Array:
    """Turn a uniform draw into an index with probability proportional to ``odds``."""
    # A triangular product is one kernel, where `cumsum` on a CPU is several.
    running = jnp.tri(len(odds), dtype=uniform.dtype) @ odds.astype(uniform.dtype)
    return jnp.argmax((running >= uniform * running[-1]) & (odds > 0)).astype(jnp.int32)


def draw_inverse_gamma(key: PRNGKeyArray, shape: Array, rate: Array) -> Array:
    return rate / jax.random.gamma(key, shape, dtype=rate.dtype)


def draw_normal(key: PRNGKeyArray, precision: Array, shift: Array) -> Array:
    """Draw from the normal with this precision, whose mean is precision⁻¹ shift."""
    root = _linalg.inverse_cholesky(precision)
    return root.T @ (root @ shift + jax.random.normal(key, shift.shape, shift.dtype))


def draw_wishart_precision(key: PRNGKeyArray, scale: Array, dof: Array) -> Array:
    """Draw Ω⁻¹ for Ω ~ IW(scale, dof), by Bartlett's decomposition."""
    normal_key, gamma_key = jax.random.split(key)
    shapes = (dof - jnp.arange(len(scale), dtype=scale.dtype)) / 2
    diagonal = jnp.sqrt(2 * jax.random.gamma(gamma_key, shapes, dtype=scale.dtype))
    bartlett = jnp.tril(jax.random.normal(normal_key, scale.shape, scale.dtype), -1) + jnp.diag(diagonal)
    factor = _linalg.inverse_cholesky(scale).T @ bartlett
    return factor @ factor.T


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
    center, spread = variance * jnp.abs(residual), scale * variance * squared_normal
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
