"""The exact fit with fixed effects, and how each row moves its slopes."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eqrjax.core._inference.kernels import window
from eqrjax.core._inference.robust import on_plane
from eqrjax.core._inference.sample import Sample
from eqrjax.core._linear.interior_point import Operator, minimise_check_loss, row_counts
from eqrjax.core._linear.piece import following, pinning_weights
from eqrjax.core._numerics import arrays
from eqrjax.core._numerics.arrays import AnyArray, namespace, sums_by_code
from eqrjax.core._numerics.distributions import normal_kernel, normal_quantile
from eqrjax.core._numerics.precision import exact_products
from eqrjax.core._panel.effects import Absorber, Effects, Within

# Newton's method smooths the effects in this many steps, each of at most this many bandwidths.
_SMOOTHING_STEPS = 8
_LONGEST_STEP = 2.0
# The scale of a logistic distribution whose sd is one.
_LOGISTIC_SCALE = 3**0.5 / math.pi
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
    off_plane = xp.where(xp.abs(residual) > sample.resolution, residual, 0)
    reach = window(off_plane, sample.weights, tau, sample.size)
    return xp.where((sample.weights * off_plane).any(), reach / math.pi, xp.nan)


def _densities(
    effects: Effects, sample: Sample, tau: AnyArray, residual: AnyArray, widths: AnyArray
) -> AnyArray:
    """Return kernel estimates of the rows' densities, once the effects minimise the smoothed loss.

    With those effects, the smoothed loss has the curvature in the slopes that the exact one has on average,
    however short the panel. Round the exact effects it has not, since each of those lies on a row.
    """
    xp = namespace(residual)
    slight = arrays.epsilon(residual) ** _SLIGHT_DIGITS
    each = zip(effects.codes, effects.counts, effects.split(effects.sums(sample.weights)), strict=True)
    sets = [
        (
            codes,
            count,
            _LONGEST_STEP * sums_by_code(sample.weights * widths, codes, count) / (total + (total == 0)),
        )
        for codes, count, total in each
    ]

    def smoothed(residual: AnyArray) -> tuple[AnyArray, AnyArray]:
        below = (1 - xp.tanh(residual / widths / 2)) / 2
        return tau - below, (below * (1 - below) + slight) / widths

    def improved(_: Any, residual: AnyArray) -> AnyArray:
        for codes, count, longest in sets:
            slope, curvature = sums_by_code(xp.stack(smoothed(residual)) * sample.weights, codes, count)
            residual = (
                residual - xp.clip(slope / xp.where(curvature > 0, curvature, 1), -longest, longest)[codes]
            )
        return residual

    return smoothed(arrays.repeated(improved, _SMOOTHING_STEPS, residual))[1]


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
    xp, bandwidth = namespace(residual), _bandwidth(sample, tau, residual)

    effects, columns = within.absorber.effects, within.columns

    def improved(gains: AnyArray) -> AnyArray:
        """Return how each row's score moves the columns' coefficients, given a guess of that.

        As in the plain sandwich, a row's kernel is widened by the error of the slopes there. Otherwise a unit
        that is far larger than the rest would have a huge density, at the row on which it pins the fit.
        """
        variance = tau * (1 - tau) * gains * sample.variance_weights @ gains.T
        widths = xp.sqrt(bandwidth**2 + (variance @ columns * columns).sum(axis=0) * _LOGISTIC_SCALE**2)
        weights = sample.weights * _densities(effects, sample, tau, residual, widths)
        _, demeaned = within.absorber.projector(weights)(columns)
        return arrays.inverse_or_nan(demeaned * weights @ demeaned.T) @ demeaned

    # The first guess is that of normal errors, whose sd is about twice each unit's typical residual.
    logs = xp.stack([xp.log(xp.abs(residual) + bandwidth), xp.ones_like(residual)])
    total, count = sums_by_code(logs * sample.weights, effects.codes[0], effects.counts[0])
    sd = 2 * xp.exp(total / (count + (count == 0)))[effects.codes[0]]
    gains = improved(columns * sd / normal_kernel(normal_quantile(tau), xp.ones_like(tau)))
    return within.transform @ gains * _scores(within, sample, tau, residual) * (sample.weights > 0)
