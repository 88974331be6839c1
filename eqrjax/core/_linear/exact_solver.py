"""The one exact solver: a band of rows where that pays and can be proved, and otherwise all the rows."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Float, Int

from eqrjax.core._linear import band
from eqrjax.core._linear.interior_point import counted_rows, dense, minimise_check_loss, plain
from eqrjax.core._linear.piece import following, pinning_weights
from eqrjax.core._numerics import batch_loop, linalg
from eqrjax.core._numerics.design import weighted_mean, whiten
from eqrjax.core._numerics.precision import exact_products

# The band's code takes seconds to compile, which is not worth it for fewer rows than this in all the fits.
_LEAST_WORK = 15_000
# Off a single CPU, the fits that fall back are solved this many at a time.
_FALL_BACK_BLOCK = 8


class Solved(NamedTuple):
    estimates: Float[Array, " 1+p"]  # the intercept, which may be held at zero, and the slopes
    converged: Bool[Array, ""]
    iterations: Int[Array, ""]
    gap: Float[Array, ""]  # the duality gap, as a share of the loss
    # Weights under which least squares gives the estimates. Only derivatives need them.
    pinning: Float[Array, " n"] | None = None
    is_unique: Bool[Array, ""] | None = None  # only the band can tell


def on_all_rows(
    X: Array, y: Array, tau: Array, weights: Array, intercept: bool, pinned: bool = False
) -> Solved:
    """Fit by the interior point, and with ``pinned`` give the pinning weights too."""
    matrix, transform = whiten(X, weights, intercept)
    rows = counted_rows(matrix, y, weights)
    start = weighted_mean(matrix * y[:, None], weights)
    problem = dense(rows.matrix.T), rows.y, tau, rows.counts
    found = minimise_check_loss(*problem, start)
    estimates = transform @ found.coef
    converged = found.converged & jnp.isfinite(estimates).all() & (tau > 0) & (tau < 1)
    pinning = pinning_weights(found, rows.shrink, lambda at: rows.matrix[at].T, *problem) if pinned else None
    return Solved(estimates, converged, found.iterations, found.gap, pinning)


@custom_vmap
def _pooled(X: Array, weights: Array) -> Array:
    """Return the weights as they are or, under a ``vmap`` that does not map X, their sum over the batch.

    Any weights serve to whiten the design. With the same for all, the fits of a batch go on sharing it.
    """
    return weights


@_pooled.def_vmap
@exact_products
def _pooled_rule(_count: Any, is_batched: list[bool], X: Array, weights: Array) -> tuple[Array, bool]:
    if is_batched[0]:
        return weights, is_batched[1]
    total = jnp.ones_like(weights[:, 0]) @ weights
    # One member's NaN must not reach the others.
    return _pooled(X, jnp.where(jnp.isfinite(total), total, 1)), False


def _by_band(X: Array, y: Array, tau: Array, weights: Array, intercept: bool, pinned: bool) -> Solved:
    """Fit by a band of rows, and fall back on all of them unless that is proved optimal."""
    pooled = _pooled(X, weights)
    shares = pooled / pooled.sum()
    matrix, transform = whiten(X, shares, intercept, linalg.quick_whitener)
    found = band.solve(band.prepare(matrix.T, y, shares), tau, weights)
    pinning = jnp.zeros_like(y).at[found.basis].set(1) if pinned else None
    quick = Solved(transform @ found.coef, found.proved, found.iterations, found.gap, pinning)

    def fall_back(
        state: tuple[Solved, Array], data: tuple[Array, Array, Array, Array]
    ) -> tuple[Solved, Array]:
        slow = on_all_rows(*data, intercept, pinned)
        return slow._replace(iterations=state[0].iterations + slow.iterations), jnp.asarray(False)

    block = 1 if batch_loop.is_one_cpu() else _FALL_BACK_BLOCK
    first = quick, ~found.proved
    return batch_loop.repeat(fall_back, lambda state: state[1], first, (X, y, tau, weights), block)[0]


def solve_one_of_many(X: Array, y: Array, tau: Array, weights: Array, intercept: bool) -> Solved:
    """Do as `solve` inside a loop, where the band is worth compiling for fewer rows. It has no derivative."""
    route = _by_band if band.pays(len(X), X.shape[1] + intercept) else on_all_rows
    return route(X, y, tau, weights, intercept, False)


@partial(jax.custom_jvp, nondiff_argnums=(4, 5))
def _solve(X: Array, y: Array, tau: Array, weights: Array, intercept: bool, pinned: bool) -> Solved:
    slow, quick = (partial(route, intercept=intercept, pinned=pinned) for route in (on_all_rows, _by_band))
    if not band.pays(len(X), X.shape[1] + intercept):
        return slow(X, y, tau, weights)
    return batch_loop.by_size_of_batch(slow, quick, _LEAST_WORK / len(X))(X, y, tau, weights)


@_solve.defjvp
@exact_products
def _solve_jvp(intercept: bool, pinned: bool, primals: tuple, tangents: tuple) -> tuple[Solved, Solved]:
    # Almost everywhere, the plane stays pinned to the rows that it passes through.
    X, y, tau, weights = primals
    X_change, y_change, _, _ = tangents
    found = _solve(X, y, tau, weights, intercept, True)
    matrix, transform = whiten(X, weights, intercept)
    moved = y_change - X_change @ found.estimates[1:]
    assert found.pinning is not None
    change = transform @ following(plain(matrix), found.pinning, moved)
    found = found if pinned else found._replace(pinning=None)
    still: Any = np.zeros((), jax.dtypes.float0)
    return found, Solved(change, still, still, *jax.tree.map(jnp.zeros_like, found[3:]))


@partial(jax.jit, static_argnames="intercept")
@exact_products
def solve(X: Array, y: Array, tau: Array, weights: Array, intercept: bool) -> Solved:
    """Minimise the weighted check loss, for arrays of one floating type."""
    return _solve(X, y, tau, weights, intercept, False)
