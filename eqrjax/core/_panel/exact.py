"""The exact fit with fixed effects, and how each row moves its slopes."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eqrjax.core._inference.robust import on_plane
from eqrjax.core._inference.sample import Sample
from eqrjax.core._linear.interior_point import Operator, minimise_check_loss, row_counts
from eqrjax.core._linear.piece import following, pinning_weights
from eqrjax.core._numerics import arrays
from eqrjax.core._numerics.arrays import AnyArray, namespace, sums_by_code
from eqrjax.core._numerics.distributions import normal_quantile
from eqrjax.core._numerics.levels import hall_sheather
from eqrjax.core._numerics.precision import exact_products
from eqrjax.core._panel.effects import Absorber, Effects, Within

# Newton's method smooths the effects in this many steps, each of at most this many bandwidths.
_SMOOTHING_STEPS = 8
_LONGEST_STEP = 2.0
# Every row keeps this power of the type's precision as a share of its weight, so that no level has none.
_SLIGHT_DIGITS = 0.5


class Solved(NamedTuple):
    coef: Array
    effects: Array  # of all the sets, end to end
    converged: Array
    iterations: Array
    gap: Array


def _design(within: Within, shrink: Any = 1) -> Operator:
    """Return the design whose coefficients are those of the columns, and then the effects."""
    absorber, d = within.absorber, len(within.columns)
    columns = within.columns * jnp.sqrt(within.weights.sum())
    return Operator(
        apply=lambda b: shrink * (b[:d] @ columns + absorber.effects.at_rows(b[d:])),
        transpose=lambda v: jnp.concat([columns @ (shrink * v), absorber.effects.sums(shrink * v)]),
        solver=lambda w: absorber.solver(shrink**2 * w, columns),
    )


def _in_data_units(within: Within, working: Array) -> tuple[Array, Array]:
    d = len(within.columns)
    coef = within.transform @ working[:d] * jnp.sqrt(within.weights.sum())
    return coef, working[d:] - coef @ within.effects


def _solve(
    X: Array, y: Array, tau: Array, weights: Array, effects: Effects
) -> tuple[Solved, Within, Callable[[], Array]]:
    """Also return a function that finds the rows on the plane."""
    within = Within(X, Absorber(effects), weights)
    counts, shrink = row_counts(weights)
    means, left = within.project(y)
    start = jnp.concat([within.columns @ (weights * left) / jnp.sqrt(weights.sum()), means])
    problem = _design(within, shrink), shrink * y, tau, counts
    found = minimise_check_loss(*problem, start)
    coef, of_levels = _in_data_units(within, found.coef)
    converged = found.converged & jnp.isfinite(coef).all() & (tau > 0) & (tau < 1)
    solved = Solved(coef, of_levels, converged, found.iterations, found.gap)
    return solved, within, lambda: pinning_weights(found, shrink, None, *problem)


@jax.custom_jvp
def solve(X: Array, y: Array, tau: Array, weights: Array, effects: Effects) -> Solved:
    """Minimise the weighted check loss over the slopes and the effects."""
    with arrays.as_in_numpy():
        return _solve(X, y, tau, weights, effects)[0]


@solve.defjvp
@exact_products
def _solve_jvp(primals: tuple, tangents: tuple) -> tuple[Solved, Solved]:
    # Almost everywhere, the fit stays pinned to the rows that it passes through.
    with arrays.as_in_numpy():
        found, within, pinning = _solve(*primals)
        moved = tangents[1] - tangents[0] @ found.coef
        change = _in_data_units(within, following(_design(within), pinning(), moved))
    still: Any = np.zeros((), jax.dtypes.float0)
    return found, Solved(*change, still, still, jnp.zeros_like(found.gap))


def _bandwidth(sample: Sample, tau: AnyArray, residual: AnyArray) -> AnyArray:
    """Return the scale of a logistic kernel, whose sd is that of the window of Hall and Sheather.

    The window holds their share of the rows that are off the plane. The rest say nothing of the density.
    """
    xp = namespace(residual)
    size = xp.abs(residual)
    weights = sample.weights * (size > sample.resolution)
    share = 2 * hall_sheather(xp.asarray(tau), normal_quantile(tau), sample.size)
    (reach,) = arrays.at_ranks(size, weights, (share * weights.sum())[None])
    return xp.where(weights.any(), reach / math.pi, xp.nan)


def _densities(effects: Effects, sample: Sample, tau: AnyArray, residual: AnyArray) -> AnyArray:
    """Return kernel estimates of the rows' densities, once the effects minimise the smoothed loss.

    With those effects, the smoothed loss has the curvature in the slopes that the exact one has on average,
    however short the panel. Round the exact effects it has not, since each of those lies on a row.
    """
    xp = namespace(residual)
    bandwidth = _bandwidth(sample, tau, residual)
    slight = arrays.epsilon(residual) ** _SLIGHT_DIGITS

    def smoothed(scaled: AnyArray) -> tuple[AnyArray, AnyArray]:
        below = (1 - xp.tanh(scaled / 2)) / 2
        return tau - below, below * (1 - below) + slight

    def improved(_: Any, scaled: AnyArray) -> AnyArray:
        for codes, count in zip(effects.codes, effects.counts, strict=True):
            slope, curvature = sums_by_code(xp.stack(smoothed(scaled)) * sample.weights, codes, count)
            step = slope / xp.where(curvature > 0, curvature, 1)
            scaled = scaled - xp.clip(step, -_LONGEST_STEP, _LONGEST_STEP)[codes]
        return scaled

    return smoothed(arrays.repeated(improved, _SMOOTHING_STEPS, residual / bandwidth))[1] / bandwidth


def _scores(within: Within, sample: Sample, tau: AnyArray, residual: AnyArray) -> AnyArray:
    """Return τ − 1{r < 0}, and for the rows on the plane the scores that solve the estimating equations."""
    xp = namespace(residual)
    effects, columns = within.absorber.effects, within.columns
    is_pinned = on_plane(sample, residual, xp.zeros_like(tau))
    scores = xp.where(is_pinned, 0, tau - (residual < 0))
    pinning = sample.weights * (is_pinned + arrays.epsilon(residual) ** _SLIGHT_DIGITS)
    imbalance = xp.concat([columns @ (sample.weights * scores), effects.sums(sample.weights * scores)])
    pull = within.absorber.solver(pinning, columns)(imbalance)
    balancing = -pull[: len(columns)] @ columns - effects.at_rows(pull[len(columns) :])
    return xp.where(is_pinned, xp.clip(balancing, tau - 1, tau), scores)


def influence(within: Within, sample: Sample, tau: AnyArray, residual: AnyArray) -> AnyArray:
    """Return the (p, n) effects of a unit of each row's weight on the slopes that left these residuals."""
    weights = sample.weights * _densities(within.absorber.effects, sample, tau, residual)
    _, columns = within.absorber.projector(weights)(within.columns)
    bread = within.transform @ arrays.inverse_or_nan(columns * weights @ columns.T)
    return bread @ columns * _scores(within, sample, tau, residual) * (sample.weights > 0)
