"""Quantile regression with a smoothed check loss, and the bandwidth for all smoothed fits."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from eqrjax.core._numerics import linalg
from eqrjax.core._numerics.blocked_vmap import LIGHT_ROWS, in_blocks
from eqrjax.core._numerics.design import as_floats, column_products, gram, row_weights, weighted_mean, whiten
from eqrjax.core._numerics.loss import normal_pdf, smoothed_check_loss, smoothed_score
from eqrjax.core._numerics.optimise import CLOSE_ENOUGH, implicit, rounding_of, tight_tolerance
from eqrjax.core._numerics.trees import select

# E (1 + N²)^(−1/2) for standard normal N, which makes the robust scale the sd of normal errors.
_NORMAL_CONSISTENCY = 0.7896399592356571
_MOST_PILOT_STEPS = 300
_MOST_NEWTON_STEPS = 200
# A Levenberg–Marquardt damping is multiplied by the first after a good step, and the second after a bad one.
_RELAX, _TIGHTEN = 0.1, 20.0


class SmoothedFit(NamedTuple):
    intercept: Float[Array, ""]
    coef: Float[Array, " p"]
    bandwidth: Float[Array, ""]
    converged: Bool[Array, ""]


class Pilot(NamedTuple):
    """A robust fit to the middle of the data: working coefficients, and the residuals' scale."""

    coef: Array
    scale: Array


def _pilot_objective(point: Array, data: tuple[Array, ...]) -> Array:
    matrix, y, weights = data
    scale = point[-1]
    spread = weighted_mean(jnp.hypot(y - matrix @ point[:-1], scale), weights)
    return spread - _NORMAL_CONSISTENCY * scale


def pilot_fit(matrix: Array, y: Array, weights: Array) -> Pilot:
    """Minimise the mean of √(r² + s²) − 0.79 s over the coefficients and the scale s together.

    That is convex and resists outliers in y, and unlike the median absolute residual it is smooth in the
    data, so a fit that uses s for its bandwidth stays differentiable.
    """
    eps = float(jnp.finfo(y.dtype).eps)
    matrix_, y_, weights_ = lax.stop_gradient((matrix, y, weights))
    products = column_products(matrix_)

    def reweight(state: tuple[Array, Array, Array, int]) -> tuple[Array, Array, Array, int]:
        coef, scale, _, steps = state
        residual = y_ - matrix_ @ coef
        closeness = weights_ / weights_.sum() * lax.rsqrt(1 + jnp.square(residual / scale))
        step = linalg.solve(gram(matrix_, closeness, products), (closeness * residual) @ matrix_)
        # This ratio is one at the solution, and for normal errors it is close to Newton's step in log s.
        ratio = jnp.maximum(1 - closeness.sum(), 0) / (1 - _NORMAL_CONSISTENCY)
        ratio = jnp.where(ratio < 0.1, jnp.sqrt(ratio), ratio**0.8)
        moved = jnp.maximum(
            jnp.abs(ratio - 1), jnp.sqrt(weighted_mean(jnp.square(matrix_ @ step), weights_)) / scale
        )
        return coef + step, jnp.maximum(scale * jnp.maximum(ratio, 0.1), floor), moved, steps + 1

    size = weighted_mean(jnp.abs(y_), weights_)
    # If nearly every residual is zero the scale would be too. It stops just above their rounding.
    floor = (
        64 * eps * jnp.min(jnp.where(y_ == 0, jnp.inf, jnp.abs(y_))).clip(max=size)
        + jnp.finfo(y.dtype).tiny ** 0.25
    )
    first = jnp.zeros_like(matrix_[0]), size + floor, jnp.asarray(jnp.inf, y.dtype), 0
    coef, scale, *_ = lax.while_loop(
        lambda s: (s[2] > eps**0.7) & (s[3] < _MOST_PILOT_STEPS), reweight, first
    )
    point = implicit(_pilot_objective, jnp.append(coef, scale), (matrix, y, weights))
    return Pilot(point[:-1], point[-1])


def chosen_bandwidth(bandwidth: ArrayLike | None, pilot: Pilot, weights: Array) -> Array:
    """Return the caller's bandwidth, or s ((p + log n)/n)^0.4 for the pilot's scale s."""
    if bandwidth is not None:
        return jnp.asarray(bandwidth, weights.dtype)
    count = weights.sum()
    return pilot.scale * ((len(pilot.coef) - 1 + jnp.log(count)) / count) ** 0.4


def _loss(coef: Array, data: tuple[Array, ...]) -> Array:
    matrix, y, tau, weights, bandwidth = data
    return weights @ smoothed_check_loss(y - matrix @ coef, tau, bandwidth)


def solve_smoothed(
    matrix: Array,
    y: Array,
    tau: Array,
    weights: Array,
    bandwidth: Array,
    pilot: Pilot,
    tolerance: float | None = None,
    products: Array | None = None,
) -> tuple[Array, Array, Array]:
    """Return the working coefficients, the Hessian of the loss there, and whether Newton's method converged.

    The first column of ``matrix`` is the intercept's, and ``tolerance`` is in standard errors.
    """
    data = matrix, y, tau, weights, bandwidth
    matrix, y, tau, weights, bandwidth = lax.stop_gradient(data)
    pilot, products = lax.stop_gradient(pilot), column_products(matrix) if products is None else products
    second_moment = gram(matrix, weights, products)
    in_errors = linalg.inverse_cholesky(second_moment * tau * (1 - tau))
    tolerance = tolerance or tight_tolerance(y)

    def advance(state: tuple) -> tuple:
        coef, step, previous, damping, steps = state
        shift = matrix @ (coef + step - start)
        residual = baseline - shift
        score, density = smoothed_score(residual, tau, bandwidth), normal_pdf(residual / bandwidth)
        # Against a fixed baseline, a wild outlier's loss cannot drown the change in everyone else's.
        value = weights @ (baseline * (score - side) - shift * score + bandwidth * density) / bandwidth
        kept = value <= previous[0] + rounding_of(previous[0])
        found = value, (weights * score) @ matrix, gram(matrix, weights * density / bandwidth, products)
        coef, current = select(kept, (coef + step, found), (coef, previous))
        damping *= jnp.where(kept, _RELAX, _TIGHTEN).astype(damping.dtype)
        step = linalg.solve(current[2] + damping / pilot.scale * second_moment, current[1])
        return coef, step, current, damping, steps + 1

    def distance(state: tuple) -> Array:
        return jnp.abs(in_errors @ state[2][1]).max()

    start = pilot.coef.at[0].add(pilot.scale * jax.scipy.special.ndtri(tau) / matrix[0, 0])
    baseline = y - matrix @ start
    side = tau - (baseline < 0)
    unseen = jnp.asarray(jnp.inf, y.dtype), jnp.full_like(start, jnp.inf).at[1:].set(0), second_moment
    first = start, jnp.zeros_like(start), unseen, tau * (1 - tau) / 4, 0
    last = lax.while_loop(lambda s: ~(distance(s) <= tolerance) & (s[4] < _MOST_NEWTON_STEPS), advance, first)
    return implicit(_loss, last[0], data), last[2][2], distance(last) <= max(CLOSE_ENOUGH, tolerance)


@jax.jit
@in_blocks(LIGHT_ROWS)
def smoothed_qr(
    X: Float[ArrayLike, "n p"],
    y: Float[ArrayLike, " n"],
    tau: Float[ArrayLike, ""],
    *,
    weights: Float[ArrayLike, " n"] | None = None,
    bandwidth: Float[ArrayLike, ""] | None = None,
) -> SmoothedFit:
    """Minimise Σ wᵢ E ρ(yᵢ − intercept − xᵢᵀ coef + hN), for standard normal N and bandwidth h.

    By default h is s ((p + log n)/n)^0.4, for s a robust scale of the residuals. The fit is smooth in
    ``X``, ``y``, ``tau`` and ``weights``, and is differentiated implicitly at the solution.

    References
    ----------
    Fernandes, Guerre and Horta (2021), Smoothing quantile regressions.
    """
    X, y, tau = as_floats(X, y, tau)
    weights = row_weights(weights, y)
    design = whiten(X, weights)
    pilot = pilot_fit(design.matrix, y, weights)
    bandwidth = chosen_bandwidth(bandwidth, pilot, weights)
    working, _, converged = solve_smoothed(design.matrix, y, tau, weights, bandwidth, pilot)
    coef = design.transform @ working
    return SmoothedFit(coef[0], coef[1:], bandwidth, converged & jnp.isfinite(coef).all())
