"""Censored quantiles where a limit is seen only on the rows that it censors (Portnoy, 2003).

Let the quantiles pass a right-censored row at the level t. Above that level its response may lie on either
side of the plane, and its expected score at τ is τ · odds(t)/odds(τ), for odds(u) = u/(1 − u). So it counts
as a row above the plane, with that share of its weight. The levels are fitted upwards along a grid, and each
gives the shares of those after it. With no predictors, that is the estimator of Kaplan and Meier.

Left censoring is right censoring of −y at 1 − τ.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from eqrjax.core._censored.rows import CensoredFit, Planes
from eqrjax.core._inference.sample import Sample, Whitened
from eqrjax.core._linear.exact_solver import solve_one_of_many
from eqrjax.core._numerics import arrays
from eqrjax.core._numerics.arrays import AnyArray, namespace
from eqrjax.core._numerics.distributions import normal_kernel

# The grid's cells are equal in arcsin √τ, as a quantile's sampling error is, and its levels are their
# middles. The error of the shares is then of second order: in τ, under 0.001.
_CELLS = 64
_EDGES = np.sin(np.linspace(0, np.pi / 2, _CELLS + 1)) ** 2
_GRID = np.sin(np.linspace(0, np.pi / 2, 2 * _CELLS + 1)[1::2]) ** 2


class _Walk(NamedTuple):
    place: Array  # of the next level: first those of the grid, and then the caller's
    estimates: Array  # with a row for each of those
    solved: Array
    bounded: Array
    passed: Array  # (grid, n): whether each level's plane lies above each row


def _odds(levels: AnyArray) -> AnyArray:
    return levels / (1 - levels)


def _spans(levels: AnyArray) -> AnyArray:
    """Return the part of each of K levels' odds for which each plane of the grid below it stands."""
    xp, tau = namespace(levels), levels[:, None]
    grid, following, starts, ends = (
        xp.asarray(values, levels.dtype)[None] for values in (_GRID, [*_GRID[1:], 1], _EDGES[:-1], _EDGES[1:])
    )
    return xp.where(grid < tau, _odds(xp.where(following < tau, ends, tau)) - _odds(starts), 0)


def _shares(levels: AnyArray, passed: AnyArray, is_censored: AnyArray) -> AnyArray:
    xp = namespace(levels)
    lost = _spans(levels) / _odds(levels)[:, None] @ passed.astype(levels.dtype)
    return xp.where(is_censored[None], xp.maximum(1 - lost, 0), 1)


def _solve(sample: Sample, is_censored: Array, shares: Array, tau: Array) -> tuple[Array, Array, Array]:
    """Return one level's estimates, whether they converged, and whether the events hold the plane down.

    The loss of rows above the plane is linear, so their mean stands for them all.
    """
    X, y, weights, *_ = sample
    above = weights * shares * is_censored
    total = above.sum()
    mean = above @ X / jnp.where(total > 0, total, 1)
    highest = jnp.where(weights > 0, y, -jnp.inf).max()
    span = highest - jnp.where(weights > 0, y, jnp.inf).min() + sample.resolution
    rows = jnp.vstack([X, mean]), jnp.append(y, highest + 4 * span)
    weights = jnp.append(weights * ~is_censored, total)
    estimates, converged, *_ = solve_one_of_many(*rows, tau, weights, sample.intercept)
    return estimates, converged, (total == 0) | (estimates[0] + mean @ estimates[1:] < highest + span)


def _direction(side: AnyArray) -> AnyArray:
    return 1 - 2 * (side < 0).any().astype(side.dtype)


def _as_right_censored(sample: Sample, levels: AnyArray, side: AnyArray) -> tuple[Sample, AnyArray]:
    sign = _direction(side)
    return sample._replace(y=sign * sample.y), namespace(levels).where(sign < 0, 1 - levels, levels)


def fit_portnoy(sample: Sample, side: Array, levels: Array) -> tuple[Planes, Array]:
    """Return the fits and the path. All are passes of one loop, so that the solver is compiled once."""
    sample, levels = _as_right_censored(sample, levels, side)
    is_censored = side != 0
    grid = jnp.asarray(_GRID, levels.dtype)
    sequence = jnp.append(grid, levels)
    needed = (grid < levels.max()).sum(dtype=jnp.int32) * (is_censored & (sample.weights > 0)).any()

    def advance(walk: _Walk) -> _Walk:
        index = walk.place
        shares = _shares(sequence[index, None], walk.passed, is_censored)[0]
        estimates, solved, bounded = _solve(sample, is_censored, shares, sequence[index])
        passed = sample.residuals(estimates[None])[0] < -sample.resolution
        leaves_grid = (index < _CELLS) & ((index + 1 == needed) | ~bounded)
        return _Walk(
            place=jnp.where(leaves_grid, _CELLS, index + 1),
            estimates=walk.estimates.at[index].set(jnp.where(bounded, estimates, 0)),
            solved=walk.solved.at[index].set(solved),
            bounded=walk.bounded.at[index].set(bounded),
            passed=walk.passed.at[index].set(passed, mode="drop"),
        )

    first = _Walk(
        place=jnp.where(needed > 0, 0, _CELLS).astype(jnp.int32),
        estimates=jnp.zeros((len(sequence), 1 + sample.X.shape[1]), levels.dtype),
        solved=jnp.ones(len(sequence), bool),
        bounded=jnp.ones(len(sequence), bool),
        passed=jnp.zeros((_CELLS, len(side)), bool),
    )
    walk = lax.while_loop(lambda walk: walk.place < len(sequence), advance, first)

    def all_the_way(holds: Array) -> Array:
        return holds[_CELLS:] & (holds[None, :_CELLS] | (grid[None] >= levels[:, None])).all(axis=1)

    path, estimates = jnp.split(_direction(side) * walk.estimates, [_CELLS])
    shares = _shares(levels, walk.passed, is_censored)
    return Planes(estimates, all_the_way(walk.solved), all_the_way(walk.bounded), shares), path


def effects_of_shares(sample: Sample, design: Whitened, rows: CensoredFit, bandwidths: AnyArray) -> AnyArray:
    """Return the (d, n) effects of a unit of weight on one level's equation, by way of the shares.

    Let B and C be the sums of zzᵀ times the densities, on a plane, of the events and of the censored rows. A
    row that adds φ to a lower level's equation moves that plane by B⁻¹φ, which then passes more censored
    rows. Their smaller shares take (1 − τ) CB⁻¹φ from the equation of each later level τ, for each unit of
    odds.
    """
    xp, columns = namespace(rows.path), design.columns
    grid, is_censored, sign = xp.asarray(_GRID, columns.dtype), rows.side != 0, _direction(rows.side)
    _, level = _as_right_censored(sample, rows.tau[None], rows.side)
    residual = sign * sample.residuals(rows.path)
    passed = residual < -sample.resolution
    # An event on a plane is half below it.
    below = (passed.astype(grid.dtype) + (residual < sample.resolution)) / 2
    scores = grid[:, None] * _shares(grid, passed, is_censored) - below * ~is_censored
    density = sample.weights * normal_kernel(residual, bandwidths)
    rates = design.grams(density * is_censored) @ arrays.pseudo_inverse(design.grams(density * ~is_censored))

    # A lower level's scores act on this one directly, and through each level between the two.
    direct, between = _spans(level)[0], (1 - grid)[:, None] * _spans(grid)
    identity = xp.eye(design.order, dtype=grid.dtype)

    def add_level(step: Any, gains: AnyArray) -> AnyArray:
        j = _CELLS - 1 - step
        gain = (direct[j] * identity - xp.tensordot(between[:, j], gains, 1)) @ rates[j]
        return xp.where((xp.arange(_CELLS) == j)[:, None, None], gain, gains)

    gains = arrays.repeated(add_level, _CELLS, xp.zeros_like(rates))
    total = arrays.stacked(lambda j: (gains[:, j].T @ scores * columns).sum(axis=0), design.order, grid)
    return -sign * (1 - level) * total
