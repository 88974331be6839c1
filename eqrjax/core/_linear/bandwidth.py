"""The bandwidth of all smoothed fits, and the robust pilot fit that gives its scale."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from eqrjax.core._numerics import linalg
from eqrjax.core._numerics.design import column_products, gram, weighted_mean
from eqrjax.core._numerics.optimise import implicit

# E (1 + N²)^(−1/2) for standard normal N, which makes the robust scale the sd of normal errors.
_NORMAL_CONSISTENCY = 0.7896399592356571
_MOST_STEPS = 300
# The pilot has settled when this share of the type's digits no longer moves.
_SETTLED_DIGITS = 0.7
# A step leaves at least this share of the scale, so that the scale does not collapse ahead of the fit.
_LEAST_SHRINKAGE = 0.1
# The scale stays above this many units of rounding in the smallest response.
_SCALE_ROUNDING = 64


class Pilot(NamedTuple):
    """A robust fit to the middle of the data: working coefficients, and the residuals' scale."""

    coef: Array
    scale: Array


class _Data(NamedTuple):
    matrix: Array
    y: Array
    weights: Array


class _Reweighting(NamedTuple):
    coef: Array
    scale: Array
    moved: Array  # by the last step, relative to the scale
    steps: Array | int


def _objective(point: Array, data: _Data) -> Array:
    scale = point[-1]
    spread = weighted_mean(jnp.hypot(data.y - data.matrix @ point[:-1], scale), data.weights)
    return spread - _NORMAL_CONSISTENCY * scale


def _least_scale(y: Array, size: Array) -> Array:
    """If nearly every residual is zero the scale would be too. It stops just above their rounding."""
    limits = jnp.finfo(y.dtype)
    smallest = jnp.min(jnp.where(y == 0, jnp.inf, jnp.abs(y))).clip(max=size)
    # The second term is for a response of zeros. Its powers must not underflow.
    return _SCALE_ROUNDING * float(limits.eps) * smallest + limits.tiny**0.25


def _reweighted_least_squares(data: _Data) -> Pilot:
    matrix, y, weights = data
    products = column_products(matrix)
    size = weighted_mean(jnp.abs(y), weights)
    floor = _least_scale(y, size)
    tolerance = float(jnp.finfo(y.dtype).eps) ** _SETTLED_DIGITS

    def reweight(state: _Reweighting) -> _Reweighting:
        residual = y - matrix @ state.coef
        closeness = weights / weights.sum() * lax.rsqrt(1 + jnp.square(residual / state.scale))
        step = linalg.solve(gram(matrix, closeness, products), (closeness * residual) @ matrix)
        # This ratio is one at the solution, and for normal errors it is close to Newton's step in log s.
        ratio = jnp.maximum(1 - closeness.sum(), 0) / (1 - _NORMAL_CONSISTENCY)
        ratio = jnp.where(ratio < _LEAST_SHRINKAGE, jnp.sqrt(ratio), ratio**0.8)
        shift = jnp.sqrt(weighted_mean(jnp.square(matrix @ step), weights))
        return _Reweighting(
            coef=state.coef + step,
            scale=jnp.maximum(state.scale * jnp.maximum(ratio, _LEAST_SHRINKAGE), floor),
            moved=jnp.maximum(jnp.abs(ratio - 1), shift / state.scale),
            steps=state.steps + 1,
        )

    def unfinished(state: _Reweighting) -> Array:
        return (state.moved > tolerance) & (state.steps < _MOST_STEPS)

    first = _Reweighting(
        coef=jnp.zeros_like(matrix[0]), scale=size + floor, moved=jnp.asarray(jnp.inf, y.dtype), steps=0
    )
    last = lax.while_loop(unfinished, reweight, first)
    return Pilot(last.coef, last.scale)


def pilot_fit(matrix: Array, y: Array, weights: Array) -> Pilot:
    """Minimise the mean of √(r² + s²) − 0.79 s over the coefficients and the scale s together.

    That is convex and resists outliers in y, and unlike the median absolute residual it is smooth in the
    data, so a fit that uses s for its bandwidth stays differentiable.
    """
    data = _Data(matrix, y, weights)
    found = _reweighted_least_squares(lax.stop_gradient(data))
    point = implicit(_objective, jnp.append(found.coef, found.scale), data)
    return Pilot(point[:-1], point[-1])


def chosen_bandwidth(bandwidth: ArrayLike | None, pilot: Pilot, weights: Array) -> Array:
    """Return the caller's bandwidth, or s ((p + log n)/n)^0.4 for the pilot's scale s."""
    if bandwidth is not None:
        return jnp.asarray(bandwidth, weights.dtype)
    n = weights.sum()
    p = len(pilot.coef) - 1
    return pilot.scale * ((p + jnp.log(n)) / n) ** 0.4
