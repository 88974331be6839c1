"""The normal, Student and χ² distributions, for NumPy or JAX arrays."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special

from eqrjax.core._numerics.arrays import AnyArray, epsilon, namespace
from eqrjax.core._numerics.loss import normal_cdf

# Gauss–Legendre quadrature on this many points gives Student's quantile to six digits or more.
_POINTS = 48
# A density of the angle is negligible beyond this many of its standard deviations.
_REACH = 10.0
_MOST_STEPS = 60


def normal_kernel(residual: AnyArray, bandwidth: AnyArray) -> AnyArray:
    xp = namespace(residual)
    return xp.exp(xp.square(residual / bandwidth) / -2) / (math.sqrt(2 * math.pi) * bandwidth)


def normal_probability(z: AnyArray) -> AnyArray:
    from scipy.special import ndtr

    return ndtr(z) if namespace(z) is np else normal_cdf(z)


def normal_quantile(probability: AnyArray) -> AnyArray:
    from scipy.special import ndtri

    return ndtri(probability) if namespace(probability) is np else special.ndtri(probability)


def _student_quantile(dof: jax.Array, tail: jax.Array) -> jax.Array:
    """With t = √dof tan θ, the angle θ has a density proportional to cos(θ)^(dof − 1)."""
    points, weights = (jnp.asarray(values, dof.dtype) for values in np.polynomial.legendre.leggauss(_POINTS))
    end = jnp.minimum(_REACH / jnp.sqrt(dof), math.pi / 2)

    def density(angle: jax.Array) -> jax.Array:
        return jnp.exp((dof - 1) * jnp.log1p(-2 * jnp.sin(angle / 2) ** 2))

    def beyond(angle: jax.Array) -> jax.Array:
        # The points crowd towards the end, where the density may have a corner.
        gaps = (points + 1) / 2
        return (end - angle) * weights @ (gaps * jnp.nan_to_num(density(end - (end - angle) * gaps**2)))

    wanted = 2 * tail * beyond(jnp.zeros_like(dof))

    def newton(state: tuple) -> tuple:
        angle, _, steps = state
        step = (beyond(angle) - wanted) / density(angle)
        return angle + step, step, steps + 1

    def unfinished(state: tuple) -> jax.Array:
        angle, step, steps = state
        return (step > math.sqrt(epsilon(dof)) * (end - angle) / _REACH) & (steps < _MOST_STEPS)

    # The normal quantile is the smaller, and from below Newton's method never overshoots a convex tail.
    start = jnp.arctan(-special.ndtri(tail) / jnp.sqrt(dof))
    return jnp.sqrt(dof) * jnp.tan(lax.while_loop(unfinished, newton, (start, end, 0))[0])


def critical_value(dof: AnyArray, confidence: AnyArray) -> AnyArray:
    """Return the t that Student's distribution stays within with this probability."""
    from scipy.special import stdtrit

    if namespace(dof) is np:
        return stdtrit(dof, (1 + confidence) / 2)
    return jnp.vectorize(_student_quantile)(dof, jnp.asarray((1 - confidence) / 2, dof.dtype))


def chi_squared_tail(statistic: AnyArray, dof: int) -> AnyArray:
    """Return P(χ² > statistic) under JAX, by the finite series that holds for whole degrees of freedom.

    JAX's own function iterates, which in a batch of tests takes a tenth of the time.
    """
    half, powers = jnp.maximum(statistic, 0) / 2, np.arange(dof % 2 / 2, dof / 2)
    log_factorials = np.array([math.lgamma(power + 1) for power in powers], statistic.dtype)
    terms = jnp.exp(special.xlogy(powers.astype(statistic.dtype), half) - half - log_factorials)
    return terms.sum() + dof % 2 * special.erfc(jnp.sqrt(half))
