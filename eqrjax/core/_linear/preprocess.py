"""Exact quantile regression on many rows, by solving a linear program on the few that matter.

As in Portnoy and Koenker (1997), rows far from the fitted plane count only through the side that they are on.
Here the plane is first located by Newton's method on all rows, not from a subsample. That comes much closer,
so a band of about √n rows is enough where they need n^(2/3). The answer counts as converged
only with a proof that it is optimal for all the rows.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from eqrjax.core._linear.interior_point import Operator, minimise_tilted
from eqrjax.core._numerics import linalg
from eqrjax.core._numerics.design import gram
from eqrjax.core._numerics.trees import select

_MOST_NEWTON_PASSES = 40
_MOST_ROUNDS = 3
# A well-placed band is solved in about ten iterations. One that is too narrow has no solution at all.
_MOST_ITERATIONS = 40
# The band's width is steered to fill this share of the rows that it has room for.
_FILL = 0.8
# The plane is located once Newton's step moves it by less than this share of the band's width.
_LOCATED = 0.2
# Rows are counted in groups of this many, which is far quicker than a running sum over all of them.
GROUP = 32


class Rows(NamedTuple):
    """A whitened design, as columns, padded with zero weights to a multiple of ``GROUP`` rows."""

    columns: Float[Array, "d n"]
    y: Float[Array, " n"]
    weights: Float[Array, " n"]
    # Each row's length, which bounds how far a step moves its fit. It is zero where the weight is.
    reach: Float[Array, " n"]


def band_size(n: int, order: int) -> int:
    """Return how many rows the band holds: enough to estimate a Hessian, and to cover Newton's error."""
    return max(16 * order, round(math.sqrt(order * n)))


def _members(inside: Array, size: int) -> tuple[Array, Array, Array]:
    """Return the rows inside, thinned evenly if too many; which slots hold one; and how many there are."""
    groups = inside.reshape(-1, GROUP)
    counts = groups.sum(axis=1, dtype=jnp.int32)
    ends = jnp.cumsum(counts)
    total, slots = ends[-1], jnp.arange(size, dtype=jnp.int32)
    ranks = (slots.astype(jnp.float32) * jnp.maximum(total.astype(jnp.float32) / size, 1)).astype(jnp.int32)
    group = jnp.minimum(jnp.searchsorted(ends, ranks, side="right"), len(groups) - 1)
    running = groups[group].astype(jnp.float32) @ jnp.tri(GROUP, dtype=jnp.float32).T
    within = (running <= (ranks - ends[group] + counts[group]).astype(jnp.float32)[:, None]).sum(
        axis=1, dtype=jnp.int32
    )
    return group * GROUP + jnp.minimum(within, GROUP - 1), slots < total, total


class _Band(NamedTuple):
    coef: Array
    width: Array
    gradient: Array  # Σ wᵢ (τ − 1{rᵢ < 0}) zᵢ over all rows
    members: Array
    real: Array
    population: Array  # how many rows lie within the band, which may be more than it has room for
    residual: Array  # of the rows in the band


def _survey(coef: Array, width: Array, rows: Rows, tau: Array, size: int) -> _Band:
    residual = rows.y - coef @ rows.columns
    index, real, count = _members(jnp.abs(residual) < width * rows.reach, size)
    gradient = rows.columns @ (rows.weights * jnp.where(residual < 0, tau - 1, tau))
    return _Band(coef, width, gradient, index, real, count, residual[index])


def _locate(start: Array, width: Array, rows: Rows, tau: Array, size: int) -> _Band:
    """Take Newton steps, with the band's own rows as a kernel estimate of the Hessian."""
    order = len(start)

    def advance(state: tuple) -> tuple:
        coef, step, steepness, band, _, passes = state
        fill = jnp.maximum(band.population, 1).astype(width.dtype) / (_FILL * size)
        band = _survey(coef + step, band.width / jnp.clip(fill, 0.1, 10), rows, tau, size)
        thinning = jnp.maximum(band.population / size, 1).astype(width.dtype)
        density = jnp.where(
            band.real, thinning * rows.weights[band.members] / (2 * band.width * rows.reach[band.members]), 0
        )
        hessian = gram(rows.columns[:, band.members].T, density)
        # A few rows' worth of the whole design keeps a direction that the band misses from being singular.
        hessian += jnp.trace(hessian) / size * jnp.eye(order, dtype=width.dtype)
        newton, new_steepness = linalg.solve(hessian, band.gradient), jnp.linalg.norm(band.gradient)
        usable = band.population > 2 * order
        located = (
            usable
            & (jnp.linalg.norm(newton) < _LOCATED * band.width)
            & (band.population <= size)
            & (2 * band.population > size)
        )
        forward = band.coef, jnp.where(usable, newton, 0), jnp.where(usable, new_steepness, jnp.inf)
        # The loss is convex, so a step that has passed its lowest point without flattening it is too long.
        too_far = (new_steepness > steepness) & (band.gradient @ step < 0)
        return *select(too_far, (coef, step / 3, steepness), forward), band, located, passes + 1

    slots = jnp.zeros(size, jnp.int32)
    unseen = _Band(
        start,
        width,
        start,
        slots,
        slots > 0,
        jnp.asarray(_FILL * size, jnp.int32),
        jnp.zeros(size, width.dtype),
    )
    first = start, jnp.zeros_like(start), jnp.asarray(jnp.inf, width.dtype), unseen, jnp.asarray(False), 0
    return lax.while_loop(lambda s: ~s[4] & (s[5] < _MOST_NEWTON_PASSES), advance, first)[3]


def _solve_band(band: _Band, rows: Rows) -> tuple[Array, Array]:
    """Return the optimum given that no row outside the band changes side, and whether it was found."""
    weights = jnp.where(band.real, rows.weights[band.members], 0)
    unit = weights.sum() / band.real.sum().astype(weights.dtype)
    columns = rows.columns[:, band.members] * (weights / unit)[None, :]
    # About half the band lies on each side, so it is a median regression, tilted by the rest of the loss.
    half = jnp.asarray(0.5, weights.dtype)
    pull = band.gradient / unit - columns @ jnp.where(band.residual < 0, -half, half)
    design = Operator(lambda b: b @ columns, lambda v: columns @ v, lambda w: gram(columns.T, w))
    step, solved = minimise_tilted(design, band.residual * weights / unit, pull, _MOST_ITERATIONS)
    return band.coef + step, solved


def solve_preprocessed(rows: Rows, tau: Array, start: Array, width: Array) -> tuple[Array, Array]:
    """Return the working coefficients and whether they are proved optimal, from a guess at the band."""
    size = band_size(*rows.columns.shape[::-1])

    def attempt(state: tuple[Array, Array, Array, int]) -> tuple[Array, Array, Array, int]:
        band = _locate(state[0], state[1], rows, tau, size)
        coef, solved = _solve_band(band, rows)
        # No row outside the band can have crossed unless the plane moved by more than the band's width.
        moved = jnp.linalg.norm(coef - band.coef)
        proved = solved & (band.population <= size) & (moved <= band.width)
        return jnp.where(solved, coef, band.coef), band.width, proved, state[3] + 1

    first = start, width, jnp.asarray(False), 0
    coef, _, proved, _ = lax.while_loop(lambda s: ~s[2] & (s[3] < _MOST_ROUNDS), attempt, first)
    return coef, proved
