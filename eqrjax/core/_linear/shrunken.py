"""Smoothed quantile regression on orthonormal components, each of which may be shrunk or left out.

A fit is of one level alone, or ties levels together by slopes b₀ + Φ⁻¹(τ) b₁, which have rank two.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from eqrjax.core._linear.cleaned_response import Cleaned
from eqrjax.core._numerics.loss import normal_pdf, smoothed_check_loss, smoothed_score
from eqrjax.core._numerics.optimise import implicit, minimise

# A tied fit uses these levels, whichever are asked for. Beyond them, too few rows have a say.
TIED_LEVELS = np.array([0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95])


class Shrunken(NamedTuple):
    """The fit at level l is intercepts[l] + scores @ (coef[0] + Φ⁻¹(τₗ) coef[1]), without the first score."""

    intercepts: Float[Array, " levels"]
    coef: Float[Array, "parts m-1"]  # one part for a level alone, and two for a tied fit
    converged: Array


class _Problem(NamedTuple):
    """The loss as a function of steps from a start, in standard errors. Residuals are in scales."""

    scores: Float[Array, "n m"]
    weights: Float[Array, " n"]
    baseline: Float[Array, " n"]  # the start's residuals, without its intercepts
    taus: Float[Array, "levels 1"]
    normal: Float[Array, "levels 1"]  # Φ⁻¹(τ), at which the intercepts start
    importance: Float[Array, " levels"]
    shapes: Float[Array, "levels parts"]
    bandwidth: Array
    intercept_unit: Float[Array, " levels"]
    coef_unit: Float[Array, "parts m"]
    start: Float[Array, "parts m"]
    penalty: Float[Array, "parts m"]

    def unpack(self, steps: Array) -> tuple[Array, Array]:
        count = len(self.taus)
        return steps[:count], steps[count:].reshape(self.start.shape)


def _objective(steps: Array, problem: _Problem, first_order: bool = False) -> Array:
    intercept_steps, coef_steps = problem.unpack(steps)
    indexes = (coef_steps * problem.coef_unit) @ problem.scores.T
    shift = (intercept_steps * problem.intercept_unit)[:, None]
    for shape, index in zip(problem.shapes.T, indexes, strict=True):
        shift = shift + shape[:, None] * index[None, :]
    baseline = problem.baseline[None, :] - problem.normal
    if first_order:
        # This is the same but for a constant, whose size under a wild outlier would drown the rest.
        residual = lax.stop_gradient(baseline - shift)
        score = smoothed_score(residual, problem.taus, problem.bandwidth)
        kernel = problem.bandwidth * normal_pdf(residual / problem.bandwidth)
        losses = baseline * (score - problem.taus + (baseline < 0)) - shift * score + kernel
    else:
        losses = smoothed_check_loss(baseline - shift, problem.taus, problem.bandwidth)
    penalty = jnp.sum(problem.penalty * jnp.square(problem.start + coef_steps)) / 2
    return problem.importance @ (losses @ problem.weights) + penalty


def _root(values: Array) -> Array:
    """Return square roots whose derivative at zero is zero."""
    return jnp.where(values > 0, jnp.sqrt(jnp.where(values > 0, values, 1)), 0)


def retained_shares(variance: Array, penalty: Array | float) -> Array:
    """Return the share of each component's coefficient that a ridge penalty would leave in least squares."""
    return jnp.where(variance > 0, 1 / (1 + penalty / jnp.where(variance > 0, variance, 1)), 0)


def fit_shrunken(
    scores: Float[Array, "n m"],
    y: Array,
    weights: Array,
    cleaned: Cleaned,
    taus: Float[Array, " levels"],
    retained: Float[Array, "parts m"],
    tolerance: float | None = None,
) -> Shrunken:
    """Minimise the levels' smoothed losses, under ridge penalties that retain these shares of each part.

    The fit has implicit derivatives. Its bandwidth follows the usual rule, with the retained degrees of
    freedom in place of p. Gross outliers are left out: a level that lay among them would spoil the slopes.
    """
    count = weights.sum()
    share = weights / count
    center = share @ cleaned.response
    scores, retained = scores[:, 1:], retained[:, 1:]
    least_squares = (share * cleaned.response) @ scores
    fitted = center + scores @ (retained[0] * least_squares)
    scale = jnp.sqrt(jnp.maximum(share @ jnp.square(cleaned.response - fitted), jnp.square(cleaned.scale)))

    normal = ndtri(taus)
    # These weights are the efficient ones for normal errors, whose density then gives the curvature.
    importance = normal_pdf(normal) / (taus * (1 - taus) * len(taus))
    curvature = count * importance * normal_pdf(normal)
    shapes = jnp.stack([jnp.ones_like(normal), normal], axis=1)[:, : len(retained)]
    information = (curvature @ jnp.square(shapes))[:, None]
    start = _root(retained[0] * information[0]) * least_squares / scale
    problem = _Problem(
        scores=scores,
        weights=weights * cleaned.trust,
        baseline=(y - fitted) / scale,
        taus=taus[:, None],
        normal=normal[:, None],
        importance=importance,
        shapes=shapes,
        bandwidth=((retained[0].sum() + jnp.log(count)) / count) ** 0.4,
        intercept_unit=lax.rsqrt(curvature),
        coef_unit=_root(retained / information),
        start=jnp.zeros_like(retained).at[0].set(start),
        penalty=1 - retained,
    )
    constant = partial(_objective, problem=lax.stop_gradient(problem), first_order=True)
    found = minimise(constant, jnp.zeros(len(taus) + retained.size, y.dtype), tolerance=tolerance)
    intercept_steps, coef_steps = problem.unpack(implicit(_objective, found.point, problem))
    return Shrunken(
        intercepts=center + scale * (normal + intercept_steps * problem.intercept_unit),
        coef=scale * (problem.start + coef_steps) * problem.coef_unit,
        converged=found.converged & jnp.isfinite(found.value),
    )
