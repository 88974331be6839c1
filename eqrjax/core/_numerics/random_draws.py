"""Random draws that the samplers share."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from eqrjax.core._numerics import linalg


def choose(uniform: Array, odds: Array) -> Array:
    """Turn a uniform draw into an index with probability proportional to ``odds``."""
    # A triangular product is one kernel, where `cumsum` on a CPU is several.
    running = jnp.tri(len(odds), dtype=uniform.dtype) @ odds.astype(uniform.dtype)
    return jnp.argmax((running >= uniform * running[-1]) & (odds > 0)).astype(jnp.int32)


def draw_inverse_gamma(key: PRNGKeyArray, shape: Array, rate: Array) -> Array:
    return rate / jax.random.gamma(key, shape, dtype=rate.dtype)


def draw_normal(key: PRNGKeyArray, precision: Array, shift: Array) -> Array:
    """Draw from the normal with this precision, whose mean is precision⁻¹ shift."""
    root = linalg.inverse_cholesky(precision)
    return root.T @ (root @ shift + jax.random.normal(key, shift.shape, shift.dtype))


def draw_wishart_precision(key: PRNGKeyArray, scale: Array, dof: Array) -> Array:
    """Draw Ω⁻¹ for Ω ~ IW(scale, dof), by Bartlett's decomposition."""
    normal_key, gamma_key = jax.random.split(key)
    shapes = (dof - jnp.arange(len(scale), dtype=scale.dtype)) / 2
    diagonal = jnp.sqrt(2 * jax.random.gamma(gamma_key, shapes, dtype=scale.dtype))
    bartlett = jnp.tril(jax.random.normal(normal_key, scale.shape, scale.dtype), -1) + jnp.diag(diagonal)
    factor = linalg.inverse_cholesky(scale).T @ bartlett
    return factor @ factor.T
