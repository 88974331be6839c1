"""Exact quantile regression from the few rows near its plane, with a proof that it holds for all of them.

As in Portnoy and Koenker (1997), a row far from the plane counts only through the side that it is on. An
attempt has three steps, all of fixed shapes:

1. `locate` finds the plane roughly, by matrix products on all the rows.
2. The simplex method solves the linear program on the band of rows nearest to it.
3. `_prove` checks the answer against all the rows, by duality.

A fit that is not proved is tried again with a narrower window, and in the end handed back unproved.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from eqrjax.core._linear import simplex
from eqrjax.core._linear.locate import Rows, Window, locate, window_score
from eqrjax.core._numerics import batch_loop
from eqrjax.core._numerics.loss import check_loss
from eqrjax.core._numerics.reductions import in_one_pass, largest_at, summed_in_chunks

# The constants of this first group were tuned, and affect the speed alone.
# A band is used on more rows than this, if it is this many times smaller than the data.
_FEW_ROWS = 768
_LEAST_SAVING = 3
# For d coefficients it holds 4d + 32 rows or, if that is more, half of √(nd).
_ROWS_PER_COEFFICIENT = 4
_SPARE_ROWS = 32
_SHARE_OF_ROOT = 0.5
# Every attempt after the first aims at a window with this many times fewer rows.
_MOST_ATTEMPTS = 4
_NARROWING = 3
# This many rows show the usual range of the response.
_ROWS_FOR_RANGE = 32
# On a CPU, a batch is taken in blocks of at most this many fits and bytes. A fit holds the third many bytes
# for each row, and for each number in its band.
_MOST_IN_BLOCK = 20
_BLOCK_BYTES = 2**29
_BYTES_PER_NUMBER = 32

# A computed residual may be wrong by this many units of rounding.
_ROUNDINGS = 32
# The proof holds to the type's epsilon to this power: 4e-10 of the loss in float64, and 7e-5 in float32.
_PROOF_DIGITS = 0.6


class Prepared(NamedTuple):
    """What the fits of one response share, whatever their levels and weights."""

    columns: Float[Array, "d n"]
    rough_columns: Float[Array, "d n"]  # in float32
    lengths: Float[Array, " n"]  # of the rows, in float32
    y: Float[Array, " n"]
    center: Float[Array, " d"]  # a rough fit at the median
    constant: Float[Array, " d"]  # the coefficients that come nearest to a fit of one
    scale: Float[Array, ""]  # of a logistic distribution that is as wide as the residuals


class _Problem(NamedTuple):
    data: Prepared
    tau: Float[Array, ""]
    weights: Float[Array, " n"]
    pull: Float[Array, " d"] | float


class Attempt(NamedTuple):
    """The state of a fit. Its ``basis``, ``is_unique`` and ``gap`` mean nothing unless it is ``proved``."""

    coef: Float[Array, " d"]
    basis: Int[Array, " d"]  # the rows on which the plane rests
    proved: Bool[Array, ""]
    is_unique: Bool[Array, ""]
    gap: Float[Array, ""]  # the duality gap, as a share of the loss
    iterations: Int[Array, ""]  # passes and pivots
    attempts: Int[Array, ""]
    window: Window


def band_size(n: int, order: int) -> int:
    size = max(_ROWS_PER_COEFFICIENT * order + _SPARE_ROWS, round(_SHARE_OF_ROOT * math.sqrt(order * n)))
    return size + -size % simplex.GROUPS


def pays(n: int, order: int) -> bool:
    """Whether a band is worth trying, for n rows and this many coefficients."""
    return n > max(_FEW_ROWS, _LEAST_SAVING * band_size(n, order))


def prepare(columns: Any, y: Any, shares: Any) -> Prepared:
    """Take NumPy or JAX arrays. The columns must be about orthonormal under ``shares``, which sum to one."""
    xp = y.__array_namespace__()
    rough_columns = columns.astype(xp.float32)
    lengths = xp.sqrt(xp.einsum("ij,ij->j", rough_columns, rough_columns))
    # Outliers would throw least squares off, so y is clipped to three times the range of most of a sample.
    sample = xp.sort(y[:: len(y) // _ROWS_FOR_RANGE][:_ROWS_FOR_RANGE])
    low, high = sample[_ROWS_FOR_RANGE // 10], sample[-1 - _ROWS_FOR_RANGE // 10]
    margin = xp.where(high > low, high - low, xp.inf)
    clipped = xp.clip(y, low - margin, high + margin)
    center = xp.inner(shares * clipped, columns)
    scale = xp.inner(xp.abs(clipped - center @ columns), shares) / math.log(4)
    return Prepared(columns, rough_columns, lengths, y, center, xp.inner(shares, columns), scale)


def _scattered(count: int) -> Array:
    """Return the fractions of the golden ratio's multiples, which spread evenly over [0, 1] in no order."""
    return (jnp.arange(count, dtype=jnp.uint32) * jnp.uint32(2654435761)).astype(jnp.float32) / 2.0**32


def jitter(scale: Array, count: int) -> Array:
    """Return distinct numbers that are no larger than the rounding of residuals of this scale."""
    return _ROUNDINGS * jnp.finfo(scale.dtype).eps * scale * _scattered(count)


def _approach(state: Attempt, problem: _Problem, size: int) -> tuple[Rows, Array, Window, Array]:
    """Locate the plane. Return the rows as seen from the last one, the move, its window and the passes."""
    data, tau, weights, pull = problem
    order = len(data.columns)
    count, total = in_one_pass(sums=((weights > 0).astype(weights.dtype), weights))
    # A row of high leverage is moved further by an error in the plane. Weighing it by its squared length
    # brings about as many rows of a rare category into the band as each coefficient gets.
    closeness = 2 * order / (jnp.square(data.lengths) + order)
    residual = data.y - state.coef @ data.columns
    rows = Rows(
        data.rough_columns, residual, tau, weights * (count / total), pull * (count / total), closeness
    )

    # In a tail, the window holds no more rows than lie beyond the plane.
    beyond = count * tau * (1 - tau)
    is_first = state.attempts == 0
    wanted = jnp.minimum(size / 2, beyond) / jnp.where(is_first, 1, _NARROWING)
    curvature = jnp.where(is_first, beyond / data.scale, state.window.curvature)
    window = Window(jnp.where(is_first, wanted / curvature, state.window.width), curvature)
    rows, window, wanted = jax.tree.map(lambda values: values.astype(jnp.float32), (rows, window, wanted))
    return rows, *locate(rows, window, wanted)


def _nearest(position: Array, rows: Rows, size: int, reach: Array) -> Array:
    """Return the rows of the band. If ties overfill the window, they are a scattered sample of its rows.

    Rows beyond ``reach`` count as equally far, which halves the time that choosing takes.
    """
    distance = jnp.minimum(jnp.abs(position), reach)
    distance = jnp.where(distance < 0.5, _scattered(len(position)) * rows.closeness / 4, distance)
    return largest_at(jnp.where(rows.weights > 0, -distance, -jnp.inf), size)


def _prove(coef: Array, scores: Array, problem: _Problem) -> tuple[Array, Array]:
    """Return whether a fit is optimal, and its duality gap as a share of the loss.

    Scores aᵢ between wᵢ(τ − 1) and wᵢτ, with Σ aᵢzᵢ + pull = 0, give a lower bound on the loss of every fit.
    The gap to that bound must be small beside the loss. One outlier can be nearly all of the loss, so each
    row's part of the gap must also be within the rounding of its residual.
    """
    data, tau, weights, pull = problem
    eps = float(jnp.finfo(coef.dtype).eps)
    size = jnp.linalg.norm(coef) + data.scale

    def sums(columns: Array, y: Array, lengths: Array, weights: Array, scores: Array) -> list[Array]:
        residual = y - coef @ columns
        losses = weights * check_loss(residual, tau)
        gaps = jnp.abs(losses - scores * residual)
        excess = jnp.maximum(gaps - _ROUNDINGS * eps * weights * (jnp.abs(residual) + size * lengths), 0)
        return [*in_one_pass(sums=(excess, gaps, losses, jnp.abs(scores))), columns @ scores]

    excess, gap, loss, total, imbalance = summed_in_chunks(
        sums, data.columns, data.y, data.lengths, weights, scores
    )
    tolerance = eps**_PROOF_DIGITS
    is_balanced = jnp.abs(imbalance + pull).max() <= tolerance * total
    return is_balanced & (excess == 0) & (gap < tolerance * loss), gap / loss


def _attempt(state: Attempt, problem: _Problem) -> Attempt:
    data, tau, weights, _ = problem
    columns, y = data.columns, data.y
    size = band_size(len(y), len(columns))
    rows, move, window, passes = _approach(state, problem, size)
    near = state.coef + move
    position = rows.positions(move, window.width)
    # At the window's density of rows, this reach holds as many as the band.
    reach = jnp.maximum(size / (window.curvature * window.width), 2) / 2
    members = _nearest(position, rows, size, jnp.where(state.attempts == 0, reach, jnp.inf))

    # A row outside the band keeps the score that it has now. Only a tie can be left out and yet lie in the
    # window, and any score suits a row on the plane.
    scores = weights * window_score(position.astype(y.dtype), tau)
    # The check loss is |r|/2 + (τ − 1/2)r. So the band is a median regression, which its own linear terms
    # and all the other rows pull on.
    scores = scores.at[members].set(weights[members] * (tau - 0.5))
    pull = 2 * (summed_in_chunks(jnp.matmul, columns, scores) + problem.pull)
    band = simplex.Band(columns[:, members], y[members] - near @ columns[:, members], weights[members], pull)
    optimum = simplex.minimise(band, jitter(jnp.minimum(window.width, data.scale), size))

    exact = near + optimum.coef
    holds, gap = _prove(exact, scores.at[members].add(optimum.signs / 2), problem)
    proved = optimum.found & holds
    return Attempt(
        coef=jnp.where(proved, exact, near),
        basis=members[optimum.basis],
        proved=proved,
        is_unique=~optimum.is_flat.any(),
        gap=gap,
        iterations=state.iterations + passes + optimum.pivots,
        attempts=state.attempts + 1,
        window=window,
    )


def _attempts_left(state: Attempt) -> Array:
    return jnp.where(state.proved, 0, _MOST_ATTEMPTS - state.attempts)


def solve(data: Prepared, tau: Array, weights: Array, pull: Array | float = 0.0) -> Attempt:
    """Minimise the check loss less pullᵀcoef. Under ``vmap``, only the unproved fits are tried again."""
    order, n = data.columns.shape
    start = data.center + data.scale * jnp.log(tau / (1 - tau)) * data.constant
    none, unknown = jnp.int32(0), jnp.float32(1)
    first = Attempt(
        coef=start,
        basis=jnp.zeros(order, jnp.int32),
        proved=jnp.asarray(False),
        is_unique=jnp.asarray(False),
        gap=jnp.ones_like(tau),
        iterations=none,
        attempts=none,
        window=Window(unknown, unknown),
    )
    room = _BLOCK_BYTES // (_BYTES_PER_NUMBER * (n + order * band_size(n, order)))
    block = max(1, min(_MOST_IN_BLOCK, room)) if batch_loop.is_one_cpu() else None
    return batch_loop.repeat(_attempt, _attempts_left, first, _Problem(data, tau, weights, pull), block)
