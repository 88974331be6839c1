"""The check loss, its smoothed forms, and the normal functions behind them."""

from __future__ import annotations

import math
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from eqrjax.core._numerics.arrays import at_ranks

# The sd of a normal distribution, in its median absolute deviations.
MAD_TO_SD = 1.4826


def check_loss(residual: Float[ArrayLike, "..."], tau: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
    """Return the loss that a quantile minimises, for each residual.

    A residual above zero costs τ for each unit, and one below costs 1 − τ: ρ(r) = r (τ − 1{r < 0}).

    Parameters
    ----------
    residual : array
        The response minus the fitted quantile.
    tau : scalar or array
        The quantile level τ. It broadcasts against ``residual``.

    Returns
    -------
    array
        The loss, element by element.

    Notes
    -----
    It works under ``jit``, ``vmap`` and ``grad``.

    Examples
    --------
    >>> import numpy as np
    >>> import eqrjax as eq
    >>> eq.core.check_loss(np.array([-2.0, 1.0, 2.0]), 0.75).tolist()
    [0.5, 0.75, 1.5]
    """
    r = jnp.asarray(residual)
    return r * jnp.where(r < 0, tau - 1, tau)


def normal_cdf(z: Array) -> Array:
    """Return Φ(z) to full absolute accuracy, at a third of the cost of ``ndtr``."""
    return 0.5 + 0.5 * lax.erf(z * math.sqrt(0.5))


def normal_pdf(z: Array) -> Array:
    return jnp.exp(-0.5 * z * z) / math.sqrt(2 * math.pi)


def smoothed_score(residual: Array, tau: Array, bandwidth: Array) -> Array:
    """Return τ − Φ(−r/h), the derivative of the smoothed check loss."""
    return tau - normal_cdf(-residual / bandwidth)


def smoothed_check_loss(residual: Array, tau: Array, bandwidth: Array) -> Array:
    """Return E ρ(r + hN) for standard normal N, element by element."""
    return residual * smoothed_score(residual, tau, bandwidth) + bandwidth * normal_pdf(residual / bandwidth)


def weighted_quantile(values: Any, weights: Any, tau: Any) -> Any:
    """Return what ``np.quantile`` gives on repeated rows, at one level, for NumPy or JAX arrays."""
    xp = values.__array_namespace__()
    total = weights.sum()
    position = tau * (total - 1)
    ranks = xp.minimum(xp.floor(position) + xp.asarray([0.5, 1.5], dtype=values.dtype), total - 0.5)
    low, high = at_ranks(values, weights, ranks)
    return low + (position - xp.floor(position)) * (high - low)


def middle_and_deviation(y: Any, weights: Any) -> tuple[Any, Any]:
    """Return the median, and the median distance from it of the rows that do not tie with it; or one."""
    xp = y.__array_namespace__()
    half = xp.asarray(0.5, dtype=y.dtype)
    middle = weighted_quantile(y, weights, half)
    distance = xp.abs(y - middle)
    apart = xp.where(distance > 0, weights, 0)
    deviation = weighted_quantile(
        distance, apart / xp.where(apart.any(), xp.minimum(apart.max(), 1), 1), half
    )
    return middle, xp.where(apart.any(), deviation, 1)
